//! Properties of the gateway's reading of a request's head, for the fuzz targets.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::LazyLock;

use hyper::header::{HOST, HeaderMap, HeaderName, HeaderValue};
use hyper::{Request, Version};

use super::{forwarded, validate};
use crate::gateway::Client;
use crate::gateway::fastcgi::params::{self, Script};
use crate::gateway::sites::fuzzing::proxied_headers;
use crate::settings::{Network, Settings, Value};

static TRUSTED: LazyLock<Vec<Network>> =
    LazyLock::new(|| Value::from_texts(&["10.0.0.0/8".into()]).expect("a network is refused"));

/// A client cannot choose its own address, a host that is not plain, or a param other than its headers' own.
pub fn request_head(method: &[u8], uri: &[u8], headers: &[(&[u8], &[u8])]) {
    for version in [Version::HTTP_10, Version::HTTP_11] {
        let request = Request::builder().method(method).uri(uri).version(version).body(());
        let Ok((mut head, ())) = request.map(Request::into_parts) else { return };
        head.headers.extend(headers.iter().filter_map(|(name, value)| {
            Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value).ok()?))
        }));
        check_forwarded(&head.headers);
        if validate::validate(&mut head, &Settings::default()).is_err() {
            continue;
        }
        let hosts: Vec<_> = head.headers.get_all(HOST).iter().flat_map(HeaderValue::as_bytes).collect();
        assert!(head.uri.path().starts_with('/') && head.headers.get_all(HOST).iter().count() <= 1);
        assert!(hosts.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte)));
        assert!(!hosts.is_empty() || version == Version::HTTP_10);

        let client = client_at([203, 0, 113, 7]);
        let (params, mut names) = (params::of(&head, 3, &client, Script::default()), HashSet::new());
        for (name, value) in params.iter() {
            assert!(names.insert(name), "{} is sent twice", name.escape_ascii());
            assert!(name.iter().all(|&byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_')));
            assert!(!value.iter().any(|byte| b"\0\r\n".contains(byte)));
            match name {
                b"REMOTE_ADDR" => assert_eq!(value, b"203.0.113.7"),
                b"CONTENT_LENGTH" => assert_eq!(value, b"3"),
                b"HTTP_PROXY" | b"HTTPS" | b"REMOTE_USER" => panic!("the client set {}", name.escape_ascii()),
                _ => {}
            }
        }
        proxied_headers(head.headers, &client);
    }
}

fn client_at(address: [u8; 4]) -> Client {
    Client { remote: (address, 0).into(), local: SocketAddr::from(([192, 0, 2, 1], 80)), is_tls: false }
}

fn check_forwarded(headers: &HeaderMap) {
    let (stranger, proxy) = (client_at([203, 0, 113, 7]), client_at([10, 0, 0, 1]));
    let direct = forwarded::client(stranger, headers, &TRUSTED);
    assert_eq!((direct.remote, direct.is_tls), (stranger.remote, false));
    assert_eq!(forwarded::client(proxy, headers, &TRUSTED).local, proxy.local);

    // A proxy adds a line of its own, or appends to the client's.
    let sent = headers.get("x-forwarded-for").map_or(&[][..], HeaderValue::as_bytes);
    for line in [&b"203.0.113.7"[..], &[sent, b", 203.0.113.7, 10.0.0.2"].concat()] {
        let mut headers = headers.clone();
        headers.append("x-forwarded-for", HeaderValue::from_bytes(line).expect("a list is refused"));
        assert_eq!(forwarded::client(proxy, &headers, &TRUSTED).remote, stranger.remote);
    }
}
