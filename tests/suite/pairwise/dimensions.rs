//! The features that are tested in pairs. A feature joins by adding one value here.

use super::checks;
use super::client::Transport;
use super::setup::Setup;
use crate::support::NOBODY;

/// One choice in a dimension.
pub(super) struct Value {
    /// It is unique among all dimensions.
    pub(super) name: &'static str,
    /// Adds the feature's flags, and whatever it changes in what the tests expect.
    pub(super) apply: fn(&mut Setup),
    /// The names of values that do not go with this one, each with the message that refuses the pair.
    pub(super) refuses: &'static [(&'static str, &'static str)],
}

const fn value(name: &'static str, apply: fn(&mut Setup)) -> Value {
    Value { name, apply, refuses: &[] }
}

impl Value {
    const fn refusing(self, refuses: &'static [(&'static str, &'static str)]) -> Self {
        Self { refuses, ..self }
    }
}

const CANNOT_FORK: &str = "fork-per-request: a worker with several threads cannot fork";
const ASYNC_CANNOT_FORK: &str = "fork-per-request: an asynchronous worker cannot fork";
const ONE_THREAD: &str = "threads: this program runs its own request loop, on one thread";
const NOT_SHARED: &str = "fork-per-request: it cannot be used with --shared or PHP-FPM";
const NO_FORK: &[(&str, &str)] = &[("fork", NOT_SHARED), ("threads and fork", NOT_SHARED)];

/// A row takes one value from each dimension, and applies them in this order.
pub(super) const DIMENSIONS: &[&[Value]] = &[
    // What runs.
    &[
        value("library", |setup| setup.library("serve")).refusing(&[("threads and fork", CANNOT_FORK)]),
        value("explicit loop", |setup| setup.library("manage"))
            .refusing(&[("threads", ONE_THREAD), ("threads and fork", CANNOT_FORK)]),
        value("tower", |setup| setup.library("tower")).refusing(&[("threads and fork", CANNOT_FORK)]),
        value("async", |setup| {
            setup.library("async");
            setup.flags(&["--concurrency", "3"]);
            (setup.concurrency, setup.timeout_status) = (Some(3), Some(504));
        })
        .refusing(&[("fork", ASYNC_CANNOT_FORK), ("threads and fork", ASYNC_CANNOT_FORK)]),
        // The program's own log lines would pass for the manager's.
        value("run", |setup| setup.program(&["run", "--env=RUST_LOG=error"], &["serve", "--processes=0"])),
        value("cgi", |setup| setup.program(&["cgi", "--inherit-env"], &["cgi"])),
        value("shared", |setup| setup.shared(&["run", "--shared"], &["--", &setup.beside_fixture("app.pl")]))
            .refusing(NO_FORK),
        value("php", |setup| {
            setup.shared(&["php", "--env=TEST_DIR=@DIR@", "--document-root", &setup.beside_fixture("")], &[])
        })
        .refusing(NO_FORK),
    ],
    // Dispatch.
    &[
        value("plain", |_| {}),
        value("threads", threads),
        value("fork", fork),
        value("threads and fork", |setup| {
            threads(setup);
            fork(setup);
        }),
    ],
    // The way in.
    &[
        value("Unix", |setup| setup.listen(Transport::Unix, "app.sock")),
        value("TCP", |setup| setup.listen(Transport::Tcp, "127.0.0.1:0")),
        value("keep-alive", |setup| {
            setup.listen(Transport::Unix, "app.sock");
            setup.keep_alive = true;
        }),
        value("gateway", |setup| {
            setup.listen(Transport::Http, "http://127.0.0.1:0");
            setup.keep_alive = true;
        }),
        value("trusted proxy", |setup| {
            setup.listen(Transport::Http, "http://127.0.0.1:0");
            setup.flags(&["--trusted-proxy", "127.0.0.1"]);
            setup.after_stop.push(checks::the_access_log_names_the_forwarded_client);
        }),
    ],
    // The remaining dimensions are what runs beside the workers.
    &[
        value("no status address", |_| {}),
        value("FastCGI status", |setup| setup.status_listen(Transport::Unix, "status.sock")),
        value("HTTP status", |setup| setup.status_listen(Transport::Http, "http://127.0.0.1:0")),
    ],
    &[
        value("no task", |_| {}),
        value("task", |setup| {
            setup.flags(&["--task", "100ms id -u >> task-runs"]);
            setup.writable_files.push("task-runs");
            setup.before_stop.push(checks::the_task_runs);
        }),
    ],
    &[
        value("no user", |_| {}),
        value("user", |setup| {
            setup.flags(&["--user", &NOBODY.to_string()]);
            (setup.uid, setup.needs_root) = (NOBODY, true);
            setup.before_stop.push(checks::all_but_the_manager_have_the_uid);
        }),
    ],
    &[value("no queue timeout", |_| {}), value("queue timeout", |setup| setup.queue_timeout = "10m")],
    &[value("no canary", |_| {}), value("canary", |setup| setup.flags(&["--canary", "300ms"]))],
    &[
        value("no access log", |_| {}),
        value("access log", |setup| {
            setup.flags(&["--access-log", "access.log"]);
            setup.after_stop.push(checks::the_access_log_has_each_request);
        }),
    ],
];

fn threads(setup: &mut Setup) {
    setup.flags(&["--threads", "2"]);
    setup.threads = 2;
}

fn fork(setup: &mut Setup) {
    setup.flags(&["--fork-per-request"]);
    // The worker outlives its fork, and responds in its place.
    setup.crash_status.get_or_insert(500);
}
