//! The manager's side of the control socket. It never waits for a client.

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, Bytes};
use nix::libc::{MSG_DONTWAIT, MSG_NOSIGNAL};
use socket2::Socket;

use super::policy::ClientId;
use super::poller::{Poller, Token};
use super::sockets::listeners::{self, SocketFile};
use crate::clock::MonoTime;
use crate::control::wire::{Command, LINE_LIMIT, Reply, format_reply};
use crate::error::Error;
use crate::settings::Mode;
use crate::sys;

/// How many clients may be connected at once.
const CLIENT_LIMIT: usize = 128;
/// How often the rest of a long reply is offered.
const RETRY: Duration = Duration::from_millis(5);
/// How long a client has to send its command, and to take its reply.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to stop accepting when out of descriptors.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct ControlServer {
    file: Option<SocketFile>,
    listener: Socket,
    clients: Vec<Client>,
    last_client: ClientId,
    /// While this is set, the listener is not watched.
    paused_until: Option<MonoTime>,
    last_look: MonoTime,
}

struct Client {
    id: ClientId,
    socket: Socket,
    state: State,
}

enum State {
    Talking {
        line: Vec<u8>,
        deadline: MonoTime,
    },
    Awaiting(Command),
    /// A long reply is on its way.
    Replying {
        rest: Bytes,
        deadline: MonoTime,
    },
    Done,
}

impl ControlServer {
    pub(super) fn open(path: &Path, poller: &Poller) -> Result<Self, Error> {
        let open = || {
            let (listener, file) = listeners::bind_file(path, Mode(0o600), None, CLIENT_LIMIT as u32)?;
            listener.set_nonblocking(true)?;
            poller.add(&listener, Token::Control)?;
            Ok(Self {
                file: Some(file),
                listener,
                clients: Vec::new(),
                last_client: ClientId(0),
                paused_until: None,
                last_look: MonoTime::PAST,
            })
        };
        open().map_err(|source| Error::Listen {
            address: format!("the control socket {}", path.display()),
            source,
        })
    }

    /// Reads what clients have sent. Each command that is returned awaits an [`answer`](Self::answer).
    pub(super) fn commands(&mut self, poller: &Poller, now: MonoTime) -> Vec<(ClientId, Command)> {
        self.last_look = now;
        self.accept(poller, now);
        let commands = self
            .clients
            .iter_mut()
            .filter_map(|client| Some((client.id, client.listen(poller, now)?)))
            .collect();
        self.clear(poller);
        commands
    }

    /// Tells everyone who awaits the outcome of this command.
    pub(super) fn answer(&mut self, command: Command, reply: &Reply, poller: &Poller) {
        for client in &mut self.clients {
            if matches!(client.state, State::Awaiting(awaited) if awaited == command) {
                client.reply(reply);
            }
        }
        self.clear(poller);
    }

    /// Tells one client, if it is still waiting.
    pub(super) fn answer_client(&mut self, id: ClientId, reply: &Reply, poller: &Poller) {
        if let Some(client) = self.clients.iter_mut().find(|client| client.id == id) {
            client.reply(reply);
        }
        self.clear(poller);
    }

    /// Removes the socket file, so that whoever hears of the stop can start a new manager.
    pub(super) fn unlink(&mut self) {
        self.file = None;
    }

    pub(super) fn deadline(&self) -> MonoTime {
        let talking = self.clients.iter().filter_map(|client| match client.state {
            State::Talking { deadline, .. } => Some(deadline),
            State::Replying { .. } => Some(self.last_look + RETRY),
            State::Awaiting(_) | State::Done => None,
        });
        talking.chain(self.paused_until).min().unwrap_or(MonoTime::NEVER)
    }

    fn accept(&mut self, poller: &Poller, now: MonoTime) {
        if self.paused_until.is_some_and(|until| until <= now) {
            self.paused_until = poller.add(&self.listener, Token::Control).err().map(|_| now + PAUSE);
        }
        for _ in 0..CLIENT_LIMIT {
            match sys::socket::accept(&self.listener) {
                Ok(socket) => {
                    self.last_client.0 += 1;
                    let mut client = Client {
                        id: self.last_client,
                        socket,
                        state: State::Talking { line: Vec::new(), deadline: now + COMMAND_TIMEOUT },
                    };
                    if self.clients.len() < CLIENT_LIMIT && poller.add(&client.socket, Token::Control).is_ok()
                    {
                        self.clients.push(client);
                    } else {
                        client.reply(&Err("the manager has too many control connections".into()));
                    }
                }
                Err(error) if sys::is_exhaustion(&error) => {
                    poller.remove(Some(&self.listener));
                    self.paused_until = Some(now + PAUSE);
                    return;
                }
                Err(_) => return,
            }
        }
    }

    fn clear(&mut self, poller: &Poller) {
        for client in self.clients.extract_if(.., |client| matches!(client.state, State::Done)) {
            poller.remove(Some(client.socket));
        }
    }
}

impl Client {
    fn listen(&mut self, poller: &Poller, now: MonoTime) -> Option<Command> {
        if let State::Replying { .. } = self.state {
            poller.remove(Some(&self.socket));
            self.send_rest(now);
            return None;
        }
        let mut buffer = [0; LINE_LIMIT];
        let input = match (&self.socket).read(&mut buffer) {
            Ok(count @ 1..) => &buffer[..count],
            Err(error) if error.kind() == ErrorKind::WouldBlock => &[],
            // It may only have finished sending, as socat and nc do.
            Ok(0) if matches!(self.state, State::Awaiting(_)) => {
                poller.remove(Some(&self.socket));
                return None;
            }
            // What it asked for goes on without it.
            Ok(0) | Err(_) => {
                self.state = State::Done;
                return None;
            }
        };
        let State::Talking { line, deadline } = &mut self.state else { return None };
        line.extend(input);
        let command = match line.iter().position(|&byte| byte == b'\n') {
            Some(end) => Command::parse(&line[..end]),
            None if line.len() >= LINE_LIMIT => Err("the command is too long".into()),
            None if *deadline <= now => Err("no command came in time".into()),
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
