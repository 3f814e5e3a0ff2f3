//! The subjects that are this program itself, started again with [`ROLE`] set.

use std::alloc::System;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::thread;
use std::time::Duration;

use bytes::BytesMut;
use fcgi_pm::{BoxError, ProcManager, Request};
use fcgi_pm_protocol::{ProtocolStatus, Stream, encode};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

pub(crate) const ROLE: &str = "FCGI_PM_BENCH_ROLE";

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;
static BLOCK: [u8; 64 * 1024] = [b'x'; 64 * 1024];

/// The same application as those in `benches/peers`, on the library.
pub(crate) fn library() -> Result<(), BoxError> {
    let mut worker = ProcManager::from_args().manage()?;
    let mut input = Vec::new();
    while let Some(mut request) = worker.accept()? {
        worker.pre_dispatch();
        if respond(&mut request, &mut input).is_ok() {
            request.finish()?;
        }
        worker.post_dispatch();
    }
    Ok(())
}

fn respond(request: &mut Request, input: &mut Vec<u8>) -> io::Result<()> {
    request.add_header("Content-Type", "text/plain")?;
    match request.query() {
        b"down" => return (0..16).try_for_each(|_| request.write_all(&BLOCK)),
        b"allocations" => {
            let stats = ALLOCATOR.stats();
            return write!(request, "{}", stats.allocations + stats.reallocations);
        }
        b"slow" => thread::sleep(Duration::from_millis(20)),
        // A body that is cut short is an error.
        b"up" => {
            input.resize(BLOCK.len(), 0);
            while request.read(input)? > 0 {}
        }
        _ => {}
    }
    request.write_all(b"hello\n")
}

fn router() -> axum::Router {
    axum::Router::new().route(
        "/",
        axum::routing::get(async |uri: axum::http::Uri| {
            if uri.query() == Some("slow") {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            "hello\n"
        }),
    )
}

pub(crate) fn axum_in_pool() -> Result<(), BoxError> {
    Ok(ProcManager::from_args().serve_async(async || Ok(router()))?)
}

/// The same router as `#[tokio::main]` and `axum::serve` run it, on the listener of descriptor 0.
pub(crate) fn axum_on_hyper() -> Result<(), BoxError> {
    let listener = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    listener.set_nonblocking(true)?;
    let serve = async { axum::serve(tokio::net::UnixListener::from_std(listener)?, router()).await };
    Ok(tokio::runtime::Runtime::new()?.block_on(serve)?)
}

/// The least that a responder can do: one read and one write for a request, on a blocking socket from
/// descriptor 0. The only byte that it looks at is the one that says whether to keep the connection.
pub(crate) fn floor() -> Result<(), BoxError> {
    const KEEP_CONN_OFFSET: usize = 10;
    let listener = UnixListener::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (mut input, mut output) = ([0; 8192], BytesMut::new());
    encode::stream(&mut output, 1, Stream::Stdout, b"Content-Type: text/plain\r\n\r\nhello\n");
    encode::end_stream(&mut output, 1, Stream::Stdout);
    encode::end_request(&mut output, 1, 0, ProtocolStatus::RequestComplete);
    loop {
        let (mut connection, _) = listener.accept()?;
        while connection.read(&mut input).is_ok_and(|count| count > KEEP_CONN_OFFSET)
            && connection.write_all(&output).is_ok()
            && input[KEEP_CONN_OFFSET] == 1
        {}
    }
}
