//! The ways in which a request fails, each with its exit status.

use std::fmt;
use std::io::{self, ErrorKind};
use std::process::ExitCode;
use std::time::Duration;

use fcgi_pm::Address;
use nix::libc;

use super::exchange::Stage;

pub(super) enum Failure {
    /// The body cannot be read, or the response cannot be written.
    Local(String),
    Usage(&'static str),
    Unreachable(String),
    /// The response is cut short, malformed or a refusal.
    Broken(String),
    /// The response is whole, and has this status of 400 or more.
    Status(String),
    Timeout(String),
}

impl Failure {
    /// The numbers from 2 on are curl's.
    pub(super) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Local(_) => 1,
            Self::Usage(_) => 2,
            Self::Unreachable(_) => 7,
            Self::Broken(_) => 8,
            Self::Status(_) => 22,
            Self::Timeout(_) => 28,
        })
    }

    pub(super) fn connecting(address: &Address, error: &io::Error) -> Self {
        let reason = match error.kind() {
            ErrorKind::NotFound => {
                "there is no such socket; check the path, and that the application is running"
            }
            ErrorKind::ConnectionRefused => {
                "nothing is listening there; check the address, and that the application is running"
            }
            ErrorKind::PermissionDenied => {
                "permission denied; run as a user who may write to the socket and enter its directory"
            }
            _ if error.raw_os_error() == Some(libc::EPROTOTYPE) => "it is not a stream socket",
            _ => &error.to_string(),
        };
        Self::Unreachable(format!("cannot connect to {address}: {reason}"))
    }

    pub(super) fn timeout(address: &Address, limit: Duration, stage: Stage) -> Self {
        let state = match stage {
            Stage::Preparing => "the request's body or a file was still being read".into(),
            Stage::Connecting => {
                format!("{address} has not accepted the connection; its listen queue may be full")
            }
            Stage::Waiting => format!("{address} has sent nothing; it is busy, or does not speak FastCGI"),
            Stage::Receiving => format!("the response from {address} is incomplete"),
        };
        let limit = humantime::format_duration(limit);
        Self::Timeout(format!("timed out after {limit} (--timeout): {state}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Usage(text) => f.write_str(text),
            Self::Local(text) | Self::Unreachable(text) | Self::Timeout(text) => f.write_str(text),
            Self::Broken(reason) => write!(f, "the request failed: {reason}"),
            Self::Status(status) => write!(f, "the response has the status {status}"),
        }
    }
}
