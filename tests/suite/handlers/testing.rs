//! The `testing` module gives what a worker gives.

use std::convert::Infallible;
use std::io::{self, Read, Write};
use std::time::Duration;

use axum::Router;
use axum::routing::{get, post};
use fcgi_pm::testing::TestRequest;
use fcgi_pm::web::Body;
use fcgi_pm::{BoxError, Process, Request, Role};

use crate::support::noise;

fn echo(request: &mut Request) -> Result<(), BoxError> {
    let method = request.method().to_owned();
    request.add_header("X-Method", method)?;
    let mut block = [0; 4096];
    while let count @ 1.. = request.read(&mut block)? {
        request.write_all(&block[..count])?;
    }
    Ok(())
}

#[test]
fn a_handler_sees_what_the_test_has_built() {
    let request = TestRequest::new("PUT", "/a%20b?c=d").header("Cookie", "1").header("cookie", "2");
    let request = request.header("Host", "example.org").header("Content-Type", "a/b").param("HTTPS", "on");
    let response = request.body("abc").run(|request| {
        assert_eq!((request.method(), request.path_str(), request.query()), ("PUT", "/a%20b", &b"c=d"[..]));
        assert!(request.header_values("Cookie").eq([b"1", b"2"]));
        assert!(request.header_values("Host").eq([b"example.org"]));
        let params = ["CONTENT_TYPE", "CONTENT_LENGTH", "HTTPS", "PATH_INFO"];
        assert_eq!(
            params.map(|name| request.param(name).unwrap()),
            ["a/b", "3", "on", "/a b"].map(str::as_bytes)
        );
        request.log_to_server("seen")?;
        request.add_header("Set-Cookie", "a")?;
        request.add_header("Set-Cookie", "b")?;
        Ok(request.set_status(201)?)
    });
    assert!(response.status() == 201 && response.is_complete(), "{response:?}");
    assert!(response.headers().eq([("Set-Cookie", "a"), ("Set-Cookie", "b")]));
    assert_eq!(response.server_log(), "seen\n");
}

#[test]
fn a_path_is_text_whatever_its_bytes() {
    let request = TestRequest::get("/").param("REQUEST_URI", b"/caf\xc3\xa9/\xff?x");
    let without_uri = TestRequest::get("/a%20b").param("REQUEST_URI", "");
    for (request, path) in [(request, "/café/%FF"), (without_uri, "/a%20b")] {
        let response = request.run(|request| match request.path_str() {
            found if found == path => Ok(request.set_status(204)?),
            found => Err(found.into()),
        });
        assert_eq!(response.status(), 204, "{response:?}");
    }
}

#[test]
fn large_bodies_pass_in_many_tests_at_once() {
    std::thread::scope(|scope| {
        for size in [0, 1, 65_536, 300_000, 1_000_000, 3_000_000] {
            scope.spawn(move || {
                assert!(TestRequest::post("/").body(noise(size)).run(echo).body() == noise(size))
            });
        }
    });
    // No pool has been started in this process.
    Process::request_stop();
    assert!(!Process::current().stop_pending());
}

#[test]
fn the_rules_for_responses_hold() {
    let head = TestRequest::new("HEAD", "/").body("abc").run(echo);
    assert_eq!((head.header("x-method"), head.body()), (Some("HEAD"), &b""[..]));
    let raw = TestRequest::get("/").run(|request| Ok(request.write_all(b"Location: /a\n\n")?));
    assert_eq!(raw.status(), 302);

    let failed = TestRequest::get("/").run(|request| echo(request).and(Err("no luck".into())));
    assert_eq!((failed.status(), failed.error().unwrap().to_string()), (500, "no luck".into()));
    assert_eq!(TestRequest::get("/").run(|_| panic!("no luck")).status(), 500);
    assert_eq!(
        TestRequest::get("/").run(|request| Ok(request.add_header("Content-Length", "3")?)).status(),
        500
    );
    let cut =
        TestRequest::post("/").body(noise(100_000)).run(|request| echo(request).and(Err("late".into())));
    assert_eq!((cut.status(), cut.is_complete()), (200, false));
}

#[test]
fn bad_input_is_refused_as_in_a_worker() {
    assert_eq!(TestRequest::post("/").body("abc").header("Content-Length", "4").run(echo).status(), 400);
    let huge = TestRequest::post("/").body(noise(1_000_000)).param("CONTENT_LENGTH", "99999999999");
    assert_eq!(huge.run(echo).status(), 413);
    assert_eq!(TestRequest::get("/").header("Cookie", vec![b'c'; 2 << 20]).run(echo).status(), 431);
}

#[test]
fn every_role_can_be_tested() {
    assert_eq!(TestRequest::get("/").role(Role::Authorizer).run(|_| Ok(())).status(), 403);
    let filtered = TestRequest::get("/").role(Role::Filter).data("file").run(|request| {
        let text = io::read_to_string(request.data())?;
        request.set_status(200)?;
        Ok(request.write_all(text.to_uppercase().as_bytes())?)
    });
    assert_eq!(filtered.text(), "FILE");
}

#[test]
fn a_function_on_http_types_can_be_tested() {
    let response = TestRequest::get("/a?b").run_http(|request| {
        Ok(http::Response::new(Body::from(bytes::Bytes::from(request.uri().to_string()))))
    });
    assert_eq!((&*response.text(), response.header("content-length")), ("/a?b", Some("4")));
    let endless = TestRequest::get("/").disconnect_after(5);
    let response = endless.run_http(|_| Ok(http::Response::new(Body::from_reader(io::repeat(b'x')))));
    assert_eq!((&*response.text(), response.is_complete()), ("xxxxx", false));
}

#[tokio::test]
async fn a_router_can_be_tested() {
    let stream = async || {
        let chunks = futures_util::stream::unfold(0, async |count| {
            tokio::time::sleep(Duration::from_secs(3600) * count).await;
            Some((Ok::<_, Infallible>("tick"), count + 1))
        });
        axum::body::Body::from_stream(chunks)
    };
    let router = Router::new().route("/echo", post(async |body: axum::body::Body| body));
    let router = router.route("/stream", get(stream));
    let echoed = TestRequest::post("/echo").body(noise(3_000_000)).run_async(router.clone()).await;
    assert!(echoed.body() == noise(3_000_000), "{echoed:?}");
    assert_eq!(TestRequest::get("/echo").run_async(router.clone()).await.status(), 405);
    assert_eq!(TestRequest::get("/stream").disconnect_after(4).run_async(router).await.text(), "tick");
}
