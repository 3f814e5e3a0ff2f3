//! The readiness probe that a new program must pass.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt;
use std::process::ExitStatus;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm_protocol::cgi::HeadParser;
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolError, ProtocolStatus, Role, Stream};
use humantime::format_duration;

use super::connection::{self, ID, ProgramConnection, ReadOutcome};
use super::instance::Instance;
use super::ready_request::ReadyRequest;
use super::stall::{self, Stall};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::program::child::POLL_INTERVAL;
use crate::settings::Settings;
use crate::sys::proc;
use crate::sys::process::describe_exit;
use crate::sys::process_group::{self, ProcessGroup};
use crate::sys::socket::has_unread_output;

/// A program that has read GET_VALUES can reply at once. This allows for a loaded machine.
const GET_VALUES_TIMEOUT: Duration = Duration::from_secs(5);
/// A program that is still loading after this long is mentioned in the log.
const SLOW_START_LOG_DELAY: Duration = Duration::from_secs(5);
/// How often a program that has not replied is checked for a stall.
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A program that hangs up is usually exiting, and its status says more.
const EXIT_STATUS_TIMEOUT: Duration = Duration::from_millis(500);
/// The longest head in the response to `ready-path`.
const HEAD_LIMIT: usize = 16 << 20;

/// Why a program is not ready. It reads as a sentence after the program's name.
pub(super) enum ProbeError {
    Exited(ExitStatus),
    DiedOnGetValues,
    NeverRead(Duration),
    Stalled(Stall),
    Silent,
    HungUp,
    Protocol(ProtocolError),
    /// What became of the request for `ready-path`.
    NotReady(String),
}

impl fmt::Display for ProbeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NOT_FASTCGI: &str = "does not speak FastCGI";
        const HINT: &str = "if it only lacks GET_VALUES, give a --ready-path";
        match self {
            Self::Exited(exit) if exit.success() => write!(
                f,
                "{NOT_FASTCGI}: it exited with status 0 without responding; it must stay in the \
                 foreground and accept on descriptor 0, and a CGI script needs `fcgi-pm cgi`"
            ),
            Self::Exited(exit) => {
                write!(f, "failed to start, or {NOT_FASTCGI}: it {} without responding", describe_exit(*exit))
            }
            Self::DiedOnGetValues => write!(f, "{NOT_FASTCGI}: it died on the first record; {HINT}"),
            Self::NeverRead(limit) => write!(
                f,
                "{NOT_FASTCGI}, or is slow to load: it accepted no connection on descriptor 0 within the \
                 start timeout ({})",
                format_duration(*limit)
            ),
            Self::Stalled(stall) => write!(f, "{NOT_FASTCGI}: {stall}"),
            Self::Silent => write!(f, "{NOT_FASTCGI}: it read the first record and sent nothing; {HINT}"),
            Self::HungUp => write!(f, "{NOT_FASTCGI}: it closed the connection without responding; {HINT}"),
            Self::Protocol(error) => write!(f, "{NOT_FASTCGI}: {error}"),
            Self::NotReady(outcome) => write!(f, "is not ready: the request for the ready-path {outcome}"),
        }
    }
}

/// Asks for each `ready-path`, or else sends GET_VALUES, which runs none of the application's code.
pub(super) fn run(
    instance: &mut Instance,
    settings: &Settings,
    deadline: MonoTime,
) -> Result<(), ProbeError> {
    if settings.ready_path.is_empty() {
        return exchange(instance, None, settings, deadline);
    }
    let ask = |target: &OsString| {
        exchange(instance, Some(&ReadyRequest::new(target, settings)), settings, deadline)
    };
    settings.ready_path.iter().try_for_each(ask)
}

fn exchange(
    instance: &mut Instance,
    request: Option<&ReadyRequest>,
    settings: &Settings,
    mut deadline: MonoTime,
) -> Result<(), ProbeError> {
    let (mut codec, mut output, mut input) = (Connection::new(), BytesMut::new(), BytesMut::new());
    let not_ready = |outcome: &dyn fmt::Display| {
        ProbeError::NotReady(format!("{outcome}{}", request.map(ReadyRequest::describe).unwrap_or_default()))
    };
    let is_request = request.is_some();
    match request {
        Some(request) => codec
            .begin_request(ID, Role::Responder, false, request.params(), &mut output)
            .and_then(|()| codec.end_input(ID, Stream::Stdin, &mut output))
            .map_err(|error| not_ready(&error))?,
        None => codec.get_values(["FCGI_MPXS_CONNS"], &mut output),
    }
    let connected = instance.socket.connect().and_then(|socket| ProgramConnection::new(socket, None));
    let mut connection = connected.map_err(|_| ProbeError::HungUp)?;
    let mut head = HeadParser::<HEAD_LIMIT>::default();
    // The status, once the head has ended or has been refused.
    let mut status = Ok(None);
    let mut log_slow_at = MonoTime::now() + SLOW_START_LOG_DELAY;
    let (mut check_stall_at, mut was_stalled) = (MonoTime::now() + STALL_CHECK_INTERVAL, false);
    loop {
        connection::send(&connection.socket, &mut output);
        let exit = instance.child.exit();
        let read = connection.receive(&mut input, !output.is_empty(), MonoTime::now() + POLL_INTERVAL);
        while let Some(event) = codec.next_event(&mut input).map_err(ProbeError::Protocol)? {
            match event {
                Event::Values(_) | Event::UnknownType(_) if !is_request => return Ok(()),
                Event::Stdout { data, .. } if status == Ok(None) => {
                    status = head.push(&data).map(|body| body.map(|_| head.status()));
                }
                Event::Stderr { data, .. } => instance.stderr_log.push(&data),
                Event::End { protocol_status, .. } => {
                    instance.stderr_log.flush();
                    return match status {
                        _ if protocol_status != ProtocolStatus::RequestComplete => {
                            Err(not_ready(&"was refused"))
                        }
                        Ok(Some(..400)) => Ok(()),
                        Ok(Some(status)) => Err(not_ready(&format_args!("got status {status}"))),
                        _ => Err(not_ready(&"got a response with no valid header")),
                    };
                }
                _ => {}
            }
        }
        let (now, has_read) = (MonoTime::now(), !has_unread_output(&connection.socket));
        match (read, exit) {
            (ReadOutcome::Closed, _) => {
                let hung_up = if is_request { not_ready(&"was cut off") } else { ProbeError::HungUp };
                let exit = instance.child.wait_until(now + EXIT_STATUS_TIMEOUT);
                // A connection that the program never accepted would still be open, in our listener's queue.
                return Err(match exit {
                    Some(exit) if !exit.success() && !is_request => ProbeError::DiedOnGetValues,
                    exit => exit.map_or(hung_up, ProbeError::Exited),
                });
            }
            (ReadOutcome::Nothing, Some(exit)) => return Err(ProbeError::Exited(exit)),
            _ if now < deadline => {}
            _ if !has_read && !is_request => return Err(ProbeError::NeverRead(settings.start_timeout)),
            _ if is_request => return Err(not_ready(&"got no response within the start timeout")),
            _ => return Err(ProbeError::Silent),
        }
        if !has_read && now >= check_stall_at {
            let find = |listener| stall::find(instance.child.pid(), listener, settings.start_timeout);
            match instance.socket.inode().and_then(find) {
                // One scan reads each thread in turn, and may miss a process that starts meanwhile.
                Some(stall) if was_stalled => return Err(ProbeError::Stalled(stall)),
                Some(_) => was_stalled = true,
                None => {
                    check_stall_at = now + STALL_CHECK_INTERVAL;
                    was_stalled = false;
                }
            }
        }
        if has_read && !is_request {
            deadline = deadline.min(now + GET_VALUES_TIMEOUT);
        } else if now >= log_slow_at {
            log_slow_at = MonoTime::NEVER;
            let child = &instance.child;
            if listens_elsewhere(instance) {
                let advice =
                    "give the address to --listen and none to the program, or for PHP-FPM use `fcgi-pm php`";
                log_at!(
                    Warn,
                    "{child} listens on an address of its own, and has not accepted on descriptor 0; {advice}"
                );
            } else {
                log_at!(Info, "still waiting for {child} to start");
            }
        }
    }
}

fn listens_elsewhere(instance: &Instance) -> bool {
    let mut sockets: HashSet<_> =
        ProcessGroup::of(instance.child.pid()).pids().flat_map(proc::sockets).collect();
    sockets.retain(|&inode| Some(inode) != instance.socket.inode());
    process_group::has_listener(&sockets)
}
