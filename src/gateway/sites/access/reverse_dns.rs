//! Clients' host names by forward-confirmed reverse DNS, with a cache.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use dns_lookup::{LookupError, LookupErrorKind};
use hyper::StatusCode;
use nix::libc::NI_NAMEREQD;
use tokio::sync::OnceCell;

use crate::gateway::sites::blocking::NAMES;
use crate::logging::log_at;
use crate::sync::lock;

const CAPACITY: usize = 4096;
const TTL: Duration = Duration::from_secs(60);
const FAILURE_TTL: Duration = Duration::from_secs(5);

/// A name, the knowledge that there is none, or a failure to find out.
type Lookup = Result<Option<String>, StatusCode>;

/// One lookup, shared by the requests that wait for it, and when it expires.
type Entry = Arc<OnceCell<(Lookup, Instant)>>;

#[derive(Default)]
pub(crate) struct ReverseDns(Mutex<HashMap<IpAddr, Entry>>);

impl ReverseDns {
    pub(crate) async fn of(&self, address: IpAddr) -> Lookup {
        let resolve = async || {
            let lookup = NAMES.run(move || look_up(address)).await.flatten();
            let lifetime = if lookup.is_ok() { TTL } else { FAILURE_TTL };
            (lookup, Instant::now() + lifetime)
        };
        self.entry(address).get_or_init(resolve).await.0.clone()
    }

    fn entry(&self, address: IpAddr) -> Entry {
        let mut known = lock(&self.0);
        if known.len() >= CAPACITY {
            known.clear();
        }
        let entry = known.entry(address).or_default();
        if entry.get().is_some_and(|(_, expiry)| *expiry < Instant::now()) {
            *entry = Entry::default();
        }
        entry.clone()
    }
}

fn look_up(address: IpAddr) -> Lookup {
    let reverse = || dns_lookup::getnameinfo(&SocketAddr::new(address, 0), NI_NAMEREQD).map(|(name, _)| name);
    let forward = |name: &str| {
        Ok(dns_lookup::getaddrinfo(Some(name), None, None)?.flatten().map(|it| it.sockaddr.ip()).collect())
    };
    match reverse().and_then(|name| confirm(address, &name, forward)) {
        Ok(name) => Ok(name),
        Err(error) if matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData) => Ok(None),
        Err(error) => {
            log_at!(Warn, "cannot look up the name of {address}: {}", std::io::Error::from(error));
            Err(StatusCode::SERVICE_UNAVAILABLE)
        }
    }
}

/// Whoever owns an address can give it any name; only the name's owner can point it back.
fn confirm(
    address: IpAddr,
    name: &str,
    forward: impl FnOnce(&str) -> Result<Vec<IpAddr>, LookupError>,
) -> Result<Option<String>, LookupError> {
    let is_confirmed = forward(name)?.iter().any(|found| found.to_canonical() == address);
    Ok(is_confirmed.then(|| name.trim_end_matches('.').to_ascii_lowercase()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_counts_only_if_it_leads_back_to_the_address() {
        let [own, other] = ["127.0.0.1", "127.0.0.2"].map(|text| text.parse().unwrap());
        assert_eq!(confirm(own, "A.test.", |_| Ok(vec![other, own])).unwrap().as_deref(), Some("a.test"));
        assert_eq!(confirm(own, "a.test", |_| Ok(vec![other])).unwrap(), None);
    }
}
