//! Access control: by address, by host name and by password.

pub(crate) mod hashes;
pub(crate) mod passwords;
pub(crate) mod reverse_dns;

use std::collections::HashMap;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HeaderMap, HeaderValue, WWW_AUTHENTICATE};

use self::passwords::PasswordFile;
use self::reverse_dns::ReverseDns;
use super::{StatusResponse, rules};
use crate::error::Error;
use crate::logging::log_at;
use crate::settings::sites::{Clients, Table};

/// The password files and the cache of host names, which all sites share.
pub(super) struct Access {
    names: ReverseDns,
    passwords: HashMap<PathBuf, Arc<PasswordFile>>,
}

/// One request's address and credentials, and the access rules that it has passed.
pub(super) struct AccessCheck<'a> {
    address: IpAddr,
    credentials: Option<(Vec<u8>, Vec<u8>)>,
    /// The tables that have allowed the request.
    passed: Vec<&'a Table>,
}

impl AccessCheck<'_> {
    pub(super) fn new(address: IpAddr, headers: &HeaderMap) -> Self {
        let credentials = headers.get(AUTHORIZATION).and_then(credentials);
        Self { address: address.to_canonical(), credentials, passed: Vec::new() }
    }

    pub(super) fn has_passed(&self, guard: &Table) -> bool {
        rules::is_among(guard, &self.passed)
    }

    /// The user's name, if a password has been verified.
    pub(super) fn user(&self) -> Option<&[u8]> {
        let (user, _) = self.credentials.as_ref()?;
        self.passed.iter().any(|table| table.password_file.is_some()).then_some(user)
    }
}

fn credentials(header: &HeaderValue) -> Option<(Vec<u8>, Vec<u8>)> {
    let (_, encoded) =
        header.to_str().ok()?.split_once(' ').filter(|(it, _)| it.eq_ignore_ascii_case("basic"))?;
    let decoded = BASE64_STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).ok()?;
    let colon = decoded.iter().position(|&byte| byte == b':')?;
    Some((decoded[..colon].into(), decoded[colon + 1..].into()))
}

impl Access {
    pub(super) fn new<'a>(tables: impl Iterator<Item = &'a Table>) -> Result<Self, Error> {
        let mut passwords = HashMap::new();
        for path in tables.filter_map(|table| table.password_file.as_ref()) {
            if !passwords.contains_key(path) {
                let file =
                    PasswordFile::open(path).map_err(|it| super::unreadable("password-file", path, &it))?;
                passwords.insert(path.clone(), Arc::new(file));
            }
        }
        Ok(Self { names: ReverseDns::default(), passwords })
    }

    /// Fails unless every one of `guards` allows the request.
    pub(super) async fn authorize<'a>(
        &self,
        check: &mut AccessCheck<'a>,
        mut guards: Vec<&'a Table>,
    ) -> Result<(), StatusResponse> {
        guards.retain(|guard| !check.has_passed(guard));
        // Addresses come first, so that a denied client gets no chance to try passwords.
        for guard in &guards {
            let is_allowed = match &guard.allow {
                Some(allowed) => self.is_among(check.address, allowed).await?,
                None => true,
            };
            if !is_allowed || self.is_among(check.address, guard.deny.as_deref().unwrap_or_default()).await? {
                return Err(StatusCode::FORBIDDEN.into());
            }
        }
        for guard in &guards {
            self.check_password(check, guard).await?;
        }
        check.passed.extend(guards);
        Ok(())
    }

    async fn is_among(&self, address: IpAddr, list: &[Clients]) -> Result<bool, StatusCode> {
        if list.iter().any(|clients| clients.has_address(address)) {
            return Ok(true);
        }
        if !list.iter().any(|clients| matches!(clients, Clients::Name(_))) {
            return Ok(false);
        }
        Ok(self.names.of(address).await?.is_some_and(|name| list.iter().any(|it| it.has_name(&name))))
    }

    async fn check_password(&self, check: &AccessCheck<'_>, guard: &Table) -> Result<(), StatusResponse> {
        let Some(path) = &guard.password_file else { return Ok(()) };
        let file = self.passwords.get(path).ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
        let Some((user, password)) = &check.credentials else { return Err(challenge(guard)) };
        let is_listed = guard.users.as_ref().is_none_or(|users| users.iter().any(|it| it.as_bytes() == user));
        if file.accepts(user, password).await? && is_listed {
            return Ok(());
        }
        let user = user.escape_ascii().to_string();
        log_at!(Info, "authentication failed for user {user:.64} from {}", check.address);
        Err(challenge(guard))
    }
}

fn challenge(guard: &Table) -> StatusResponse {
    let realm = guard.realm.as_ref().map_or("Restricted".into(), |it| String::from_utf8_lossy(it.as_bytes()));
    let realm = realm.replace('\\', "\\\\").replace('"', "\\\"");
    let value = format!("Basic realm=\"{realm}\", charset=\"UTF-8\"");
    StatusResponse::with(StatusCode::UNAUTHORIZED, WWW_AUTHENTICATE, value)
}
