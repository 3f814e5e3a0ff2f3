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
const HOLD: Duration = Duration::from_millis(5);
/// How often a long request looks for what gives no event, such as the client's departure.
const ROUND: Duration = Duration::from_millis(100);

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
enum Place {
    Start,
    InLine,
    AfterLine,
    Body,
}

pub(super) struct Answer {
    place: Place,
    flush_at: MonoTime,
    next_round: MonoTime,
}

impl Answer {
    pub(super) fn new() -> Self {
        Self { place: Place::Start, flush_at: MonoTime::NEVER, next_round: MonoTime::now() + ROUND }
    }

    pub(super) fn pass(&mut self, bytes: &[u8], to: &mut Request, from: impl Display) -> Result<(), Failure> {
        to.write_all(bytes).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => {
                Failure::bad_gateway(format_args!("{from} gave no valid header: {error}"))
            }
            _ => Failure::Client(error),
        })?;
        for byte in bytes {
            self.place = match (self.place, byte) {
                (Place::Body, _) => break,
                (Place::AfterLine, b'\n') => Place::Body,
                (Place::AfterLine, b'\r') | (_, b'\n') => Place::AfterLine,
                _ => Place::InLine,
            };
        }
        if self.place == Place::Body && self.flush_at == MonoTime::NEVER {
            self.flush_at = MonoTime::now() + HOLD;
        }
        Ok(())
    }

    /// When [`tend`](Self::tend) is due, or the request's time is up.
    pub(super) fn wake_at(&self, request: &Request) -> MonoTime {
        self.flush_at.min(self.next_round).min(request.deadline)
    }

    /// Sends what has been held back long enough. Returns whether it is time for a look round.
    pub(super) fn tend(&mut self, request: &mut Request, now: MonoTime) -> io::Result<bool> {
        if now >= self.flush_at {
            self.flush_at = MonoTime::NEVER;
            request.flush()?;
        }
        let is_due = now >= self.next_round;
        if is_due {
            self.next_round = now + ROUND;
        }
        Ok(is_due)
    }

    /// Checks that output which has ended is a response. The error is the cause for the log.
    pub(super) fn check(&self, from: impl Display) -> Result<(), String> {
        let flaw = match self.place {
            Place::Body => return Ok(()),
            Place::Start => "it wrote nothing",
            Place::InLine | Place::AfterLine => "its output ended before a blank line",
        };
        Err(format!("{from} gave no valid header: {flaw}"))
    }
}
