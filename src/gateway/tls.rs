//! Certificates, and choosing one by the name that a client asks for.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::text;
use crate::error::BoxError;
use crate::ipc::Credentials;
use crate::settings::Settings;

#[derive(Debug, Default)]
struct Keys {
    default: Option<Arc<CertifiedKey>>,
    /// A wildcard is stored under its suffix, as in `.example.org`.
    by_name: HashMap<String, Arc<CertifiedKey>>,
}

impl ResolvesServerCert for Keys {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let endings = name.match_indices('.').map(|(at, _)| &name[at..]);
        let named = [name.as_str()].into_iter().chain(endings).find_map(|name| self.by_name.get(name));
        named.or(self.default.as_ref()).cloned()
    }
}

/// `credentials` are the contents of the files that `settings` name.
pub(super) fn acceptor(settings: &Settings, credentials: &Credentials) -> Result<TlsAcceptor, BoxError> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut keys = Keys::default();
    for (files, (chain, key)) in settings.certificates().iter().zip(credentials) {
        let key = Arc::new(load(chain.as_bytes(), key.as_bytes(), &provider).map_err(|reason| {
            let (chain, key) = (files.chain.display(), files.key.display());
            format!("cannot use the certificate {chain} with the key {key}: {reason}")
        })?);
        for host in &files.hosts {
            keys.by_name.entry(host.trim_start_matches('*').to_ascii_lowercase()).or_insert(key.clone());
        }
        keys.default.get_or_insert(key);
    }
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(keys));
    config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
    Ok(Arc::new(config).into())
}

/// The reason quotes nothing of the files, since it goes to the log.
pub(super) fn load(
    chain: &[u8],
    key: &[u8],
    provider: &CryptoProvider,
) -> Result<CertifiedKey, &'static str> {
    let (chain, key) = (tidy(chain), tidy(key));
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
    // The parser passes over a section that is cut short or has another label, and the chain would lack it.
    let marks =
        |mark| chain.lines().filter(|line| line.starts_with(mark) && line.contains("CERTIFICATE-")).count();
    let certificates =
        certificates.ok().filter(|all| all.len() == marks("-----BEGIN").max(marks("-----END")));
    let certificates = certificates.ok_or(
        "the certificate's PEM text is damaged; each certificate must be complete, between a line \
         -----BEGIN CERTIFICATE----- and a line -----END CERTIFICATE-----",
    )?;
    if certificates.is_empty() {
        return Err("the certificate's file holds no certificate in PEM form; convert DER with \
                    `openssl x509 -inform der`, and PKCS#12 with `openssl pkcs12 -nodes`");
    }
    if key.contains("BEGIN ENCRYPTED PRIVATE KEY") || key.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("the key has a passphrase; remove it with `openssl pkey -in OLD -out NEW`");
    }
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).or(Err(
        "the key's file holds no private key in PEM form that is RSA, ECDSA or Ed25519; name the right file \
         in tls-key, or convert DER with `openssl pkey -inform der`",
    ))?;
    let key = provider.key_provider.load_private_key(key).or(Err(
        "the key is damaged or of a kind that is not supported; make one that is RSA of 2048, 3072 or 4096 \
         bits, ECDSA on the named curve P-256 or P-384, or Ed25519, and get a certificate for it",
    ))?;
    let certified = CertifiedKey::new(certificates, key);
    match certified.keys_match() {
        Ok(()) | Err(rustls::Error::InconsistentKeys(InconsistentKeys::Unknown)) => Ok(certified),
        Err(rustls::Error::InconsistentKeys(_)) => {
            Err("the key does not belong to the first certificate; put the server's own before its chain")
        }
        // rustls has no variant for these two.
        Err(error) if format!("{error:?}").contains("UnsupportedCertVersion") => {
            Err("the certificate is of X.509 version 1; make one of version 3 by giving it a subjectAltName")
        }
        Err(error) if format!("{error:?}").contains("CriticalExtension") => {
            Err("the certificate has a critical extension that is not known; have it issued without that")
        }
        Err(_) => Err("the first certificate is not well-formed X.509; check it with `openssl x509 -text`"),
    }
}

/// PEM text with each mark on a line of its own, as it is not after `cat` of a file with no last newline.
pub(super) fn tidy(pem: &[u8]) -> String {
    let text = String::from_utf8_lossy(&text::as_utf8(pem.into())).replace(['\r', '\u{feff}'], "\n");
    let mut lines = Vec::new();
    for mut line in text.lines().map(str::trim) {
        while let Some(length) = line.strip_prefix("-----END ").and_then(|label| label.find("-----")) {
            let (mark, rest) = line.split_at("-----END ".len() + length + "-----".len());
            lines.push(mark);
            line = rest.trim_start();
        }
        lines.extend((!line.is_empty()).then_some(line));
    }
    lines.join("\n")
}
