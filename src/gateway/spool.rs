//! Holding bodies for slow clients: in memory at first, and then in a temporary file.

use std::fs::File;
use std::future::poll_fn;
use std::os::unix::fs::FileExt;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{env, io};

use bytes::{Buf, Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::sync::Notify;

use super::{Body, phase};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sync::lock;

/// The most that one spool holds in memory, and reads back at a time.
const CHUNK_SIZE: usize = 64 * 1024;
/// The most that all spools hold in memory.
const MEMORY_LIMIT: u64 = 64 << 20;

static MEMORY_USED: AtomicU64 = AtomicU64::new(0);
static DISK_USED: AtomicU64 = AtomicU64::new(0);

/// Takes `amount` of a budget, if that stays within `limit`.
fn charge(budget: &AtomicU64, amount: usize, limit: u64) -> bool {
    let add = |used: u64| Some(used + amount as u64).filter(|&sum| sum <= limit);
    budget.fetch_update(Relaxed, Relaxed, add).is_ok()
}

/// A queue of bytes. What is in memory comes before what is in the file.
pub(crate) struct Spool {
    memory: BytesMut,
    ring: Option<RingFile>,
    /// The most that the file may grow to.
    file_limit: u64,
    /// The file does not grow once all spools together have this much on disk.
    disk_limit: u64,
}

/// A file that grows while it may, and then reuses what has been read.
struct RingFile {
    file: File,
    size: u64,
    start: u64,
    length: u64,
}

impl Spool {
    fn new(file_limit: u64, disk_limit: u64) -> Self {
        Self { memory: BytesMut::new(), ring: None, file_limit, disk_limit }
    }

    pub(crate) fn len(&self) -> u64 {
        self.memory.len() as u64 + self.ring.as_ref().map_or(0, |ring| ring.length)
    }

    /// Takes from `data` what fits in memory.
    fn write_memory(&mut self, data: &mut Bytes) {
        let count = data.len().min(CHUNK_SIZE.saturating_sub(self.memory.len()));
        if self.len() == self.memory.len() as u64 && charge(&MEMORY_USED, count, MEMORY_LIMIT) {
            self.memory.extend_from_slice(&data.split_to(count));
        }
    }

    /// Takes from `data` what fits in the file.
    fn write_file(&mut self, data: &mut Bytes) -> io::Result<()> {
        if data.is_empty() || self.file_limit == 0 {
            return Ok(());
        }
        let ring = match &mut self.ring {
            Some(ring) => ring,
            None => self.ring.insert(RingFile { file: tempfile::tempfile()?, size: 0, start: 0, length: 0 }),
        };
        while !data.is_empty() {
            let growth = (data.len() as u64).min(self.file_limit - ring.size);
            if ring.start + ring.length == ring.size && charge(&DISK_USED, growth as usize, self.disk_limit) {
                ring.size += growth;
            }
            if ring.length == ring.size {
                break;
            }
            let at = (ring.start + ring.length) % ring.size;
            let count = (data.len() as u64).min(ring.size - ring.length).min(ring.size - at);
            ring.file.write_all_at(&data[..count as usize], at)?;
            ring.length += count;
            data.advance(count as usize);
        }
        Ok(())
    }

    /// The next bytes, if there are any.
    pub(super) fn take(&mut self) -> io::Result<Option<Bytes>> {
        if !self.memory.is_empty() {
            MEMORY_USED.fetch_sub(self.memory.len() as u64, Relaxed);
            return Ok(Some(std::mem::take(&mut self.memory).freeze()));
        }
        let Some(ring) = self.ring.as_mut().filter(|ring| ring.length > 0) else { return Ok(None) };
        let count = ring.length.min(ring.size - ring.start).min(CHUNK_SIZE as u64);
        let mut bytes = vec![0; count as usize];
        ring.file.read_exact_at(&mut bytes, ring.start)?;
        ring.length -= count;
        ring.start = if ring.length == 0 { 0 } else { (ring.start + count) % ring.size };
        Ok(Some(bytes.into()))
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        MEMORY_USED.fetch_sub(self.memory.len() as u64, Relaxed);
        DISK_USED.fetch_sub(self.ring.as_ref().map_or(0, |ring| ring.size), Relaxed);
    }
}

impl HttpBody for Spool {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(self.take().map(|bytes| bytes.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.len() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.len())
    }
}

/// Reads a whole upload, however slowly it comes, or gives the status that refuses it.
pub(crate) async fn read_upload(
    body: &mut Option<Incoming>,
    settings: &Settings,
) -> Result<Spool, StatusCode> {
    let limit = settings.max_body.limit().min(settings.http_max_spool.0.max(CHUNK_SIZE as u64));
    let mut spool = Spool::new(limit, settings.http_max_spool.0);
    let Some(body) = body else { return Ok(spool) };
    // This check precedes the first read, which is what sends `100 Continue`.
    if body.size_hint().lower() > limit {
        return Err(StatusCode::PAYLOAD_TOO_LARGE);
    }
    while !body.is_end_stream() {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            () = Box::pin(phase::stalled(settings.read_timeout)) => return Err(StatusCode::REQUEST_TIMEOUT),
        };
        let frame = match frame {
            Some(Ok(frame)) => frame,
            // An HTTP/2 client may reset its stream after it has sent all that it announced.
            Some(Err(_)) if body.size_hint().exact() != Some(0) => return Err(StatusCode::BAD_REQUEST),
            _ => break,
        };
        // CGI has no place for trailers.
        let Ok(mut data) = frame.into_data() else { continue };
        if spool.len() + data.len() as u64 > limit {
            return Err(StatusCode::PAYLOAD_TOO_LARGE);
        }
        spool.write_memory(&mut data);
        if let Err(error) = spool.write_file(&mut data) {
            log_at!(Error, "cannot buffer an upload in {}: {error}; set TMPDIR", env::temp_dir().display());
            return Err(StatusCode::INSUFFICIENT_STORAGE);
        }
        if !data.is_empty() {
            log_at!(Warn, "refused an upload: the gateway's temporary files have reached http-max-spool");
            return Err(StatusCode::SERVICE_UNAVAILABLE);
        }
    }
    Ok(spool)
}

/// A response on its way from a task that fills it to the client.
struct Pipe {
    state: Mutex<PipeState>,
    /// The reader has taken something, or has gone.
    taken: Notify,
}

struct PipeState {
    spool: Spool,
    /// The bytes that the spool had no room for. They come last.
    rest: Bytes,
    end: Option<io::Result<()>>,
    reader: Option<Waker>,
    is_abandoned: bool,
}

impl Pipe {
    fn update(&self, change: impl FnOnce(&mut PipeState)) {
        let mut state = lock(&self.state);
        change(&mut state);
        if let Some(reader) = state.reader.take() {
            reader.wake();
        }
    }
}

/// The writing end of a response body. Dropping it without [`finish`](Self::finish) aborts the response.
pub(super) struct BodyWriter(Arc<Pipe>);

struct BodyReader(Arc<Pipe>);

pub(super) fn pipe(settings: &Settings) -> (BodyWriter, Body) {
    // A response can wait for room and an upload cannot, so slow readers get half of it at most.
    let spool = Spool::new(settings.http_max_buffer.0, settings.http_max_spool.0 / 2);
    let state = PipeState { spool, rest: Bytes::new(), end: None, reader: None, is_abandoned: false };
    let pipe = Arc::new(Pipe { state: Mutex::new(state), taken: Notify::new() });
    (BodyWriter(pipe.clone()), BodyReader(pipe).boxed_unsync())
}

impl BodyWriter {
    /// Returns once all of `data` is in the spool or with the client, or the client has gone.
    pub(super) async fn send(&self, data: Bytes) {
        self.0.update(|state| {
            state.rest = data;
            state.spool.write_memory(&mut state.rest);
        });
        let is_done = || {
            let state = lock(&self.0.state);
            state.rest.is_empty() || state.is_abandoned
        };
        if !is_done() {
            // A client that keeps up never needs the file.
            tokio::task::yield_now().await;
        }
        while !is_done() {
            self.0.update(|PipeState { spool, rest, .. }| {
                spool.write_memory(rest);
                // If there can be no file, the application goes at the client's pace.
                if let Err(error) = spool.write_file(rest) {
                    log_at!(Debug, "cannot buffer a response in {}: {error}", env::temp_dir().display());
                }
            });
            if !is_done() {
                self.0.taken.notified().await;
            }
        }
    }

    /// Returns when nobody is left to read the body.
    pub(super) async fn abandoned(&self) {
        while !lock(&self.0.state).is_abandoned {
            self.0.taken.notified().await;
        }
    }

    pub(super) fn finish(self) {
        self.0.update(|state| state.end = Some(Ok(())));
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        self.0.update(|state| {
            state.end.get_or_insert_with(|| Err(io::Error::other("the response was cut short")));
        });
    }
}

impl HttpBody for BodyReader {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut state = lock(&self.0.state);
        let data = state.spool.take()?.unwrap_or_else(|| std::mem::take(&mut state.rest));
        if !data.is_empty() {
            self.0.taken.notify_one();
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        match &mut state.end {
            Some(end) => Poll::Ready(std::mem::replace(end, Ok(())).err().map(Err)),
            None => {
                state.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for BodyReader {
    fn drop(&mut self) {
        lock(&self.0.state).is_abandoned = true;
        self.0.taken.notify_one();
    }
}

/// Reads `body` as fast as it comes, so that its source need not wait for a slow client.
pub(crate) fn read_ahead(body: impl HttpBody<Data = Bytes> + 'static, settings: &Settings) -> Body {
    let (writer, reader) = pipe(settings);
    tokio::task::spawn_local(async move {
        let mut body = pin!(body);
        loop {
            let frame = tokio::select! {
                frame = poll_fn(|context| body.as_mut().poll_frame(context)) => frame,
                () = writer.abandoned() => return,
            };
            match frame {
                Some(Ok(frame)) => writer.send(frame.into_data().unwrap_or_default()).await,
                Some(Err(_)) => return,
                None => return writer.finish(),
            }
        }
    });
    reader
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_out_in_order_however_often_the_file_wraps() {
        let source: Bytes = (0..3_000_000u32).map(|number| (number % 251) as u8).collect();
        let (mut spool, mut left, mut out) = (Spool::new(200_001, u64::MAX), source.clone(), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        while out.len() < source.len() {
            let mut data = left.slice(..random.usize(..150_000).min(left.len()));
            let offered = data.len();
            spool.write_memory(&mut data);
            spool.write_file(&mut data).unwrap();
            left.advance(offered - data.len());
            assert!(spool.ring.as_ref().is_none_or(|ring| ring.file.metadata().unwrap().len() <= 200_001));
            for _ in 0..random.usize(..3) {
                out.extend(spool.take().unwrap().unwrap_or_default());
            }
        }
        assert!(out == source);
    }
}
