//! A file as a response: its type, validators and ranges.

pub(crate) mod listing;
pub(crate) mod lookup;
pub(crate) mod resolve;

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince, LastModified,
};
use hyper::body::{Frame, SizeHint};
use hyper::header::{ACCEPT_RANGES, CONTENT_RANGE, HeaderMap, HeaderValue, IF_RANGE, RANGE};
use hyper::{Method, Response, StatusCode};
use tokio::task::JoinHandle;

use super::blocking::FILES;
use super::rules::Rules;
use super::{StatusResponse, static_response};
use crate::gateway::Body;

/// How much is read at a time, and so held for each slow reader.
const MAX_CHUNK: u64 = 128 * 1024;
/// With many files being sent they share this much, down to `MIN_CHUNK` each. One HTTP/2 connection can
/// stall over a hundred of them.
const SHARED_BUDGET: u64 = 32 << 20;
const MIN_CHUNK: u64 = 8 * 1024;
/// A request for more ranges gets the whole file.
const RANGE_LIMIT: usize = 64;

/// How many files are being sent.
static SENDING: AtomicU64 = AtomicU64::new(0);

/// The media type of a file of this name, with the charset if it is text.
pub(super) fn media_type(name: &Path, rules: &Rules<'_>) -> String {
    let extension = name.extension().and_then(OsStr::to_str).unwrap_or_default().to_ascii_lowercase();
    let own = rules.entries(|table| &table.types).find(|pair| pair.0.0 == extension);
    let known = own.and_then(|pair| pair.1.to_str().ok()).or(mime_guess::from_ext(&extension).first_raw());
    let content_type = known.unwrap_or("application/octet-stream");
    let charset = rules.get(|table| &table.charset).map_or("utf-8", |charset| &charset.0);
    // XML names its own encoding, which a charset here would overrule.
    let is_text = (content_type.starts_with("text/") || content_type.ends_with("/javascript"))
        && content_type != "text/xml";
    if is_text && !content_type.contains(';') && !charset.is_empty() {
        format!("{content_type}; charset={charset}")
    } else {
        content_type.into()
    }
}

/// The time of the last change, within what an HTTP date can say.
pub(super) fn modified(metadata: &Metadata) -> SystemTime {
    metadata.modified().unwrap_or(UNIX_EPOCH).min(SystemTime::now()).max(UNIX_EPOCH)
}

/// The response to a GET or HEAD with these `headers`.
pub(super) fn respond(
    method: &Method,
    headers: &HeaderMap,
    (file, metadata): (File, Metadata),
    content_type: &str,
) -> Result<Response<Body>, StatusResponse> {
    let (size, time) = (metadata.len(), modified(&metadata));
    let tag = format!("\"{:x}.{:x}-{size:x}\"", metadata.mtime(), metadata.mtime_nsec());
    let tag: ETag = tag.parse().or(Err(StatusCode::INTERNAL_SERVER_ERROR))?;
    let is_expected = match headers.typed_get::<IfMatch>() {
        Some(condition) => condition.precondition_passes(&tag),
        None => headers.typed_get::<IfUnmodifiedSince>().is_none_or(|it| it.precondition_passes(time)),
    };
    if !is_expected {
        return Err(StatusCode::PRECONDITION_FAILED.into());
    }
    let is_modified = match headers.typed_get::<IfNoneMatch>() {
        Some(condition) => condition.precondition_passes(&tag),
        None => headers.typed_get::<IfModifiedSince>().is_none_or(|it| it.is_modified(time)),
    };
    // A date must be the very one: after a rollback, the file is older than the client's part.
    let is_same = |it: IfRange| it == IfRange::date(time) || !it.is_modified(Some(&tag), None);
    let may_resume = !headers.contains_key(IF_RANGE) || headers.typed_get().is_some_and(is_same);
    let wanted = if may_resume && method == Method::GET { headers.get(RANGE) } else { None };
    let mut response = match wanted.and_then(|header| ranges(header, size)) {
        _ if !is_modified => {
            let mut response = Response::new(Body::default());
            *response.status_mut() = StatusCode::NOT_MODIFIED;
            response
        }
        Some(ranges) => partial(file, size, &ranges, content_type)?,
        None => whole(StatusCode::OK, file, size, content_type),
    };
    response.headers_mut().typed_insert(tag);
    response.headers_mut().typed_insert(LastModified::from(time));
    response.headers_mut().insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    Ok(response)
}

pub(super) fn whole(status: StatusCode, file: File, size: u64, content_type: &str) -> Response<Body> {
    static_response(status, content_type, FileBody::new(file, vec![Part::File(0..size)]))
}

/// The ranges that lie in a file of `size` bytes, or `None` if the header is to be ignored.
fn ranges(header: &HeaderValue, size: u64) -> Option<Vec<Range<u64>>> {
    use http_range_header::{EndPosition, StartPosition};
    let requested = http_range_header::parse_range_header(header.to_str().ok()?).ok()?.ranges;
    let mut ranges = Vec::new();
    for range in &requested {
        ranges.push(match (range.start, range.end) {
            (StartPosition::FromLast(count), _) => size.saturating_sub(count)..size,
            (StartPosition::Index(first), EndPosition::LastByte) => first..size,
            (StartPosition::Index(first), EndPosition::Index(last)) if last < first => return None,
            (StartPosition::Index(first), EndPosition::Index(last)) => {
                first..last.saturating_add(1).min(size)
            }
        });
    }
    ranges.retain(|range| !range.is_empty());
    // Overlapping ranges must not multiply the file.
    let total = ranges.iter().fold(0, |total: u64, range| total.saturating_add(range.end - range.start));
    (requested.len() <= RANGE_LIMIT && total <= size && size > 0).then_some(ranges)
}

fn partial(
    file: File,
    size: u64,
    ranges: &[Range<u64>],
    content_type: &str,
) -> Result<Response<Body>, StatusResponse> {
    let describe = |range: &Range<u64>| format!("bytes {}-{}/{size}", range.start, range.end - 1);
    match ranges {
        [] => Err(StatusResponse::with(
            StatusCode::RANGE_NOT_SATISFIABLE,
            CONTENT_RANGE,
            format!("bytes */{size}"),
        )),
        [range] => {
            let body = FileBody::new(file, vec![Part::File(range.clone())]);
            let mut response = static_response(StatusCode::PARTIAL_CONTENT, content_type, body);
            response.headers_mut().extend(describe(range).parse().ok().map(|value| (CONTENT_RANGE, value)));
            Ok(response)
        }
        _ => {
            let boundary = format!("{:032x}", fastrand::u128(..));
            let mut parts = Vec::new();
            for range in ranges {
                let content_range = describe(range);
                let head = format!(
                    "\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: {content_range}\r\n\r\n"
                );
                parts.extend([Part::Text(head.into()), Part::File(range.clone())]);
            }
            parts.push(Part::Text(format!("\r\n--{boundary}--\r\n").into()));
            let content_type = format!("multipart/byteranges; boundary={boundary}");
            Ok(static_response(StatusCode::PARTIAL_CONTENT, &content_type, FileBody::new(file, parts)))
        }
    }
}

enum Part {
    Text(Bytes),
    File(Range<u64>),
}

/// A body that is read as the client takes it.
struct FileBody {
    file: Arc<File>,
    parts: VecDeque<Part>,
    reading: Option<JoinHandle<io::Result<Bytes>>>,
    left: u64,
}

impl FileBody {
    fn new(file: File, parts: Vec<Part>) -> Self {
        let length = |part: &Part| match part {
            Part::Text(text) => text.len() as u64,
            Part::File(range) => range.end - range.start,
        };
        SENDING.fetch_add(1, Relaxed);
        Self {
            file: Arc::new(file),
            left: parts.iter().map(length).sum(),
            parts: parts.into(),
            reading: None,
        }
    }

    fn poll_bytes(&mut self, context: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        loop {
            if let Some(reading) = &mut self.reading {
                let read = ready!(Pin::new(reading).poll(context));
                self.reading = None;
                return Poll::Ready(Some(read.map_err(io::Error::other).flatten()));
            }
            match self.parts.pop_front() {
                None => return Poll::Ready(None),
                Some(Part::Text(text)) => return Poll::Ready(Some(Ok(text))),
                Some(Part::File(range)) => {
                    let chunk = (SHARED_BUDGET / SENDING.load(Relaxed).max(1)).clamp(MIN_CHUNK, MAX_CHUNK);
                    let end = range.end.min(range.start + chunk);
                    if end < range.end {
                        self.parts.push_front(Part::File(end..range.end));
                    }
                    self.reading = Some(tokio::spawn(read(self.file.clone(), range.start..end)));
                }
            }
        }
    }
}

impl Drop for FileBody {
    fn drop(&mut self) {
        SENDING.fetch_sub(1, Relaxed);
    }
}

/// Fails if the file has shrunk, which cuts the response short as it should.
async fn read(file: Arc<File>, range: Range<u64>) -> io::Result<Bytes> {
    let job = move || {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
    };
    FILES.run(job).await.or(Err(io::ErrorKind::TimedOut))?
}

impl hyper::body::Body for FileBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_bytes(context).map_ok(|bytes| {
            self.left -= bytes.len() as u64;
            Frame::data(bytes)
        })
    }

    fn is_end_stream(&self) -> bool {
        self.left == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;

    use super::*;

    #[tokio::test]
    async fn each_file_holds_less_while_many_are_being_sent() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(4 * MAX_CHUNK).unwrap();
        let open = || FileBody::new(file.try_clone().unwrap(), vec![Part::File(0..4 * MAX_CHUNK)]);
        let mut body = open();
        let mut next = async || body.frame().await.unwrap().unwrap().into_data().unwrap().len() as u64;
        let others: Vec<_> = (1..2 * SHARED_BUDGET / MAX_CHUNK).map(|_| open()).collect();
        assert_eq!(next().await, MAX_CHUNK / 2);
        drop(others);
        assert_eq!(next().await, MAX_CHUNK);
    }
}
