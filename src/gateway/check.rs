//! The gateway's part of `fcgi-pm check`.

use std::path::PathBuf;

use super::sites::{Sites, warnings};
use super::tls;
use crate::error::Error;
use crate::settings::Settings;

/// Opens the certificates, directories and files that a gateway would need in order to start.
pub(crate) fn check(settings: &Settings) -> Result<(), Error> {
    if settings.has_tls() {
        let invalid = |reason: String| Error::setting("tls-certificate", reason);
        let credentials = settings.read_certificates().map_err(invalid)?;
        tls::acceptor(settings, &credentials).map_err(|error| invalid(error.to_string()))?;
    }
    if settings.chroot.is_some() {
        warnings::log(settings);
    } else {
        let directory = settings.chdir.clone().unwrap_or_default();
        let document_root = settings.document_root.as_ref().map(|root| directory.join(root));
        let entered = |paths: &[PathBuf]| paths.iter().map(|path| directory.join(path)).collect();
        let (follow_links, sendfile_root) =
            (entered(&settings.follow_links), entered(&settings.sendfile_root));
        Sites::new(&Settings { document_root, follow_links, sendfile_root, ..settings.clone() })?;
    }
    Ok(())
}
