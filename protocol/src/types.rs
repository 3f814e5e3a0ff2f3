//! The protocol's enumerations and their numbers on the wire.

use std::fmt;

/// The bit of a BEGIN_REQUEST's flags that asks the application to leave the connection open.
pub(crate) const KEEP_CONN: u8 = 1;

/// What the web server expects the application to do with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Respond to an HTTP request, whose body comes on STDIN.
    Responder = 1,
    /// Allow or deny an HTTP request. There is no input besides the params.
    Authorizer = 2,
    /// Respond to an HTTP request by transforming a file, which comes on DATA after STDIN.
    Filter = 3,
}

impl Role {
    pub(crate) fn from_wire(number: u16) -> Option<Self> {
        match number {
            1 => Some(Self::Responder),
            2 => Some(Self::Authorizer),
            3 => Some(Self::Filter),
            _ => None,
        }
    }

    /// Whether a request in this role has `stream` as an input.
    pub(crate) fn reads(self, stream: Stream) -> bool {
        matches!(
            (self, stream),
            (Self::Responder, Stream::Stdin) | (Self::Filter, Stream::Stdin | Stream::Data)
        )
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Responder => "Responder",
            Self::Authorizer => "Authorizer",
            Self::Filter => "Filter",
        })
    }
}

/// Why a request ended, as END_REQUEST reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ProtocolStatus {
    /// The request ran to its end.
    RequestComplete = 0,
    /// The application takes one request at a time on a connection.
    CantMpxConn = 1,
    /// The application ran out of some resource.
    Overloaded = 2,
    /// The application does not play the role that was asked for.
    UnknownRole = 3,
}

impl ProtocolStatus {
    pub(crate) fn from_wire(number: u8) -> Option<Self> {
        match number {
            0 => Some(Self::RequestComplete),
            1 => Some(Self::CantMpxConn),
            2 => Some(Self::Overloaded),
            3 => Some(Self::UnknownRole),
            _ => None,
        }
    }
}

impl fmt::Display for ProtocolStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::RequestComplete => "REQUEST_COMPLETE",
            Self::CantMpxConn => "CANT_MPX_CONN",
            Self::Overloaded => "OVERLOADED",
            Self::UnknownRole => "UNKNOWN_ROLE",
        })
    }
}

/// One of a request's byte streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stream {
    /// The request body, sent to the application.
    Stdin,
    /// The file to transform, sent to a [`Role::Filter`].
    Data,
    /// The response, sent by the application.
    Stdout,
    /// Text for the web server's error log, sent by the application.
    Stderr,
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        RecordType::from(*self).fmt(f)
    }
}

/// The type of a record. It converts to and from its number, and displays as the specification's
/// name without `FCGI_`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RecordType {
    /// Starts a request.
    BeginRequest,
    /// Asks the application to end a request early.
    AbortRequest,
    /// Ends a request.
    EndRequest,
    /// Part of a request's name-value pairs.
    Params,
    /// Part of [`Stream::Stdin`].
    Stdin,
    /// Part of [`Stream::Stdout`].
    Stdout,
    /// Part of [`Stream::Stderr`].
    Stderr,
    /// Part of [`Stream::Data`].
    Data,
    /// Asks for the application's limits.
    GetValues,
    /// The reply to GET_VALUES.
    GetValuesResult,
    /// The reply to a management record that the application does not understand.
    UnknownType,
    /// A number that FastCGI 1.0 does not define: 0, or 12 and above.
    Other(u8),
}

impl From<u8> for RecordType {
    #[inline]
    fn from(number: u8) -> Self {
        match number {
            1 => Self::BeginRequest,
            2 => Self::AbortRequest,
            3 => Self::EndRequest,
            4 => Self::Params,
            5 => Self::Stdin,
            6 => Self::Stdout,
            7 => Self::Stderr,
            8 => Self::Data,
            9 => Self::GetValues,
            10 => Self::GetValuesResult,
            11 => Self::UnknownType,
            other => Self::Other(other),
        }
    }
}

impl From<RecordType> for u8 {
    #[inline]
    fn from(kind: RecordType) -> Self {
        match kind {
            RecordType::BeginRequest => 1,
            RecordType::AbortRequest => 2,
            RecordType::EndRequest => 3,
            RecordType::Params => 4,
            RecordType::Stdin => 5,
            RecordType::Stdout => 6,
            RecordType::Stderr => 7,
            RecordType::Data => 8,
            RecordType::GetValues => 9,
            RecordType::GetValuesResult => 10,
            RecordType::UnknownType => 11,
            RecordType::Other(number) => number,
        }
    }
}

impl From<Stream> for RecordType {
    #[inline]
    fn from(stream: Stream) -> Self {
        match stream {
            Stream::Stdin => Self::Stdin,
            Stream::Data => Self::Data,
            Stream::Stdout => Self::Stdout,
            Stream::Stderr => Self::Stderr,
        }
    }
}

impl fmt::Display for RecordType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::BeginRequest => "BEGIN_REQUEST",
            Self::AbortRequest => "ABORT_REQUEST",
            Self::EndRequest => "END_REQUEST",
            Self::Params => "PARAMS",
            Self::Stdin => "STDIN",
            Self::Stdout => "STDOUT",
            Self::Stderr => "STDERR",
            Self::Data => "DATA",
            Self::GetValues => "GET_VALUES",
            Self::GetValuesResult => "GET_VALUES_RESULT",
            Self::UnknownType => "UNKNOWN_TYPE",
            Self::Other(number) => return f.pad(&format!("type {number}")),
        })
    }
}
