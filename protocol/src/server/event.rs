//! What a connection tells the application.

use std::fmt;

use bytes::Bytes;

use crate::{Params, Role, Stream};

/// Everything about a request that comes before its input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    /// The id that the response's records must carry. It is never 0.
    pub id: u16,
    /// What the web server expects of the application.
    pub role: Role,
    /// Whether to leave the connection open after this request.
    pub keep_conn: bool,
    /// The CGI variables.
    pub params: Params,
}

/// Something that the web server did. An application must handle every event, so none will be added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A request's params have ended.
    Request(Head),
    /// A piece of a request's input.
    Input {
        /// The request's id.
        id: u16,
        /// [`Stream::Stdin`], or [`Stream::Data`] for a Filter.
        stream: Stream,
        /// The bytes, at least one.
        data: Bytes,
    },
    /// One of a request's inputs has ended.
    InputEnd {
        /// The request's id.
        id: u16,
        /// [`Stream::Stdin`], or [`Stream::Data`] for a Filter.
        stream: Stream,
    },
    /// The web server gave up on a request, perhaps before its [`Event::Request`].
    ///
    /// The request has no further events, but stays active until
    /// [`end_request`](super::Connection::end_request).
    Aborted {
        /// The request's id.
        id: u16,
        /// Whether to leave the connection open after this request.
        keep_conn: bool,
    },
    /// A request cannot be served. It is already inactive, and its later records are ignored.
    ///
    /// Respond to it with [`encode`](crate::encode): a `Status:` header on STDOUT, then END_REQUEST.
    /// END_REQUEST alone is not enough, whatever its status: Apache turns that into `200 OK`, and
    /// lighttpd takes it as an Authorizer's consent.
    Refused {
        /// The request's id.
        id: u16,
        /// Whether to leave the connection open after the response.
        keep_conn: bool,
        /// What was wrong.
        reason: Refusal,
    },
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// Its params passed [`Limits::max_params`](super::Limits::max_params).
    ParamsTooLarge {
        /// The limit in bytes.
        limit: usize,
    },
    /// It asked for a role with this number, which FastCGI 1.0 does not define.
    UnknownRole(u16),
    /// The connection already has [`Limits::max_requests`](super::Limits::max_requests) active.
    TooManyRequests {
        /// The limit in requests.
        limit: usize,
    },
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ParamsTooLarge { limit } => {
                write!(f, "the params are larger than the limit of {limit} bytes")
            }
            Self::UnknownRole(role) => write!(f, "role {role} is not a FastCGI role"),
            Self::TooManyRequests { limit } => {
                write!(f, "the connection is at its limit of active requests ({limit})")
            }
        }
    }
}
