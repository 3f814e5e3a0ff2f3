//! A plain function as the handler.

use std::io::{self, BufRead, Read};
use std::mem;
use std::sync::{Arc, Mutex};

use super::body::{Body, Source};
use super::response::Outgoing;
use super::{CHUNK_SIZE, request};
use crate::builder::ProcManager;
use crate::error::{BoxError, Error};
use crate::sync::lock;
use crate::sys;
use crate::worker::Request;

/// # Web code
impl ProcManager {
    /// Starts the pool with a function from `http::Request` to `http::Response` as its handler, and
    /// returns in each worker that is done. It requires the feature `http-handler`, and no async runtime.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/a?b", "You asked for /a?b");
    /// fcgi_pm::ProcManager::new().serve_http(|request| {
    ///     Ok(http::Response::new(format!("You asked for {}\n", request.uri())))
    /// })?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// An `Err` or a panic, in the function or in its response's body, is logged and becomes a 500, or
    /// resets the connection if the response had begun. See [`web`](crate::web) for what a request holds.
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve).
    pub fn serve_http<B: Into<Body>>(
        self,
        handler: impl Fn(http::Request<Body>) -> Result<http::Response<B>, BoxError> + Send + Sync,
    ) -> Result<(), Error> {
        self.serve(|request| call(request, &handler))
    }
}

pub(crate) fn call<B: Into<Body>>(
    request: &mut Request,
    handler: impl FnOnce(http::Request<Body>) -> Result<http::Response<B>, BoxError>,
) -> Result<(), BoxError> {
    let Some(head) = request::admit(request) else { return Ok(()) };
    let guard = RequestGuard::new(request);
    let response = handler(head.map(|()| Body::from_reader(RequestReader(guard.shared.clone()))))?;
    respond(&guard.shared, response.map(Into::into))
}

/// The response's body may be reading the request's, so the lock is never held across a read.
fn respond(request: &Mutex<Request>, response: http::Response<Body>) -> Result<(), BoxError> {
    let (head, Body(source)) = response.into_parts();
    match source {
        Source::Whole(mut bytes) => {
            let (bytes, request) = (bytes.fill_buf()?, &mut lock(request));
            Outgoing::begin(request, &head, Some(bytes.len() as u64))?.send(request, bytes, true)?;
        }
        Source::Stream(mut reader) => {
            let mut outgoing = Outgoing::begin(&mut lock(request), &head, None)?;
            let mut buffer = vec![0; CHUNK_SIZE];
            while !outgoing.is_complete() {
                match sys::retry(|| reader.read(&mut buffer))? {
                    0 => break,
                    count => outgoing.send(&mut lock(request), &buffer[..count], false)?,
                }
            }
        }
    }
    Ok(())
}

/// Shares a request with a [`Body`], which has no lifetime. The drop takes it back, and a body that outlives
/// it is left with a detached request that cannot reach the connection.
struct RequestGuard<'a> {
    original: &'a mut Request,
    shared: Arc<Mutex<Request>>,
}

impl<'a> RequestGuard<'a> {
    fn new(original: &'a mut Request) -> Self {
        let detached = original.detached();
        Self { shared: Arc::new(Mutex::new(mem::replace(original, detached))), original }
    }
}

impl Drop for RequestGuard<'_> {
    fn drop(&mut self) {
        mem::swap(self.original, &mut lock(&self.shared));
    }
}

struct RequestReader(Arc<Mutex<Request>>);

impl Read for RequestReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        lock(&self.0).read(buffer)
    }
}
