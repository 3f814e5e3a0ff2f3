//! The application of `probe.rs` as an asynchronous service, written without a framework.

use std::convert::Infallible;
use std::pin::Pin;
use std::process;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use fcgi_pm::ProcManager;
use fcgi_pm::web::Incoming;
use http::header::{CONTENT_TYPE, HeaderValue};
use http::{Request, Response};
use http_body::{Body, Frame};

static BLOCK: [u8; 64 * 1024] = [b'x'; 64 * 1024];

fn main() -> Result<(), fcgi_pm::Error> {
    ProcManager::from_args().serve_async(async || Ok(Probe))
}

async fn respond(request: Request<Incoming>) -> Content {
    let (head, body) = request.into_parts();
    let query = head.uri.query().unwrap_or_default();
    let number = |name| query.strip_prefix(name).and_then(|digits: &str| digits.parse::<usize>().ok());
    match (query, number("bytes="), number("sleep=")) {
        ("pid", ..) => Content::Text(format!("{}\n", process::id()).into()),
        ("echo", ..) => Content::Echo(body),
        ("crash", ..) => process::abort(),
        (_, Some(count), _) => Content::Blocks(count),
        (_, _, milliseconds) => {
            if let Some(milliseconds) = milliseconds {
                tokio::time::sleep(Duration::from_millis(milliseconds as u64)).await;
            }
            Content::Text("hello\n".into())
        }
    }
}

#[derive(Clone)]
struct Probe;

impl tower_service::Service<Request<Incoming>> for Probe {
    type Response = Response<Content>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> Self::Future {
        Box::pin(async {
            let mut response = Response::new(respond(request).await);
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
            Ok(response)
        })
    }
}

/// What is still to be sent of a response's body.
enum Content {
    Text(Bytes),
    Blocks(usize),
    Echo(Incoming),
}

impl Body for Content {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let chunk = match self.get_mut() {
            Self::Echo(body) => return Pin::new(body).poll_frame(context),
            Self::Text(text) => std::mem::take(text),
            Self::Blocks(left) => {
                let size = BLOCK.len().min(*left);
                *left -= size;
                Bytes::from_static(&BLOCK[..size])
            }
        };
        Poll::Ready((!chunk.is_empty()).then(|| Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Text(text) => text.is_empty(),
            Self::Blocks(left) => *left == 0,
            Self::Echo(body) => body.is_end_stream(),
        }
    }
}
