//! Which certificates the gateway presents, and what `http://` and `https://` addresses need.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::libc;

use super::{Address, Endpoint, LoopKind, Settings};
use crate::error::Error;

/// The most bytes in a certificate's or a key's file.
const PEM_LIMIT: u64 = 1 << 20;

/// A certificate chain and its private key, as PEM files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Certificate {
    /// The names that it is presented for. `*.example.org` stands for any name below that.
    pub(crate) hosts: Vec<String>,
    pub(crate) chain: PathBuf,
    pub(crate) key: PathBuf,
}

impl Settings {
    /// Every certificate. The first is for clients that ask for no name, or for an unknown one.
    pub(crate) fn certificates(&self) -> Vec<Certificate> {
        let default = self.tls_certificate.clone().map(|chain| Certificate {
            hosts: Vec::new(),
            key: self.tls_key.clone().unwrap_or_else(|| chain.clone()),
            chain,
        });
        default.into_iter().chain(self.site_certificates()).collect()
    }

    /// The chain and the key of each of the [`certificates`](Self::certificates).
    pub(crate) fn read_certificates(&self) -> Result<Vec<(OsString, OsString)>, String> {
        let read = |what, path: &Path| {
            read_pem(path).map_err(|error| format!("cannot read the {what} {}: {error}", path.display()))
        };
        let both = |files: &Certificate| Ok((read("certificate", &files.chain)?, read("key", &files.key)?));
        self.certificates().iter().map(both).collect()
    }

    /// Whether any address is `https://`.
    pub(crate) fn has_tls(&self) -> bool {
        self.http_addresses().any(|(_, address)| address.is_tls())
    }

    /// Each `http://` or `https://` address, with the setting that it is in.
    fn http_addresses(&self) -> impl Iterator<Item = (&'static str, &Address)> {
        let listen = self.listen.iter().map(|address| ("listen", address));
        let status = self.status_listen.iter().map(|address| ("status-listen", address));
        listen.chain(status).filter(|(_, address)| matches!(address.0, Endpoint::Http { .. }))
    }

    /// Refuses an address that no gateway could serve.
    pub(super) fn validate_http(&self, kind: LoopKind) -> Result<(), Error> {
        if self.tls_key.is_some() && self.tls_certificate.is_none() {
            return Err(Error::setting("tls-key", "it needs tls-certificate"));
        }
        if self.document_root.is_some() && !self.site.is_empty() {
            return Err(Error::setting(
                "document-root",
                "sites and `fcgi-pm serve` name their own directories",
            ));
        }
        let all = || self.listen.iter().chain(&self.status_listen);
        for (key, address) in self.http_addresses() {
            let is_shared = !matches!(address.0, Endpoint::Http { port: 0, .. })
                && all().any(|other| other != address && other.transport() == address.transport());
            let reason = if !cfg!(feature = "http") {
                "needs the gateway, and this program was built without fcgi-pm's `http` feature"
            } else if self.is_single_process() {
                "needs a manager to run the gateway; set processes to 1 or more"
            } else if kind == LoopKind::Foreign && key == "listen" {
                "needs the gateway, which cannot reach a program that accepts its own connections; \
                 use `fcgi-pm run` without --direct"
            } else if address.is_tls() && self.certificates().is_empty() {
                "needs a certificate; set tls-certificate and tls-key"
            } else if is_shared {
                "has the port of another address; each protocol needs its own"
            } else {
                continue;
            };
            return Err(Error::setting(key, format_args!("{address} {reason}")));
        }
        Ok(())
    }
}

fn read_pem(path: &Path) -> io::Result<OsString> {
    // The manager must not wait for a pipe's writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > PEM_LIMIT {
        return Err(io::Error::other("it is not a regular file of at most 1 MiB"));
    }
    let mut bytes = Vec::new();
    file.take(PEM_LIMIT).read_to_end(&mut bytes)?;
    Ok(OsString::from_vec(bytes))
}
