//! The listeners of `http://` and `https://` addresses. The manager holds them, and gateways accept from them.

use std::hash::{BuildHasher, RandomState};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use socket2::Socket;

use super::drain::{HANDSHAKE_GRACE, block_handshakes};
use super::listeners;
use crate::clock::MonoTime;
use crate::error::Error;
use crate::ipc::{ChildKind, Listener, MAX_LISTENERS, PRIVATE_PREFIX};
use crate::logging::log_at;
use crate::settings::{Address, Endpoint, LoopKind, Settings};
use crate::sys::poll;

/// These listeners are not in the workers' event queue.
pub(crate) struct HttpListeners {
    /// The listeners without TLS come first.
    pub(crate) listeners: Vec<Listener>,
    plain: usize,
    state: State,
}

/// While `Draining`, the listeners take no new connection, and the gateway is emptying their queues.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    Draining { since: MonoTime },
    Closed,
}

impl HttpListeners {
    /// Binds the HTTP addresses or takes them out of `inherited`. In `settings`, replaces them by the private
    /// address on which the gateway reaches the workers.
    pub(crate) fn open(settings: &mut Settings, inherited: &mut Vec<Socket>) -> Result<Self, Error> {
        let http: Vec<_> = settings.listen.extract_if(.., |address| address.is_web()).collect();
        let mut bind = |is_tls| {
            let addresses = http.iter().filter(|address| address.is_tls() == is_tls);
            let listen: Vec<_> = addresses.map(Address::transport).collect();
            if listen.is_empty() {
                return Ok(Vec::new());
            }
            let is_named = |socket: &mut Socket| listen.iter().any(|it| listeners::is_bound_to(socket, it));
            let named = inherited.extract_if(.., is_named).collect();
            let opened = listeners::open(&Settings { listen, ..settings.clone() }, named, LoopKind::Native);
            opened.map(|(listeners, _)| listeners)
        };
        let mut listeners = bind(false)?;
        let plain = listeners.len();
        listeners.extend(bind(true)?);
        if listeners.len() > MAX_LISTENERS {
            let count = listeners.len();
            let reason = format_args!("{count} HTTP sockets are given, and the maximum is {MAX_LISTENERS}");
            return Err(Error::setting("listen", reason));
        }
        if !listeners.is_empty() {
            let name = format!("{PRIVATE_PREFIX}{:016x}", RandomState::new().hash_one(std::process::id()));
            settings.listen.push(Address(Endpoint::Abstract(name.into())));
        }
        Ok(Self { listeners, plain, state: State::Open })
    }

    pub(crate) fn log_addresses(&self, settings: &Settings) {
        for (index, listener) in self.listeners.iter().enumerate() {
            log_at!(Info, "listening on {}", url(listener, index >= self.plain));
        }
        let has_sites = !settings.site.is_empty() || settings.document_root.is_some();
        let program = settings.program.first().and_then(|program| Path::new(program).file_name());
        let is_php = settings.is_php_fpm() || program.is_some_and(|name| name.as_bytes().starts_with(b"php"));
        let warning = if has_sites && self.listeners.is_empty() {
            "sites and document-root do nothing here: they need an http:// or https:// address"
        } else if is_php && !has_sites && !self.listeners.is_empty() {
            "PHP will find no script for an HTTP request; name their directory with --document-root"
        } else {
            return;
        };
        log_at!(Warn, "{warning}");
    }

    /// The gateway that each generation runs, if there is anything for it to serve.
    pub(crate) fn gateway_kind(&self) -> Option<ChildKind> {
        let inherited =
            self.listeners.iter().rev().fold(0, |bits, it| bits << 1 | u64::from(it.is_inherited));
        (!self.listeners.is_empty()).then_some(ChildKind::Gateway { plain: self.plain as u32, inherited })
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    /// An inherited listener outlives the pool, and holds its queue for the next one.
    fn own(&self) -> impl Iterator<Item = &Listener> {
        self.listeners.iter().filter(|listener| !listener.is_inherited)
    }

    pub(crate) fn stop_accepting(&mut self, now: MonoTime) {
        for listener in self.own() {
            block_handshakes(&listener.socket);
        }
        self.state = State::Draining { since: now };
    }

    /// Returns true at the one call that finds every queue empty.
    pub(super) fn close_if_empty(&mut self, now: MonoTime) -> bool {
        let is_due = matches!(self.state, State::Draining { since } if now >= since + HANDSHAKE_GRACE);
        if !is_due || self.listeners.iter().any(|listener| poll::is_readable(&listener.socket)) {
            return false;
        }
        for listener in self.own() {
            let _ = listener.socket.shutdown(Shutdown::Read);
        }
        self.state = State::Closed;
        true
    }
}

/// A listener's address as a browser takes it.
pub(crate) fn url(listener: &Listener, is_tls: bool) -> String {
    let (scheme, address) = (if is_tls { "https" } else { "http" }, listeners::describe(&listener.socket));
    match listener.socket.local_addr().ok().and_then(|address| address.as_socket()) {
        Some(bound) if bound.ip().is_unspecified() => {
            format!("{scheme}://localhost:{}/ and every other address of this host ({address})", bound.port())
        }
        _ => format!("{scheme}://{address}/"),
    }
}
