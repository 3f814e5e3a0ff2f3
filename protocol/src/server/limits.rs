//! What one connection may ask of the application.

/// The bounds on a [`Connection`](super::Connection), which collects at most `max_requests` times
/// `max_params` bytes of unfinished params and buffers nothing else.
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
