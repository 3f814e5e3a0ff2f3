//! A program's output on its way to the client, and the ways in which that can fail.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use fcgi_pm_protocol::Role;

use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::{ProgramFailure, WorkerSlot};
use crate::worker::{HeadState, Request};

/// Output is held back this long in case more follows. A quick response then goes out in one write,
/// and a quick crash can still get an error status.
const FLUSH_DELAY: Duration = Duration::from_millis(5);
/// How often a long request checks for what gives no event, such as a client that has gone.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Why a request gets no whole response.
pub(crate) enum Failure {
    /// The client is gone or its input is invalid, which the pool has dealt with.
    Client(io::Error),
    /// The status to respond with, and the cause for the log.
    Status(u16, String),
    /// The program failed, which is counted. The text is the cause for the log.
    Program(ProgramFailure, String),
}

impl Failure {
    pub(super) fn bad_gateway(cause: impl Display) -> Self {
        Self::Status(502, cause.to_string())
    }

    pub(super) fn crash(cause: impl Display) -> Self {
        Self::Program(ProgramFailure::Crash, cause.to_string())
    }

    pub(super) fn timeout(program: impl Display) -> Self {
        Self::Program(ProgramFailure::Timeout, format!("killed {program}: it was over the request timeout"))
    }

    pub(super) fn report(self, request: &mut Request, slot: WorkerSlot) {
        match self {
            Self::Client(error) => request.fail_because(500, &BoxError::from(error)),
            Self::Status(status, cause) => request.fail_because(status, &cause.into()),
            Self::Program(failure, cause) => {
                slot.count_failure(failure);
                request
                    .fail_because(if failure == ProgramFailure::Timeout { 504 } else { 502 }, &cause.into());
            }
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Client(error)
    }
}

/// Passes a program's output to the client, and says when to flush it and when to check on the request.
pub(super) struct ResponseForwarder {
    flush_at: MonoTime,
    next_check: MonoTime,
}

impl ResponseForwarder {
    pub(super) fn new() -> Self {
        Self { flush_at: MonoTime::NEVER, next_check: MonoTime::now() + CHECK_INTERVAL }
    }

    pub(super) fn pass(&mut self, bytes: &[u8], to: &mut Request, from: impl Display) -> Result<(), Failure> {
        let written = to.write_verbatim(bytes);
        if let HeadState::Invalid(error) = to.head_state() {
            let line = to.last_head_line();
            return Err(Failure::bad_gateway(format_args!("{from} sent no valid header: {error}: {line:?}")));
        }
        written?;
        if to.head_state() == HeadState::Complete && self.flush_at == MonoTime::NEVER {
            self.flush_at = MonoTime::now() + FLUSH_DELAY;
        }
        Ok(())
    }

    /// When [`flush_if_due`](Self::flush_if_due) is due, or the request's time is up.
    pub(super) fn wake_at(&self, request: &Request) -> MonoTime {
        self.flush_at.min(self.next_check).min(request.deadline)
    }

    /// Sends what has been held back long enough. Returns whether the periodic check is due.
    pub(super) fn flush_if_due(&mut self, request: &mut Request, now: MonoTime) -> io::Result<bool> {
        if now >= self.flush_at {
            self.flush_at = MonoTime::NEVER;
            request.flush()?;
        }
        let is_due = now >= self.next_check;
        if is_due {
            self.next_check = now + CHECK_INTERVAL;
        }
        Ok(is_due)
    }
}

/// Checks that a program's output, which has ended, can be passed on. The error is the cause for the log.
pub(super) fn check_complete(request: &Request, from: impl Display) -> Result<(), String> {
    if request.role() != Role::Authorizer && request.head_state() != HeadState::Empty {
        return Ok(());
    }
    check_head(request, from)
}

/// Checks that the output has a whole head.
pub(super) fn check_head(request: &Request, from: impl Display) -> Result<(), String> {
    let reason = match request.head_state() {
        HeadState::Complete => return Ok(()),
        HeadState::Empty => "it wrote nothing".into(),
        _ => format!("its output ended before a blank line, at {:?}", request.last_head_line()),
    };
    Err(format!("{from} sent no valid header: {reason}"))
}
