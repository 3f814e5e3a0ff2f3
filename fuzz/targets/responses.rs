//! A CGI response, as the worker, the gateway, the readiness probe and `fcgi-pm request` read it.
#![no_main]

use fcgi_pm_fuzz::{Input, halves};

use self::request::judge;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let input = Input::new(data);
    let pieces = input.pieces();
    let statuses = fcgi_pm::fuzzing::statuses(&pieces);
    assert!(statuses.windows(2).all(|pair| pair[0] == pair[1]), "the readers differ: {statuses:?}");

    let verdict = judge(&[&input.bytes]);
    assert_eq!(verdict, judge(&pieces));
    if let Some(is_success) = verdict {
        assert!(statuses.iter().all(|&status| (status < 400) == is_success), "{statuses:?}");
    }

    let (name, value) = halves(&input.bytes, b':');
    fcgi_pm::fuzzing::added_header(name, value);
});

/// The command is no library, so its files are compiled here.
#[allow(dead_code)]
#[path = "../../src/bin/fcgi-pm/request"]
mod request {
    mod response;
    mod syntax;
    mod trace;

    /// The failures that a response can cause. The command's own file would bring in its sockets.
    mod failure {
        pub(super) enum Failure {
            Local(String),
            Broken(String),
            Status(String),
        }
    }

    use self::failure::Failure;
    use self::response::{Response, Show};

    /// Whether the status is one of success, if the response is whole and valid.
    pub(super) fn judge(pieces: &[&[u8]]) -> Option<bool> {
        let mut response = Response::new(Box::new(std::io::sink()), Show::Both, b"GET");
        match pieces.iter().try_for_each(|it| response.take(it).map(drop)).and_then(|()| response.finish()) {
            Ok(()) => Some(true),
            Err(
                ref failure @ (Failure::Local(ref text)
                | Failure::Broken(ref text)
                | Failure::Status(ref text)),
            ) => {
                assert!(!text.contains(char::is_control), "{text:?} is not fit for a terminal");
                matches!(failure, Failure::Status(_)).then_some(false)
            }
        }
    }
}
