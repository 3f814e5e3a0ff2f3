//! A program's output on its way to the client, and the ways in which that can fail.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use crate::clock::MonoTime;
use crate::error::BoxError;
use crate::ipc::scoreboard::worker_slot::{ProgramFailure, WorkerSlot};
use crate::worker::Request;

/// Output is held back this long in case more follows. A quick response then goes out in one write,
/// and a quick crash can still be answered with a status.
const FLUSH_DELAY: Duration = Duration::from_millis(5);
/// How often a long request looks for what gives no event, such as the client's departure.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Why a request gets no whole response.
pub(super) enum Failure {
    /// The client is gone or its input is flawed, which the pool has dealt with.
    Client(io::Error),
    /// The status to answer with, and the cause for the log.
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

/// Where in its header a response is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HeadState {
    Start,
    InLine,
    AfterLine,
    Body,
}

pub(super) struct ResponseForwarder {
    head: HeadState,
    flush_at: MonoTime,
    next_check: MonoTime,
}

impl ResponseForwarder {
    pub(super) fn new() -> Self {
        Self {
            head: HeadState::Start,
            flush_at: MonoTime::NEVER,
            next_check: MonoTime::now() + CHECK_INTERVAL,
        }
    }

    pub(super) fn pass(&mut self, bytes: &[u8], to: &mut Request, from: impl Display) -> Result<(), Failure> {
        to.write_all(bytes).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => {
                Failure::bad_gateway(format_args!("{from} gave no valid header: {error}"))
            }
            _ => Failure::Client(error),
        })?;
        for byte in bytes {
            self.head = match (self.head, byte) {
                (HeadState::Body, _) => break,
                (HeadState::AfterLine, b'\n') => HeadState::Body,
                (HeadState::AfterLine, b'\r') | (_, b'\n') => HeadState::AfterLine,
                _ => HeadState::InLine,
            };
        }
        if self.head == HeadState::Body && self.flush_at == MonoTime::NEVER {
            self.flush_at = MonoTime::now() + FLUSH_DELAY;
        }
        Ok(())
    }

    /// When [`flush_if_due`](Self::flush_if_due) is due, or the request's time is up.
    pub(super) fn wake_at(&self, request: &Request) -> MonoTime {
        self.flush_at.min(self.next_check).min(request.deadline)
    }

    /// Sends what has been held back long enough. Returns whether it is time for a look round.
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

    /// Checks that output which has ended is a response. The error is the cause for the log.
    pub(super) fn check(&self, from: impl Display) -> Result<(), String> {
        let reason = match self.head {
            HeadState::Body => return Ok(()),
            HeadState::Start => "it wrote nothing",
            HeadState::InLine | HeadState::AfterLine => "its output ended before a blank line",
        };
        Err(format!("{from} gave no valid header: {reason}"))
    }
}
