//! The readiness probe that a new program must pass.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;
use std::{env, fmt};

use bytes::BytesMut;
use fcgi_pm_protocol::cgi::HeadParser;
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolError, ProtocolStatus, Role, Stream};
use humantime::format_duration;

use super::connection::{self, ID, ReadOutcome};
use super::instance::Instance;
use super::stall::{self, Stall};
use crate::clock::MonoTime;
use crate::logging::log_at;
use crate::program::child::POLL_INTERVAL;
use crate::settings::Settings;
use crate::sys::process::describe_exit;
use crate::sys::socket::has_unread_output;

/// A program that has read GET_VALUES can reply at once. This allows for a loaded machine.
const GET_VALUES_TIMEOUT: Duration = Duration::from_secs(5);
/// A program that is still loading after this long is mentioned in the log.
const SLOW_START_LOG_DELAY: Duration = Duration::from_secs(5);
/// How often a program that has not replied is checked for a stall.
const STALL_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A program that hangs up is usually exiting, and its status says more.
const EXIT_STATUS_TIMEOUT: Duration = Duration::from_millis(200);
/// The longest head in the response to `ready-path`.
const HEAD_LIMIT: usize = 64 * 1024;

/// Why a program is not ready. It reads as a sentence after the program's name.
pub(super) enum ProbeError {
    Exited(ExitStatus),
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
                "{NOT_FASTCGI}: it exited with status 0 without answering; it must stay in the foreground and accept on \
                 descriptor 0, and a CGI script needs `fcgi-pm cgi`"
            ),
            Self::Exited(exit) => {
                write!(f, "failed to start, or {NOT_FASTCGI}: it {} without answering", describe_exit(*exit))
            }
            Self::NeverRead(limit) => write!(
                f,
                "{NOT_FASTCGI}, or is slow to load: it took no connection on descriptor 0 within the start \
                 timeout ({})",
                format_duration(*limit)
            ),
            Self::Stalled(stall) => write!(f, "{NOT_FASTCGI}: {stall}"),
            Self::Silent => write!(f, "{NOT_FASTCGI}: it read the first record and stayed silent; {HINT}"),
            Self::HungUp => write!(f, "{NOT_FASTCGI}: it hung up without answering; {HINT}"),
            Self::Protocol(error) => write!(f, "{NOT_FASTCGI}: {error}"),
            Self::NotReady(outcome) => write!(f, "is not ready: the request for the ready-path {outcome}"),
        }
    }
}

/// Asks for `ready-path`, or else sends GET_VALUES, which runs none of the application's code.
pub(super) fn run(
    instance: &mut Instance,
    settings: &Settings,
    mut deadline: MonoTime,
) -> Result<(), ProbeError> {
    let (mut codec, mut output, mut input) = (Connection::new(), BytesMut::new(), BytesMut::new());
    let not_ready = |outcome: &dyn fmt::Display| ProbeError::NotReady(outcome.to_string());
    let is_request = settings.ready_path.is_some();
    match &settings.ready_path {
        Some(uri) => codec
            .begin_request(ID, Role::Responder, false, params(uri.as_bytes(), settings), &mut output)
            .and_then(|()| codec.end_input(ID, Stream::Stdin, &mut output))
            .map_err(|error| not_ready(&error))?,
        None => codec.get_values(["FCGI_MPXS_CONNS"], &mut output),
    }
    let socket = instance.socket.connect().map_err(|_| ProbeError::HungUp)?;
    let mut head = HeadParser::<HEAD_LIMIT>::default();
    // The status, once the head has ended or has been refused.
    let mut status = Ok(None);
    let mut log_slow_at = MonoTime::now() + SLOW_START_LOG_DELAY;
    let (mut check_stall_at, mut was_stalled) = (MonoTime::now() + STALL_CHECK_INTERVAL, false);
    loop {
        connection::send(&socket, &mut output);
        let exit = instance.child.exit();
        let read =
            connection::receive(&socket, &mut input, !output.is_empty(), MonoTime::now() + POLL_INTERVAL);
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
                        Ok(Some(status)) => {
                            Err(not_ready(&format_args!("was answered with status {status}")))
                        }
                        _ => Err(not_ready(&"was answered without a valid header")),
                    };
                }
                _ => {}
            }
        }
        let (now, has_read) = (MonoTime::now(), !has_unread_output(&socket));
        match (read, exit) {
            (ReadOutcome::Closed, _) => {
                let hung_up = if is_request { not_ready(&"was cut off") } else { ProbeError::HungUp };
                let exit = instance.child.wait_until(now + EXIT_STATUS_TIMEOUT);
                return Err(exit.map_or(hung_up, ProbeError::Exited));
            }
            (ReadOutcome::Nothing, Some(exit)) => return Err(ProbeError::Exited(exit)),
            _ if now < deadline => {}
            _ if !has_read && !is_request => return Err(ProbeError::NeverRead(settings.start_timeout)),
            _ if is_request => return Err(not_ready(&"was not answered within the start timeout")),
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
            log_at!(
                Info,
                "still waiting for {} to answer FastCGI on its descriptor 0; it must accept there, and not on an address of its own",
                instance.child
            );
        }
    }
}

/// What a web server would send for a GET of `uri`.
fn params(uri: &[u8], settings: &Settings) -> Vec<(&'static str, Vec<u8>)> {
    let mut parts = uri.splitn(2, |&byte| byte == b'?');
    let (path, query) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let given = settings.env.iter().rfind(|it| it.name == "DOCUMENT_ROOT").map(|it| it.value.clone());
    let root = given.unwrap_or_else(|| env::current_dir().unwrap_or_default().into()).into_vec();
    // PHP runs the file that this names.
    let in_root = [root.strip_suffix(b"/").unwrap_or(&root), path].concat();
    let is_file = |name: &[u8]| Path::new(OsStr::from_bytes(name)).is_file();
    let file = if is_file(path) && !is_file(&in_root) { path } else { &in_root };
    let fixed = [
        ("GATEWAY_INTERFACE", "CGI/1.1"),
        ("SERVER_SOFTWARE", "fcgi-pm"),
        ("SERVER_PROTOCOL", "HTTP/1.1"),
        ("SERVER_NAME", "localhost"),
        ("SERVER_PORT", "80"),
        ("HTTP_HOST", "localhost"),
        ("REMOTE_ADDR", "127.0.0.1"),
        ("REQUEST_METHOD", "GET"),
        ("REDIRECT_STATUS", "200"),
    ];
    // Frameworks route by PATH_INFO, under a script name that is empty.
    let (script, rest) = if is_file(file) { (path, &b""[..]) } else { (&b""[..], path) };
    let varying = [
        ("REQUEST_URI", uri),
        ("DOCUMENT_URI", path),
        ("SCRIPT_NAME", script),
        ("PATH_INFO", rest),
        ("QUERY_STRING", query),
        ("DOCUMENT_ROOT", &root),
        ("SCRIPT_FILENAME", file),
    ];
    let fixed = fixed.map(|(name, value)| (name, value.as_bytes()));
    fixed.into_iter().chain(varying).map(|(name, value)| (name, value.into())).collect()
}
