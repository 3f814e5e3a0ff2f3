//! The peer's mistakes and the caller's.

use std::{error::Error, fmt};

use crate::{RecordType, Stream};

/// The peer broke the protocol. Nothing more that it sends can be trusted: close the connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProtocolError {
    /// A record starts with an upper-case letter, as HTTP requests and responses do.
    Http,
    /// The same, seen by a [client](crate::client): it has reached a web server.
    HttpServer,
    /// A record starts like a TLS handshake or alert.
    Tls,
    /// A record starts with this byte instead of version 1.
    UnsupportedVersion(u8),
    /// A record that has a body of eight bytes came with fewer.
    ShortBody {
        /// The record's type.
        kind: RecordType,
        /// The number of bytes that it had.
        len: usize,
    },
    /// A name-value pair runs past the end of its stream or record.
    TruncatedPair {
        /// Where the pair starts, counted from the first pair.
        offset: usize,
    },
    /// BEGIN_REQUEST used id 0, which belongs to management records.
    ReservedId,
    /// BEGIN_REQUEST used the id of a request that is still active.
    IdInUse {
        /// The request's id.
        id: u16,
    },
    /// Input came before the request's params had ended.
    InputBeforeParams {
        /// The request's id.
        id: u16,
        /// The stream that came early.
        stream: Stream,
    },
    /// A stream went on after its closing record.
    DataAfterEnd {
        /// The request's id.
        id: u16,
        /// PARAMS, STDIN or DATA.
        kind: RecordType,
    },
    /// The peer sent a record that only this side may send.
    WrongDirection {
        /// The request's id.
        id: u16,
        /// The record's type.
        kind: RecordType,
    },
    /// END_REQUEST has a protocol status that FastCGI 1.0 does not define.
    UnknownProtocolStatus {
        /// The request's id.
        id: u16,
        /// The status as it was sent.
        status: u8,
    },
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http => f.write_str("this looks like HTTP, not FastCGI; put a web server in front"),
            Self::HttpServer => f.write_str(
                "the response looks like HTTP, not FastCGI; \
                 connect to the application's socket, not the web server's",
            ),
            Self::Tls => f.write_str(
                "this looks like a TLS handshake (HTTPS), not FastCGI; \
                 let a web server in front handle TLS",
            ),
            Self::UnsupportedVersion(byte) => {
                write!(f, "a record starts with version {byte}, but FastCGI has only version 1")
            }
            Self::ShortBody { kind, len } => {
                write!(f, "{kind} needs a body of 8 bytes, but has {len}")
            }
            Self::TruncatedPair { offset } => {
                write!(f, "the name-value pair at byte {offset} runs past the end of its stream")
            }
            Self::ReservedId => {
                f.write_str("BEGIN_REQUEST uses id 0, which is reserved for management records")
            }
            Self::IdInUse { id } => {
                write!(f, "BEGIN_REQUEST for request {id}, which is still active")
            }
            Self::InputBeforeParams { id, stream } => {
                write!(f, "{stream} for request {id} came before the end of PARAMS")
            }
            Self::DataAfterEnd { id, kind } => {
                write!(f, "{kind} for request {id} continues after its closing record")
            }
            Self::WrongDirection { id, kind } => {
                write!(f, "the peer sent {kind} for request {id}, a record that it may only receive")
            }
            Self::UnknownProtocolStatus { id, status } => {
                write!(f, "END_REQUEST for request {id} has the unknown protocol status {status}")
            }
        }
    }
}

impl Error for ProtocolError {}

/// The caller asked for something that the protocol does not allow. Nothing was written, and the
/// connection is as it was.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UsageError {
    /// A request cannot have id 0, which belongs to management records.
    ReservedId,
    /// A request with this id is still active.
    IdInUse {
        /// The request's id.
        id: u16,
    },
    /// No request with this id is active.
    NotActive {
        /// The id that was given.
        id: u16,
    },
    /// The stream has ended, the request was aborted, or its role has no such input.
    StreamNotOpen {
        /// The request's id.
        id: u16,
        /// The stream that was given.
        stream: Stream,
    },
    /// A name or value is 2 GiB or longer, which the encoding cannot express.
    PairTooLong {
        /// Its length in bytes.
        len: usize,
    },
}

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ReservedId => f.write_str("cannot begin request 0: that id is reserved; count from 1"),
            Self::IdInUse { id } => {
                write!(f, "cannot begin request {id}: it is still active; wait for its end or use another id")
            }
            Self::NotActive { id } => {
                write!(f, "request {id} is not active: it has ended or never began")
            }
            Self::StreamNotOpen { id, stream } => write!(
                f,
                "cannot send {stream} for request {id}: \
                 the stream is closed or is not an input of the request's role"
            ),
            Self::PairTooLong { len } => {
                write!(f, "cannot encode a name or value of {len} bytes: it must be shorter than 2 GiB")
            }
        }
    }
}

impl Error for UsageError {}
