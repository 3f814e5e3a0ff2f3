//! A request that belongs to no pool, for the `testing` module.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use socket2::Socket;

use super::connection::ClientSocket;
use super::context::Mode;
use super::modes::fork_per_request::receive_head;
use super::request::{FreeList, RequestIo};
use super::{Request, WorkerContext, WorkerHooks};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::ipc::{Logs, SharedState, WorkerSlotId};
use crate::settings::{PeerFilter, Settings};
use crate::sync::lock;

/// Reads one request from `socket`. `None` means that it was refused, as it would be by a worker.
pub(crate) fn receive(socket: Socket, is_nonblocking: bool) -> io::Result<Option<Request>> {
    socket.set_nonblocking(true)?;
    let mut io = RequestIo::new(context()?);
    io.connection.client = Some(ClientSocket::Local(socket));
    let Some(head) = receive_head(&mut io.connection) else { return Ok(None) };
    io.begin(&head);
    io.connection.is_nonblocking = is_nonblocking;
    Ok(Some(Request::new(head, MonoTime::now(), MonoTime::NEVER, io, FreeList::default())))
}

/// The context of a request fork, which parks nothing, counts nothing and has no timeouts. All requests can
/// therefore share one, and must, since its scoreboard is never unmapped.
fn context() -> io::Result<Arc<WorkerContext>> {
    static CONTEXT: Mutex<Option<Arc<WorkerContext>>> = Mutex::new(None);
    let mut cached = lock(&CONTEXT);
    if let Some(context) = &*cached {
        return Ok(context.clone());
    }
    let unused = || io::pipe().map(|(_, write_end)| OwnedFd::from(write_end));
    let (shared, _) = SharedState::create(Vec::new(), 0, Logs::new(unused()?, unused()?, unused()?))?;
    let settings = Settings::default();
    let peers = PeerFilter::new(&settings).map_err(io::Error::other)?;
    let child = ChildContext::standalone(shared, WorkerSlotId(0), unused()?, settings, peers);
    let context =
        WorkerContext::new(child, WorkerHooks::default()).derive(WorkerSlotId(0), Mode::RequestFork);
    Ok(cached.insert(context).clone())
}
