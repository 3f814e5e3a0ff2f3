//! What one connection may ask of the application.

/// The bounds on a [`Connection`](super::Connection), which collects at most `max_requests` times
/// `max_params` bytes of unfinished params and buffers nothing else.
///
/// ```
/// use bytes::BytesMut;
/// use fcgi_pm_protocol::server::{Connection, Event, Limits, Refusal};
/// use fcgi_pm_protocol::{Role, encode};
///
/// let (mut input, mut replies) = (BytesMut::new(), BytesMut::new());
/// encode::begin_request(&mut input, 1, Role::Responder, false);
/// encode::params(&mut input, 1, [("HTTP_COOKIE", [b'x'; 200])])?;
///
/// let event = Connection::new(Limits::new().max_params(100)).next_event(&mut input, &mut replies)?;
/// assert!(matches!(event, Some(Event::Refused { reason: Refusal::ParamsTooLarge { .. }, .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub struct Limits {
    pub(super) max_params: usize,
    pub(super) max_requests: usize,
    pub(super) max_connections: usize,
}

impl Limits {
    /// The default limits.
    pub const fn new() -> Self {
        Self { max_params: 1 << 20, max_requests: 16, max_connections: 1 }
    }

    /// Sets the most bytes of encoded params that one request may have. The default is 1 MiB.
    pub const fn max_params(mut self, bytes: usize) -> Self {
        self.max_params = bytes;
        self
    }

    /// Sets how many requests may be active on one connection. The default is 16.
    ///
    /// `FCGI_MPXS_CONNS` is advertised as 0 whatever this is, so a web server that asks spreads
    /// its requests over connections. One that interleaves them anyway is served.
    pub const fn max_requests(mut self, count: usize) -> Self {
        self.max_requests = count;
        self
    }

    /// Sets the number advertised as `FCGI_MAX_CONNS` and `FCGI_MAX_REQS`. It is not enforced.
    /// The default is 1.
    pub const fn max_connections(mut self, count: usize) -> Self {
        self.max_connections = count;
        self
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new()
    }
}
