//! Who an access rule is about.

use std::ffi::{OsStr, OsString};
use std::net::IpAddr;

use ipnet::IpNet;

use super::values::is_dns_name;
use crate::settings::value::{Item, read};

/// One entry of `allow` or `deny`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Clients {
    All,
    Network(IpNet),
    /// From one address to another, both included.
    Range(IpAddr, IpAddr),
    /// A host's name, or with a dot in front, a domain and every host in it.
    Name(String),
}

impl Clients {
    pub(crate) fn has_address(&self, address: IpAddr) -> bool {
        // A dual-stack socket shows IPv4 peers as `::ffff:a.b.c.d`.
        let address = address.to_canonical();
        match self {
            Self::All => true,
            Self::Network(network) => network.contains(&address),
            Self::Range(first, last) => (first..=last).contains(&&address),
            Self::Name(_) => false,
        }
    }

    /// `name` is in lower case.
    pub(crate) fn has_name(&self, name: &str) -> bool {
        let Self::Name(own) = self else { return false };
        own.strip_prefix('.').map_or(name == own, |domain| name == domain || name.ends_with(own))
    }

    fn read(text: &str) -> Option<Self> {
        let address = |text: &str| text.trim().parse::<IpAddr>().ok().map(|it| it.to_canonical());
        if let Some(network) = text.parse().ok().or_else(|| address(text).map(IpNet::from)) {
            let unmapped = match (network, network.addr().to_canonical()) {
                (IpNet::V6(_), inner @ IpAddr::V4(_)) => {
                    IpNet::new(inner, network.prefix_len().checked_sub(96)?)
                }
                _ => Ok(network),
            };
            return unmapped.ok().map(Self::Network);
        }
        if let Some((Some(first), Some(last))) = text.split_once('-').map(|(a, b)| (address(a), address(b))) {
            return (first.is_ipv4() == last.is_ipv4() && first <= last).then_some(Self::Range(first, last));
        }
        let name = text.strip_prefix("*.").map_or(text.into(), |domain| format!(".{domain}"));
        let name = name.trim_end_matches('.').to_ascii_lowercase();
        // A mistyped address must not pass for a name.
        let ends_in_word = name.rsplit('.').next()?.starts_with(|c: char| c.is_ascii_alphabetic());
        let is_name = ends_in_word && is_dns_name(name.strip_prefix('.').unwrap_or(&name));
        if name == "all" { Some(Self::All) } else { is_name.then_some(Self::Name(name)) }
    }
}

impl Item for Clients {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let expected = "an IP address, a network such as 10.0.0.0/8, a range such as 10.0.0.1-10.0.0.9, \
                        a host name, a domain such as .example.org, or all";
        read(text, expected, Self::read)
    }

    fn text(&self) -> OsString {
        match self {
            Self::All => "all".into(),
            Self::Network(network) => network.to_string().into(),
            Self::Range(first, last) => format!("{first}-{last}").into(),
            Self::Name(name) => name.into(),
        }
    }

    fn parse_list(text: &OsStr) -> Result<Vec<Self>, String> {
        text.to_string_lossy().split(',').map(|part| Self::parse(part.as_ref())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_match_by_network_and_range_in_either_family() {
        for (rule, address, expected) in [
            ("10.0.0.0/8", "::ffff:10.1.2.3", true),
            ("::ffff:10.0.0.0/104", "10.1.2.3", true),
            ("10.0.0.0/8", "11.0.0.0", false),
            ("10.0.0.5 - 10.0.1.0", "10.0.1.0", true),
            ("10.0.0.5-10.0.1.0", "10.0.0.4", false),
            ("::1-::ffff:0", "0.0.0.2", false),
            ("all", "::1", true),
        ] {
            let clients = Clients::read(rule).unwrap();
            assert_eq!(clients.has_address(address.parse().unwrap()), expected, "{rule}");
        }
    }

    #[test]
    fn a_domain_matches_whole_labels() {
        let domain = Clients::read(".Example.org").unwrap();
        assert!(domain.has_name("example.org") && domain.has_name("a.b.example.org"));
        assert!(!domain.has_name("badexample.org") && !domain.has_name("example.org.test"));
        assert!(!Clients::read("example.org").unwrap().has_name("a.example.org"));
    }

    #[test]
    fn a_mistyped_address_is_not_a_name() {
        for text in ["10.0.0.300", "10.0.0.0/33", "10.0.0", "10.0.0.9-10.0.0.1", "10.0.0.1-9", "10.*", ""] {
            assert_eq!(Clients::read(text), None, "{text}");
        }
    }
}
