//! Which TCP peers may connect.

use std::ffi::{OsStr, OsString};
use std::net::IpAddr;

use ipnet::IpNet;

use super::Settings;
use super::value::{Item, read, words};
use crate::error::Error;

/// The FastCGI specification's own list of web servers.
const VARIABLE: &str = "FCGI_WEB_SERVER_ADDRS";

/// An IP address or a CIDR network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network(IpNet);

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        // A dual-stack socket shows IPv4 peers as `::ffff:a.b.c.d`.
        self.0.contains(&address.to_canonical())
    }
}

impl Item for Network {
    fn parse(text: &OsStr) -> Result<Self, String> {
        read(text, "an IP address or a network such as 10.0.0.0/8", |text| {
            let address = || text.parse::<IpAddr>().ok().map(|address| address.to_canonical().into());
            text.parse().ok().or_else(address).map(Self)
        })
    }

    fn text(&self) -> OsString {
        self.0.to_string().into()
    }

    fn parse_list(text: &OsStr) -> Result<Vec<Self>, String> {
        let text = text.to_string_lossy();
        let networks: Vec<_> =
            words(&text).map(|word| Self::parse(word.as_ref())).collect::<Result<_, _>>()?;
        if networks.is_empty() { Err("the list is empty".into()) } else { Ok(networks) }
    }
}

/// `allow` and `FCGI_WEB_SERVER_ADDRS` together. A peer must be on each list that is given.
#[derive(Clone, Debug)]
pub(crate) struct PeerFilter {
    lists: Vec<(&'static str, Vec<Network>)>,
}

impl PeerFilter {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Error> {
        let mut lists = vec![("--allow", settings.allow.clone())];
        if let Some(text) = std::env::var_os(VARIABLE).filter(|text| !text.is_empty()) {
            let networks = Network::parse_list(&text).map_err(|reason| Error::setting(VARIABLE, reason))?;
            lists.push((VARIABLE, networks));
        }
        lists.retain(|(_, list)| !list.is_empty());
        Ok(Self { lists })
    }

    /// Whether everyone may connect.
    pub(crate) fn is_open(&self) -> bool {
        self.lists.is_empty()
    }

    /// The name of a list that `peer` is missing from.
    pub(crate) fn refuses(&self, peer: IpAddr) -> Option<&'static str> {
        let missing = |list: &[Network]| !list.iter().any(|network| network.contains(peer));
        self.lists.iter().find(|(_, list)| missing(list)).map(|&(name, _)| name)
    }
}
