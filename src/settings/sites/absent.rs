//! Sites in a build that has no gateway.

use std::ffi::{OsStr, OsString};

use super::Settings;
use super::certificates::Certificate;
use super::value::Item;

const REASON: &str = "this program was built without fcgi-pm's `http` feature";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum VirtualHost {}

impl Item for VirtualHost {
    fn parse(_: &OsStr) -> Result<Self, String> {
        Err(REASON.into())
    }

    fn text(&self) -> OsString {
        match *self {}
    }
}

impl Settings {
    pub(super) fn site_certificates(&self) -> impl Iterator<Item = Certificate> {
        self.site.iter().map(|site| match *site {})
    }
}

#[cfg(feature = "cli")]
pub(super) mod file {
    use std::path::Path;

    use toml::Spanned;
    use toml::de::DeValue;

    use super::{REASON, VirtualHost};

    pub(crate) fn read(value: &Spanned<DeValue<'_>>, _: &Path) -> Result<Vec<VirtualHost>, (usize, String)> {
        Err((value.span().start, format!("invalid site: {REASON}")))
    }

    pub(crate) fn has_key(_: &str) -> bool {
        false
    }

    pub(crate) fn render(_: &[VirtualHost]) -> String {
        String::new()
    }
}
