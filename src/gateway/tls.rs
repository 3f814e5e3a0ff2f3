//! Certificates, and choosing one by the name that a client asks for.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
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
fn load(chain: &[u8], key: &[u8], provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let tidy = |pem: &[u8]| text::lines(&text::as_utf8(pem.into())).collect::<Vec<_>>().join(&b'\n');
    let chain: Vec<_> = CertificateDer::pem_slice_iter(&tidy(chain))
        .collect::<Result<_, _>>()
        .map_err(|_| "the certificate's PEM text is damaged")?;
    if chain.is_empty() {
        return Err("the certificate's file holds no certificate in PEM form".into());
    }
    let key = PrivateKeyDer::from_pem_slice(&tidy(key))
        .map_err(|_| "the key's file holds no private key in PEM form, or one with a passphrase")?;
    CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => "the key does not belong to the first certificate".into(),
        other => other.to_string(),
    })
}
