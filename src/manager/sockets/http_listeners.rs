//! The manager's part in HTTP: it holds the listeners and reads the certificates, and a gateway does
//! the rest.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use socket2::Socket;

use super::drain::{HANDSHAKES, NO_NEW_CONNECTIONS};
use super::listeners;
use crate::clock::MonoTime;
use crate::error::Error;
use crate::ipc::message::{ChildId, ChildKind, Credentials, ToChild, Wire};
use crate::ipc::{Listener, MAX_LISTENERS, PRIVATE_PREFIX};
use crate::logging::log_at;
use crate::manager::Manager;
use crate::manager::children::child::ChildState;
use crate::manager::policy::{Event, Task};
use crate::settings::{Address, Endpoint, LoopKind, Settings};
use crate::sys::{poll, shared_memory};

/// The `http://` and `https://` listeners. They are in no event queue of the pool's.
pub(crate) struct HttpListeners {
    /// Those without TLS come first.
    pub(crate) listeners: Vec<Listener>,
    plain: usize,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// They take no new connection, and the gateway is emptying their queues.
    Shut {
        since: MonoTime,
    },
    Closed,
}

impl HttpListeners {
    /// Binds the web addresses or takes them out of `inherited`, and in `settings` puts the gateway's
    /// way into the pool in their place.
    pub(crate) fn open(settings: &mut Settings, inherited: &mut Vec<Socket>) -> Result<Self, Error> {
        let web: Vec<_> = settings.listen.extract_if(.., |address| address.is_web()).collect();
        let mut bind = |is_tls| {
            let addresses = web.iter().filter(|address| address.is_tls() == is_tls);
            let listen: Vec<_> = addresses.map(Address::transport).collect();
            if listen.is_empty() {
                return Ok(Vec::new());
            }
            let is_named = |socket: &mut Socket| listen.iter().any(|it| listeners::serves(socket, it));
            let named = inherited.extract_if(.., is_named).collect();
            let opened = listeners::open(&Settings { listen, ..settings.clone() }, named, LoopKind::Native);
            opened.map(|(listeners, _)| listeners)
        };
        let mut listeners = bind(false)?;
        let plain = listeners.len();
        listeners.extend(bind(true)?);
        if listeners.len() > MAX_LISTENERS {
            let count = listeners.len();
            let reason = format_args!("it makes {count} HTTP sockets, and the most is {MAX_LISTENERS}");
            return Err(Error::setting("listen", reason));
        }
        if !listeners.is_empty() {
            let name = format!("{PRIVATE_PREFIX}{:016x}", RandomState::new().hash_one(std::process::id()));
            settings.listen.push(Address(Endpoint::Abstract(name.into())));
        }
        Ok(Self { listeners, plain, state: State::Open })
    }

    pub(crate) fn introduce(&self, settings: &Settings) {
        for (index, listener) in self.listeners.iter().enumerate() {
            log_at!(Info, "listening on {}", url(listener, index >= self.plain));
        }
        let has_sites = !settings.site.is_empty() || settings.document_root.is_some();
        let program = settings.program.first().and_then(|program| Path::new(program).file_name());
        let is_php = program.is_some_and(|name| name.as_bytes().starts_with(b"php"));
        if has_sites && self.listeners.is_empty() {
            log_at!(
                Warn,
                "sites and document-root do nothing here: they need an http:// or https:// address"
            );
        } else if is_php && !has_sites && !self.listeners.is_empty() {
            log_at!(
                Warn,
                "PHP will find no script for an HTTP request; name their folder with --document-root"
            );
        }
    }

    /// The service that each generation runs, if there is anything for it to serve.
    pub(crate) fn task(&self) -> Option<Task> {
        let inherited =
            self.listeners.iter().rev().fold(0, |bits, it| bits << 1 | u64::from(it.is_inherited()));
        let child_kind = ChildKind::Gateway { plain: self.plain as u32, inherited };
        (!self.listeners.is_empty()).then(|| Task { name: String::new(), child_kind, every: None })
    }

    /// An inherited listener outlives the pool, and holds its queue for the next one.
    fn own(&self) -> impl Iterator<Item = &Listener> {
        self.listeners.iter().filter(|listener| !listener.is_inherited())
    }

    pub(crate) fn shut(&mut self, now: MonoTime) {
        for listener in self.own() {
            // If it fails, the door stays open until the queue is first seen empty.
            let _ = listener.socket.attach_filter(&NO_NEW_CONNECTIONS);
        }
        self.state = State::Shut { since: now };
    }

    /// Returns true at the one call that finds every queue empty.
    fn close_if_empty(&mut self, now: MonoTime) -> bool {
        let is_due = matches!(self.state, State::Shut { since } if now >= since + HANDSHAKES);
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
    let (scheme, address) = (if is_tls { "https" } else { "http" }, listeners::describe(listener));
    match listener.socket.local_addr().ok().and_then(|address| address.as_socket()) {
        Some(bound) if bound.ip().is_unspecified() => {
            format!("{scheme}://localhost:{}/ and every other address of this host ({address})", bound.port())
        }
        _ => format!("{scheme}://{address}/"),
    }
}

/// Copies the certificates and keys to a file in memory. A gateway that is replaced later then gets
/// what its generation started with, whatever has become of the files.
pub(crate) fn read_credentials(settings: &Settings) -> Result<Option<File>, String> {
    if !settings.has_tls() {
        return Ok(None);
    }
    let credentials: Credentials = settings.read_certificates()?;
    let mut bytes = Vec::new();
    credentials.put(&mut bytes);
    shared_memory::memory_file("fcgi-pm credentials")
        .and_then(|mut file| file.write_all(&bytes).map(|()| Some(file)))
        .map_err(|error| format!("cannot hold the certificates: {error}"))
}

impl Manager {
    /// The keys go straight to a starting gateway. With the order to fork, they would pass through the
    /// template.
    pub(crate) fn send_credentials(&self, id: ChildId) {
        let Some(worker) = self.workers.get(&id) else { return };
        let template = self.templates.get(&worker.generation);
        let file = template.and_then(|template| template.credentials.as_ref());
        let file = file.filter(|_| worker.child_kind.speaks_http() && worker.state == ChildState::Starting);
        if let Some(channel) = &worker.channel {
            let _ = channel.try_send(&ToChild::Credentials, file.map(AsFd::as_fd).as_slice());
        }
    }

    /// During a stop, the gateway's way into the pool stays open until the last gateway has left.
    pub(crate) fn see_gateways_off(&mut self, now: MonoTime) {
        if self.resources.http_listeners.close_if_empty(now) {
            self.tell(Event::HttpDrained);
        }
        if self.resources.http_listeners.state == State::Closed
            && !self.workers.values().any(|worker| matches!(worker.child_kind, ChildKind::Gateway { .. }))
        {
            let shared = &self.resources.parked.shared;
            if let Some(index) = shared.listeners.iter().position(|listener| listener.is_private()) {
                shared.scoreboard.set_drained(index);
            }
        }
    }
}
