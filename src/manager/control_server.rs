//! The manager's side of the control socket. It never waits for a client.

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, Bytes};
use nix::libc::{MSG_DONTWAIT, MSG_NOSIGNAL};
use socket2::Socket;

use super::policy::ClientId;
use super::poller::{Poller, Token};
use super::sockets::socket_file::{self, SocketFile};
use crate::clock::MonoTime;
use crate::control::wire::{Command, LINE_LIMIT, Reply, format_reply};
use crate::error::Error;
use crate::settings::Mode;
use crate::sys;

/// How many clients may be connected at once.
const CLIENT_LIMIT: usize = 128;
/// How often sending the rest of a long reply is tried.
const SEND_INTERVAL: Duration = Duration::from_millis(5);
/// How long a client has to send its command, and to take its reply.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to stop accepting when out of descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Owns the control socket, if the pool has one, and its clients. Each client that
/// [`read_commands`](Self::read_commands) returns stays connected until it is sent a reply.
pub(super) struct ControlServer {
    file: Option<SocketFile>,
    listener: Option<Socket>,
    poller: Poller,
    clients: Vec<Client>,
    last_client: ClientId,
    /// While this is set, the listener is not polled.
    paused_until: Option<MonoTime>,
    is_readable: bool,
    last_read: MonoTime,
}

struct Client {
    id: ClientId,
    socket: Socket,
    state: State,
}

enum State {
    Reading { line: Vec<u8>, deadline: MonoTime },
    Awaiting(Command),
    Replying { rest: Bytes, deadline: MonoTime },
    Done,
}

impl ControlServer {
    pub(super) fn open(path: Option<&Path>, poller: &Poller) -> Result<Self, Error> {
        let bind = |path: &Path| {
            let bound = socket_file::bind(path, Mode(0o600), None, CLIENT_LIMIT as u32).and_then(|bound| {
                bound.0.set_nonblocking(true)?;
                poller.add(&bound.0, Token::Control).map(|()| bound)
            });
            let name = format!("the control socket {}", path.display());
            bound.map_err(|source| Error::listen(name, source))
        };
        let (listener, file) = path.map(bind).transpose()?.unzip();
        Ok(Self {
            file,
            listener,
            poller: poller.clone(),
            clients: Vec::new(),
            last_client: ClientId(0),
            paused_until: None,
            is_readable: false,
            last_read: MonoTime::PAST,
        })
    }

    pub(super) fn set_readable(&mut self) {
        self.is_readable = true;
    }

    pub(super) fn read_commands(&mut self, now: MonoTime) -> Vec<(ClientId, Command)> {
        if !std::mem::take(&mut self.is_readable) && self.deadline() > now {
            return Vec::new();
        }
        self.last_read = now;
        self.accept(now);
        let read = |client: &mut Client| Some((client.id, client.read_command(&self.poller, now)?));
        let commands = self.clients.iter_mut().filter_map(read).collect();
        self.close_finished();
        commands
    }

    /// Replies to every client that waits for the outcome of `command`.
    pub(super) fn reply_to_all(&mut self, command: Command, reply: &Reply) {
        for client in &mut self.clients {
            if matches!(client.state, State::Awaiting(awaited) if awaited == command) {
                client.reply(reply);
            }
        }
        self.close_finished();
    }

    /// Replies to one client, if it is still connected.
    pub(super) fn reply_to(&mut self, id: ClientId, reply: &Reply) {
        if let Some(client) = self.clients.iter_mut().find(|client| client.id == id) {
            client.reply(reply);
        }
        self.close_finished();
    }

    pub(super) fn remove_socket_file(&mut self) {
        self.file = None;
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let deadlines = self.clients.iter().filter_map(|client| match client.state {
            State::Reading { deadline, .. } => Some(deadline),
            State::Replying { .. } => Some(self.last_read + SEND_INTERVAL),
            State::Awaiting(_) | State::Done => None,
        });
        MonoTime::earliest(deadlines.chain(self.paused_until))
    }

    fn accept(&mut self, now: MonoTime) {
        let Some(listener) = &self.listener else { return };
        let poller = &self.poller;
        if self.paused_until.is_some_and(|until| until <= now) {
            self.paused_until = poller.add(listener, Token::Control).is_err().then(|| now + ACCEPT_BACKOFF);
        }
        for _ in 0..CLIENT_LIMIT {
            match sys::socket::accept(listener) {
                Ok(socket) => {
                    self.last_client.0 += 1;
                    let state = State::Reading { line: Vec::new(), deadline: now + COMMAND_TIMEOUT };
                    let mut client = Client { id: self.last_client, socket, state };
                    let has_room = self.clients.len() < CLIENT_LIMIT;
                    if has_room && poller.add(&client.socket, Token::Control).is_ok() {
                        self.clients.push(client);
                    } else {
                        client.reply(&Err("the manager has too many control connections".into()));
                    }
                }
                Err(error) if sys::is_exhaustion(&error) => {
                    poller.remove(listener);
                    self.paused_until = Some(now + ACCEPT_BACKOFF);
                    return;
                }
                Err(_) => return,
            }
        }
    }

    fn close_finished(&mut self) {
        for client in self.clients.extract_if(.., |client| matches!(client.state, State::Done)) {
            self.poller.remove(client.socket);
        }
    }
}

impl Client {
    fn read_command(&mut self, poller: &Poller, now: MonoTime) -> Option<Command> {
        if let State::Replying { .. } = self.state {
            poller.remove(&self.socket);
            self.send_rest(now);
            return None;
        }
        let mut buffer = [0; LINE_LIMIT];
        let input = match (&self.socket).read(&mut buffer) {
            Ok(count @ 1..) => &buffer[..count],
            Err(error) if error.kind() == ErrorKind::WouldBlock => &[],
            // The client may only have finished sending, as socat and nc do.
            Ok(0) if matches!(self.state, State::Awaiting(_)) => {
                poller.remove(&self.socket);
                return None;
            }
            // Its command goes on without it.
            Ok(0) | Err(_) => {
                self.state = State::Done;
                return None;
            }
        };
        let State::Reading { line, deadline } = &mut self.state else { return None };
        line.extend(input);
        let command = match line.iter().position(|&byte| byte == b'\n') {
            Some(end) => Command::parse(&line[..end]),
            None if line.len() >= LINE_LIMIT => Err("the command is too long".into()),
            None if *deadline <= now => Err("timed out waiting for a command".into()),
            None => return None,
        };
        match &command {
            Ok(command) => self.state = State::Awaiting(*command),
            Err(reason) => self.reply(&Err(reason.clone())),
        }
        command.ok()
    }

    fn reply(&mut self, reply: &Reply) {
        let now = MonoTime::now();
        self.state = State::Replying { rest: format_reply(reply).into(), deadline: now + COMMAND_TIMEOUT };
        self.send_rest(now);
    }

    fn send_rest(&mut self, now: MonoTime) {
        let State::Replying { rest, deadline } = &mut self.state else { return };
        match self.socket.send_with_flags(rest, MSG_NOSIGNAL | MSG_DONTWAIT) {
            Ok(count) if count < rest.len() => rest.advance(count),
            Err(error) if error.kind() == ErrorKind::WouldBlock && now < *deadline => {}
            Ok(_) | Err(_) => self.state = State::Done,
        }
    }
}
