//! What the manager and its children share: the scoreboard, the event queue, listeners and channels.
//!
//! Workers wait on one event queue that holds the listeners and every parked connection, each
//! armed for one event. Whoever takes an event arms its source again when done with it.

mod channel;
mod logs;
pub(crate) mod message;
mod request_table;
mod scoreboard;
mod standby;

use std::fs::File;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

use bytes::BytesMut;
use nix::fcntl::{FallocateFlags, OFlag, fallocate};
use nix::sys::epoll::EpollFlags;
use nix::sys::signal::SigSet;
use socket2::Socket;

pub(crate) use self::channel::*;
pub(crate) use self::logs::*;
pub(crate) use self::message::*;
pub(crate) use self::request_table::RequestTable;
pub(crate) use self::scoreboard::*;
pub(crate) use self::standby::*;
use crate::sys::poll::EventQueue;
use crate::sys::shared_memory;

/// The most sockets that a pool listens on.
pub(crate) const MAX_LISTENERS: usize = 64;
/// The prefix of the name of the abstract socket on which the gateway reaches the workers.
pub(crate) const PRIVATE_PREFIX: &str = "fcgi-pm/gateway/";
/// The most bytes that a parked connection keeps of what it has sent so far.
pub(crate) const SAVED_INPUT_LIMIT: usize = 128 * 1024;

/// Descriptor numbers below this are left to the application, which may be using `select`.
pub(crate) const APPLICATION_DESCRIPTORS: usize = 1024;

/// A listening socket.
#[derive(Debug)]
pub(crate) struct Listener {
    pub(crate) socket: Socket,
    transport: Transport,
    /// The socket was handed to the manager, so it is somebody else's to shut down.
    pub(crate) is_inherited: bool,
}

#[derive(Debug, PartialEq)]
enum Transport {
    Tcp,
    Unix,
    /// The abstract Unix socket on which the gateway reaches the workers.
    Private,
}

impl Listener {
    pub(crate) fn new(socket: Socket, is_inherited: bool) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let transport = if is_private_address(&address) {
            Transport::Private
        } else if address.is_unix() {
            Transport::Unix
        } else {
            Transport::Tcp
        };
        Ok(Self { socket, transport, is_inherited })
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.transport == Transport::Tcp
    }

    pub(crate) fn is_private(&self) -> bool {
        self.transport == Transport::Private
    }
}

/// Whether `address` is that of the listener on which the gateway reaches the workers.
pub(crate) fn is_private_address(address: &socket2::SockAddr) -> bool {
    address.as_abstract_namespace().is_some_and(|name| name.starts_with(PRIVATE_PREFIX.as_bytes()))
}

/// Where an event came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Lifeline,
    Listener(usize),
    Parked(ConnectionId),
}

impl Source {
    /// No connection id has this bit, since there are far fewer slots.
    const LISTENER_BIT: u64 = 1 << 31;

    fn token(self) -> u64 {
        match self {
            Self::Lifeline => u64::MAX,
            Self::Listener(index) => Self::LISTENER_BIT | index as u64,
            Self::Parked(id) => id.to_bits(),
        }
    }

    fn from_token(token: u64) -> Self {
        match token {
            u64::MAX => Self::Lifeline,
            _ if token & Self::LISTENER_BIT != 0 => Self::Listener((token ^ Self::LISTENER_BIT) as usize),
            _ => Self::Parked(ConnectionId::from_bits(token)),
        }
    }
}

/// The pool's shared memory and descriptors, as one process holds them. The manager calls
/// [`create`](Self::create) and sends each template the [`descriptors`](Self::descriptors), with which that
/// calls [`join`](Self::join). Children inherit the template's.
#[derive(Debug)]
pub(crate) struct SharedState {
    pub(crate) scoreboard: Scoreboard,
    pub(crate) queue: EventQueue,
    pub(crate) standby: Standby,
    /// The read end of a pipe whose write end the manager alone holds.
    pub(crate) lifeline: OwnedFd,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) logs: Logs,
    scoreboard_file: File,
    /// A sparse file with [`SAVED_INPUT_LIMIT`] bytes for each slot.
    saved_input: File,
}

impl SharedState {
    /// Makes a pool with room for `slots` parked connections. Also gives the lifeline's write end.
    pub(crate) fn create(listeners: Vec<Listener>, slots: usize, logs: Logs) -> io::Result<(Self, OwnedFd)> {
        let scoreboard_file = shared_memory::create("fcgi-pm board", Scoreboard::words(slots))?;
        let (lifeline, write_end) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        let scoreboard = Scoreboard::new(shared_memory::map(&scoreboard_file)?)?;
        let shared = Self {
            scoreboard,
            queue: EventQueue::new()?,
            standby: Standby::create(scoreboard, &lifeline, Source::Lifeline.token())?,
            saved_input: shared_memory::memory_file("fcgi-pm stash")?,
            lifeline,
            listeners,
            logs,
            scoreboard_file,
        };
        shared.queue.watch(&shared.lifeline, Source::Lifeline.token())?;
        (0..shared.listeners.len()).try_for_each(|index| shared.arm_listener(index))?;
        Ok((shared, write_end))
    }

    /// The descriptors from which [`join`](Self::join) makes the same pool in another process.
    pub(crate) fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let mut descriptors = vec![self.scoreboard_file.as_fd(), self.saved_input.as_fd()];
        descriptors.extend([self.queue.as_fd(), self.lifeline.as_fd()]);
        descriptors.extend(self.standby.descriptors());
        descriptors.extend(self.logs.descriptors());
        descriptors.extend(self.listeners.iter().map(|listener| listener.socket.as_fd()));
        descriptors
    }

    /// Which listeners are inherited, for [`join`](Self::join).
    pub(crate) fn inherited(&self) -> Vec<bool> {
        self.listeners.iter().map(|listener| listener.is_inherited).collect()
    }

    pub(crate) fn join(descriptors: Vec<OwnedFd>, inherited: &[bool]) -> io::Result<Self> {
        let mut descriptors = descriptors.into_iter();
        // The kernel drops the descriptors for which the receiver has no room.
        let mut next = || descriptors.next().ok_or(nix::errno::Errno::EMFILE);
        let (scoreboard_file, saved_input) = (File::from(next()?), File::from(next()?));
        let (queue, lifeline) = (EventQueue::from(next()?), next()?);
        let scoreboard = Scoreboard::new(shared_memory::map(&scoreboard_file)?)?;
        let standby = Standby::join(scoreboard, next()?.into(), next()?);
        let logs = Logs::new(next()?, next()?, next()?);
        let listeners = inherited.iter().map(|&is_inherited| Listener::new(next()?.into(), is_inherited));
        let listeners = listeners.collect::<io::Result<_>>()?;
        Ok(Self { scoreboard, standby, queue, lifeline, listeners, logs, scoreboard_file, saved_input })
    }

    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        let duplicates = self.descriptors().into_iter().map(|descriptor| descriptor.try_clone_to_owned());
        Self::join(duplicates.collect::<io::Result<_>>()?, &self.inherited())
    }

    /// Waits for one event, as one of up to `concurrency` threads that may be idle. A signal gives `None`.
    pub(crate) fn take_event(&self, concurrency: u32, mask: &SigSet) -> io::Result<Option<Source>> {
        Ok(self.standby.take(&self.queue, concurrency, mask)?.map(Source::from_token))
    }

    pub(crate) fn arm_listener(&self, index: usize) -> io::Result<()> {
        let listener = self.listeners.get(index).ok_or(io::ErrorKind::InvalidInput)?;
        self.queue.arm(&listener.socket, EpollFlags::EPOLLIN, Source::Listener(index).token())
    }

    pub(crate) fn arm_parked(&self, socket: &Socket, id: ConnectionId, awaiting: Awaiting) -> io::Result<()> {
        // With a request in the saved input there may be nothing to read; being writable fires at once.
        let at_once = if awaiting == Awaiting::Worker { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
        self.queue.arm(socket, EpollFlags::EPOLLIN | at_once, Source::Parked(id).token())
    }

    /// Tells every process that the manager is gone, and frees its addresses for the next manager, which
    /// would otherwise find them taken until the last busy worker had exited.
    pub(crate) fn abandon(&self) {
        self.scoreboard.set_manager_gone();
        for listener in self.listeners.iter().filter(|listener| !listener.is_inherited) {
            let _ = listener.socket.shutdown(Shutdown::Read);
        }
    }

    pub(crate) fn save_input(&self, id: ConnectionId, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > SAVED_INPUT_LIMIT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.saved_input.write_all_at(bytes, saved_input_offset(id))
    }

    /// Moves `length` bytes of a connection's saved input to `out`.
    pub(crate) fn take_input(&self, id: ConnectionId, length: usize, out: &mut BytesMut) -> io::Result<()> {
        out.resize(length.min(SAVED_INPUT_LIMIT), 0);
        let result = self.saved_input.read_exact_at(out, saved_input_offset(id));
        self.clear_saved_input(id);
        result
    }

    /// Gives the memory of a connection's saved input back to the system.
    pub(crate) fn clear_saved_input(&self, id: ConnectionId) {
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if let (Ok(offset), Ok(length)) = (saved_input_offset(id).try_into(), SAVED_INPUT_LIMIT.try_into()) {
            let _ = fallocate(&self.saved_input, hole, offset, length);
        }
    }
}

fn saved_input_offset(id: ConnectionId) -> u64 {
    id.index() as u64 * SAVED_INPUT_LIMIT as u64
}
