//! What the manager and its workers share.
//!
//! Workers wait on one event queue that holds the listeners and every parked connection, each
//! armed for one event. Whoever takes an event arms its source again when done with it.

pub(crate) mod channel;
pub(crate) mod logs;
pub(crate) mod message;
pub(crate) mod scoreboard;
pub(crate) mod standby;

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

use self::logs::Logs;
use self::scoreboard::Board;
use self::scoreboard::connection_slot::{Awaiting, Ticket};
use self::standby::Reserve;
use crate::sys::poll::EventQueue;
use crate::sys::shared_memory;

/// The most sockets that a pool listens on.
pub(crate) const MAX_LISTENERS: usize = 64;
/// How the name starts of the abstract socket on which the gateway reaches the workers.
pub(crate) const PRIVATE_PREFIX: &str = "fcgi-pm/gateway/";
/// The most bytes that a parked connection keeps of what it has sent so far.
pub(crate) const STASH_LIMIT: usize = 128 * 1024;

/// Descriptor numbers below this are left to the application, which may be using `select`.
pub(crate) const APPLICATION_DESCRIPTORS: usize = 1024;

/// A listening socket.
#[derive(Debug)]
pub(crate) struct Listener {
    pub(crate) socket: Socket,
    pub(crate) is_tcp: bool,
    /// It was handed to the manager, so it is somebody else's to shut down.
    pub(crate) is_inherited: bool,
    /// It is the gateway's way into the pool.
    pub(crate) is_private: bool,
}

impl Listener {
    pub(crate) fn new(socket: Socket, is_inherited: bool) -> io::Result<Self> {
        let address = socket.local_addr()?;
        let name = address.as_abstract_namespace().unwrap_or_default();
        let is_private = name.starts_with(PRIVATE_PREFIX.as_bytes());
        Ok(Self { socket, is_tcp: !address.is_unix(), is_inherited, is_private })
    }
}

/// Where an event came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Lifeline,
    Listener(usize),
    Parked(Ticket),
}

impl Source {
    /// No ticket has this bit, since there are far fewer slots.
    const NOT_A_TICKET: u64 = 1 << 31;

    fn token(self) -> u64 {
        match self {
            Self::Lifeline => u64::MAX,
            Self::Listener(index) => Self::NOT_A_TICKET | index as u64,
            Self::Parked(ticket) => ticket.to_bits(),
        }
    }

    fn from_token(token: u64) -> Self {
        match token {
            u64::MAX => Self::Lifeline,
            _ if token & Self::NOT_A_TICKET != 0 => Self::Listener((token ^ Self::NOT_A_TICKET) as usize),
            _ => Self::Parked(Ticket::from_bits(token)),
        }
    }
}

/// The shared resources, as one process holds them.
#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) board: Board,
    pub(crate) queue: EventQueue,
    pub(crate) reserve: Reserve,
    /// The read end of a pipe whose write end the manager alone holds.
    pub(crate) lifeline: OwnedFd,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) logs: Logs,
    board_file: File,
    /// A sparse file with [`STASH_LIMIT`] bytes for each slot.
    stash: File,
}

impl Pool {
    /// Makes a pool with `slots` places for parked connections. Also gives the lifeline's write end.
    pub(crate) fn create(listeners: Vec<Listener>, slots: usize, logs: Logs) -> io::Result<(Self, OwnedFd)> {
        let board_file = shared_memory::create("fcgi-pm board", Board::words(slots))?;
        let (lifeline, write_end) = nix::unistd::pipe2(OFlag::O_CLOEXEC)?;
        let board = Board::new(shared_memory::map(&board_file)?)?;
        let pool = Self {
            board,
            queue: EventQueue::new()?,
            reserve: Reserve::create(board, &lifeline)?,
            stash: shared_memory::memory_file("fcgi-pm stash")?,
            lifeline,
            listeners,
            logs,
            board_file,
        };
        pool.queue.watch(&pool.lifeline, Source::Lifeline.token())?;
        (0..pool.listeners.len()).try_for_each(|index| pool.arm_listener(index))?;
        Ok((pool, write_end))
    }

    /// The descriptors from which [`join`](Self::join) makes the same pool in another process.
    pub(crate) fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        let fixed = [self.board_file.as_fd(), self.stash.as_fd(), self.queue.as_fd(), self.lifeline.as_fd()];
        fixed
            .into_iter()
            .chain(self.reserve.descriptors())
            .chain(self.logs.descriptors())
            .chain(self.listeners.iter().map(|listener| listener.socket.as_fd()))
            .collect()
    }

    /// Which listeners are inherited, for [`join`](Self::join).
    pub(crate) fn inherited(&self) -> Vec<bool> {
        self.listeners.iter().map(|listener| listener.is_inherited).collect()
    }

    pub(crate) fn join(descriptors: Vec<OwnedFd>, inherited: &[bool]) -> io::Result<Self> {
        let mut descriptors = descriptors.into_iter();
        // The kernel drops the descriptors for which the receiver has no room.
        let mut next = || descriptors.next().ok_or(nix::errno::Errno::EMFILE);
        let (board_file, stash, queue, lifeline) =
            (File::from(next()?), next()?.into(), next()?.into(), next()?);
        let board = Board::new(shared_memory::map(&board_file)?)?;
        let reserve = Reserve::join(board, next()?.into(), next()?);
        let logs = Logs::new(next()?, next()?, next()?);
        let listeners = inherited.iter().map(|&is_inherited| Listener::new(next()?.into(), is_inherited));
        let listeners = listeners.collect::<io::Result<_>>()?;
        Ok(Self { board, reserve, queue, lifeline, listeners, logs, board_file, stash })
    }

    /// Waits for one event, as one of up to `lanes` that may be idle. A signal gives `None`.
    pub(crate) fn take_event(&self, lanes: u32, mask: &SigSet) -> io::Result<Option<Source>> {
        Ok(self.reserve.take(&self.queue, lanes, mask)?.map(Source::from_token))
    }

    pub(crate) fn arm_listener(&self, index: usize) -> io::Result<()> {
        let listener = self.listeners.get(index).ok_or(io::ErrorKind::InvalidInput)?;
        self.queue.arm(&listener.socket, EpollFlags::EPOLLIN, Source::Listener(index).token())
    }

    pub(crate) fn arm_parked(&self, socket: &Socket, ticket: Ticket, awaiting: Awaiting) -> io::Result<()> {
        // With a request in the stash there may be nothing to read; being writable fires at once.
        let at_once = if awaiting == Awaiting::Worker { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
        self.queue.arm(socket, EpollFlags::EPOLLIN | at_once, Source::Parked(ticket).token())
    }

    /// Tells every process that the manager is gone, and frees its addresses for the next manager,
    /// which would otherwise find them taken until the last busy worker had left.
    pub(crate) fn abandon(&self) {
        self.board.set_manager_gone();
        for listener in self.listeners.iter().filter(|listener| !listener.is_inherited) {
            let _ = listener.socket.shutdown(Shutdown::Read);
        }
    }

    pub(crate) fn write_stash(&self, ticket: Ticket, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() > STASH_LIMIT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.stash.write_all_at(bytes, stash_offset(ticket))
    }

    /// Moves `length` stashed bytes to `buffer`.
    pub(crate) fn take_stash(&self, ticket: Ticket, length: usize, buffer: &mut BytesMut) -> io::Result<()> {
        buffer.resize(length.min(STASH_LIMIT), 0);
        let result = self.stash.read_exact_at(buffer, stash_offset(ticket));
        self.clear_stash(ticket);
        result
    }

    /// Gives a stash's memory back to the system.
    pub(crate) fn clear_stash(&self, ticket: Ticket) {
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if let (Ok(offset), Ok(length)) = (stash_offset(ticket).try_into(), STASH_LIMIT.try_into()) {
            let _ = fallocate(&self.stash, hole, offset, length);
        }
    }
}

fn stash_offset(ticket: Ticket) -> u64 {
    ticket.index() as u64 * STASH_LIMIT as u64
}
