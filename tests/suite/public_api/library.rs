//! The items of `fcgi_pm`. If a line here does not compile, a released program does not either:
//! mend the crate, not the line. For a new item, add a line in the forms of `notation.rs`.
#![allow(dead_code, irrefutable_let_patterns, clippy::unnecessary_literal_unwrap)]

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::str::FromStr;
use std::time::Duration;

use fcgi_pm::testing::{TestRequest, TestResponse};
use fcgi_pm::*;

use super::notation::{Shared, Value};

type Outcome = Result<(), BoxError>;

const _: fn(BoxError) -> Box<dyn std::error::Error + Send + Sync> = |it| it;
const _: fn(Params, Role) -> (fcgi_pm_protocol::Params, fcgi_pm_protocol::Role) = |a, b| (a, b);

types! {
    ProcManager: Debug, Default, Send;
    Worker: Debug, Send;
    Request: Debug, Read, Write, Send;
    Process: Value, Copy, Hash;
    ProcessRole: Value, Copy, Hash, Display;
    Peer: Value, Copy, Hash;
    WorkerDeath: Value;
    Address: Value, Hash, Display, FromStr<Err = AddressError>;
    LogFormat: Value, Copy, Default, Hash;
    OnHup: Value, Copy, Default, Hash;
    Control: Shared, Clone;
    Status: Shared, Clone, Display;
    Flags: Shared, Clone, Default, clap::Args, From<RunFlags>, From<CgiFlags>;
    RunFlags: Shared, Clone, Default, clap::Args;
    CgiFlags: Shared, Clone, Default, clap::Args;
    ServeFlags: Shared, Clone, Default, clap::Args;

    DispatchGuard: Debug, Send;
    testing::TestRequest: Shared, Clone;
    testing::TestResponse: Shared;

    Error: Shared, std::error::Error;
    AddressError: Value, std::error::Error;
    ControlError: Shared, std::error::Error;
    HeaderError: Value, Copy, std::error::Error, Into<io::Error>;

    #[cfg(feature = "http-handler")]
    web::Body: Debug, Read, Send, From<()>, From<String>, From<&'static str>, From<Vec<u8>>, From<&'static [u8]>;
    #[cfg(feature = "http-handler")]
    web::Body: From<bytes::Bytes>, From<Cow<'static, str>>, From<&'static [u8; 1]>;
    #[cfg(feature = "tower")]
    web::Incoming: Shared, http_body::Body<Data = bytes::Bytes, Error = io::Error>;
}

// Starting a pool.
functions! {
    fn ProcManager::new() -> ProcManager;
    fn ProcManager::from_args() -> ProcManager;
    fn ProcManager::flags(it: ProcManager, flags: impl Into<Flags>) -> ProcManager;
    fn ProcManager::check(it: ProcManager) -> Result<String, Error>;
    fn ProcManager::manage(it: ProcManager) -> Result<Worker, Error>;
    fn ProcManager::serve(it: ProcManager, handler: impl Fn(&mut Request) -> Outcome + Send + Sync)
        -> Result<(), Error>;
    fn ProcManager::run_program(it: ProcManager) -> Result<(), Error>;
    fn ProcManager::run_cgi(it: ProcManager) -> Result<(), Error>;
    fn ProcManager::serve_sites(it: ProcManager, flags: ServeFlags) -> Result<(), Error>;
    fn pm_manage(manager: ProcManager) -> Result<(), Error>;
    fn pm_pre_dispatch();
    fn pm_post_dispatch();
    fn pm_dispatch() -> DispatchGuard;
    fn ProcManager::version(it: ProcManager, version: impl Into<String>) -> ProcManager;
    fn ProcManager::init_logger(it: ProcManager) -> ProcManager;
}

#[cfg(feature = "http-handler")]
functions! {
    fn ProcManager::serve_http(
        it: ProcManager,
        handler: impl Fn(http::Request<web::Body>) -> Result<http::Response<web::Body>, BoxError> + Send + Sync,
    ) -> Result<(), Error>;
    fn TestRequest::run_http(
        it: TestRequest,
        handler: impl FnOnce(http::Request<web::Body>) -> Result<http::Response<web::Body>, BoxError>,
    ) -> TestResponse;
    fn web::Body::from_reader(reader: impl Read + Send + 'static) -> web::Body;
}

#[cfg(feature = "http-handler")]
fn any_body<B: Into<web::Body>>(it: ProcManager, response: fn() -> http::Response<B>) -> Result<(), Error> {
    it.serve_http(|_| Ok(response()))
}

#[cfg(feature = "tower")]
fn any_service<S, B>(it: ProcManager, make: impl AsyncFn() -> Result<S, BoxError> + Sync) -> Result<(), Error>
where
    S: tower_service::Service<http::Request<web::Incoming>, Response = http::Response<B>>,
    S::Error: Into<BoxError>,
    B: http_body::Body<Error: Into<BoxError>>,
{
    ProcManager::serve_tower(it, make)
}

#[cfg(feature = "tower")]
async fn any_async_service<S, B>(it: ProcManager, make: impl AsyncFnOnce() -> Result<S, BoxError>, service: S)
where
    S: tower_service::Service<http::Request<web::Incoming>, Response = http::Response<B>>,
    S: Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let _: Result<(), Error> = ProcManager::serve_async(it, make);
    let _: TestResponse = TestRequest::run_async(TestRequest::get("/"), service).await;
    let _: Box<dyn Future<Output = ()> + Send> = Box::new(Process::wait_for_stop(Process::current()));
}

const _: fn(Error) -> bool = |it| matches!(it, Error::Runtime { .. });

fn any_parser<T: clap::Parser>(it: &ProcManager) -> T {
    ProcManager::parse_args(it)
}

fn any_address<Kind>(
    it: ProcManager,
    value: impl ToAddress<Kind>,
    socket: SocketAddr,
    address: Address,
) -> ProcManager {
    it.listen(value).listen(9000).listen(socket).listen(address).status_listen(9001)
}

// Unit tests.
functions! {
    fn TestRequest::new(method: &str, uri: &str) -> TestRequest;
    fn TestRequest::get(uri: &str) -> TestRequest;
    fn TestRequest::post(uri: &str) -> TestRequest;
    fn TestRequest::header(it: TestRequest, name: &str, value: impl AsRef<[u8]>) -> TestRequest;
    fn TestRequest::param(it: TestRequest, name: &str, value: impl AsRef<[u8]>) -> TestRequest;
    fn TestRequest::body(it: TestRequest, body: impl AsRef<[u8]>) -> TestRequest;
    fn TestRequest::data(it: TestRequest, data: impl AsRef<[u8]>) -> TestRequest;
    fn TestRequest::role(it: TestRequest, role: Role) -> TestRequest;
    fn TestRequest::disconnect_after(it: TestRequest, bytes: usize) -> TestRequest;
    fn TestRequest::run(it: TestRequest, handler: impl FnOnce(&mut Request) -> Outcome) -> TestResponse;
    fn TestResponse::status(it: &TestResponse) -> u16;
    fn TestResponse::header<'a>(it: &'a TestResponse, name: &str) -> Option<&'a str>;
    fn TestResponse::headers(it: &TestResponse) -> impl Iterator<Item = (&str, &str)>;
    fn TestResponse::body(it: &TestResponse) -> &[u8];
    fn TestResponse::text(it: &TestResponse) -> Cow<'_, str>;
    fn TestResponse::server_log(it: &TestResponse) -> Cow<'_, str>;
    fn TestResponse::is_complete(it: &TestResponse) -> bool;
    fn TestResponse::error(it: &TestResponse) -> Option<&(dyn std::error::Error + Send + Sync + 'static)>;
}

// Hooks.
functions! {
    fn ProcManager::managing_init(it: ProcManager, hook: impl FnOnce(Process) -> Outcome + Send + 'static) -> ProcManager;
    fn ProcManager::preload(it: ProcManager, hook: impl FnOnce(Process) -> Outcome + Send + 'static) -> ProcManager;
    fn ProcManager::handling_init(it: ProcManager, hook: impl FnOnce(Process) -> Outcome + Send + 'static) -> ProcManager;
    fn ProcManager::thread_init(it: ProcManager, hook: impl Fn(u32) -> Outcome + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::before_fork(it: ProcManager, hook: impl Fn(Process) + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::after_fork(it: ProcManager, hook: impl Fn(Process) + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::pre_dispatch(it: ProcManager, hook: impl Fn(Process) + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::post_dispatch(it: ProcManager, hook: impl Fn(Process) + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::on_connection(it: ProcManager, hook: impl Fn(Peer) + Send + Sync + 'static) -> ProcManager;
    fn ProcManager::on_worker_exit(it: ProcManager, hook: impl FnOnce(Process) + Send + 'static) -> ProcManager;
    fn ProcManager::on_worker_died(it: ProcManager, hook: impl FnMut(&WorkerDeath) + Send + 'static) -> ProcManager;
    fn ProcManager::periodic(
        it: ProcManager,
        name: impl Into<String>,
        period: Duration,
        job: impl FnOnce(Process) -> Outcome + Send + 'static,
    ) -> ProcManager;
    fn ProcManager::no_signals(it: ProcManager, value: bool) -> ProcManager;
}

// Settings.
functions! {
    fn ProcManager::listen(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::backlog(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::socket_mode(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::socket_owner(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::allow(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::processes(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::max_processes(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::idle_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::threads(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::concurrency(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::fork_per_request(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::start_delay(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::start_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::task(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::max_tasks(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::pid_file(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::die_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::stop_delay(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::on_hup(it: ProcManager, value: OnHup) -> ProcManager;
    fn ProcManager::exit_with_parent(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::daemon(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::user(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::group(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::chdir(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::chroot(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::umask(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::open_files(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::max_requests(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::max_memory(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::max_age(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::request_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::read_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::write_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::keepalive_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::max_params(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::max_body(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::max_connections(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::document_root(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::tls_certificate(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::tls_key(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::http_max_header(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::http_header_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::http_keepalive_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::http_max_requests(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::http_max_connections(it: ProcManager, value: u32) -> ProcManager;
    fn ProcManager::http_max_buffer(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::http_max_spool(it: ProcManager, value: u64) -> ProcManager;
    fn ProcManager::follow_links(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::sendfile_root(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::trusted_proxy(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::config(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::title(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::control(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::status_listen(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::log_file(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::log_format(it: ProcManager, value: LogFormat) -> ProcManager;
    fn ProcManager::access_log(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::queue_timeout(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::canary(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::slow_after(it: ProcManager, value: Duration) -> ProcManager;
    fn ProcManager::program(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::env(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::clear_env(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::stop_signal(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::ready_path(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::direct(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::shared(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::php_fpm(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::fpm_config(it: ProcManager, value: impl Into<PathBuf>) -> ProcManager;
    fn ProcManager::pool(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::restart_from_disk(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::ignore_client_abort(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::root(it: ProcManager, value: impl AsRef<OsStr>) -> ProcManager;
    fn ProcManager::forward_stderr(it: ProcManager, value: bool) -> ProcManager;
    fn ProcManager::inherit_env(it: ProcManager, value: bool) -> ProcManager;
}

// In a worker.
functions! {
    fn Worker::accept(it: &mut Worker) -> Result<Option<Request>, Error>;
    fn Worker::pre_dispatch(it: &mut Worker);
    fn Worker::post_dispatch(it: &mut Worker);
    fn Worker::process(it: &Worker) -> Process;

    fn Request::role(it: &Request) -> Role;
    fn Request::params(it: &Request) -> &Params;
    fn Request::param(it: &Request, name: impl AsRef<[u8]>) -> Option<&[u8]>;
    fn Request::method(it: &Request) -> &str;
    fn Request::path(it: &Request) -> Cow<'_, [u8]>;
    fn Request::path_str(it: &Request) -> &str;
    fn Request::query(it: &Request) -> &[u8];
    fn Request::header<'a>(it: &'a Request, name: &str) -> Option<&'a [u8]>;
    fn Request::header_values<'a>(it: &'a Request, name: &'a str) -> impl Iterator<Item = &'a [u8]>;
    fn Request::data(it: &mut Request) -> impl Read;
    fn Request::set_status(it: &mut Request, status: u16) -> Result<(), HeaderError>;
    fn Request::add_header(it: &mut Request, name: &str, value: impl AsRef<[u8]>) -> Result<(), HeaderError>;
    fn Request::log_to_server(it: &mut Request, message: impl Display) -> io::Result<()>;
    fn Request::client_gone(it: &mut Request) -> bool;
    fn Request::finish(it: &mut Request) -> Result<(), Error>;
    fn Request::fail(it: &mut Request, status: u16);

    fn Process::current() -> Process;
    fn Process::role(it: &Process) -> ProcessRole;
    fn Process::number(it: &Process) -> u32;
    fn Process::generation(it: &Process) -> u32;
    fn Process::stop_pending(it: &Process) -> bool;
    fn Process::request_stop();
    fn Process::is_reload() -> bool;
    fn Peer::address(it: &Peer) -> Option<SocketAddr>;
}

// From outside a pool.
functions! {
    fn Address::connect(it: &Address, timeout: Duration) -> io::Result<OwnedFd>;
    fn Address::is_web(it: &Address) -> bool;
    fn Control::new(path: impl Into<PathBuf>) -> Control;
    fn Control::from_config(path: impl AsRef<Path>) -> Result<Control, Error>;
    fn Control::timeout(it: Control, timeout: Duration) -> Control;
    fn Control::reload(it: &Control) -> Result<String, ControlError>;
    fn Control::stop(it: &Control) -> Result<String, ControlError>;
    fn Control::scale(it: &Control, workers: u32) -> Result<String, ControlError>;
    fn Control::status(it: &Control) -> Result<Status, ControlError>;
    fn Status::to_json(it: &Status) -> String;
    fn Error::exit_code(it: &Error) -> u8;
}

readable! {
    WorkerDeath { pid: u32, number: u32, generation: u32, status: ExitStatus, retired: bool }

    Error::Setting { key: String, reason: String }
    Error::Config { path: PathBuf, line: Option<usize>, reason: String }
    Error::Threads { count: usize }
    Error::Listen { address: String, source: io::Error }
    Error::PidFile { path: PathBuf, source: io::Error }
    Error::Log { target: String, source: io::Error }
    Error::Confine { action: String, source: io::Error }
    Error::Hook { name: &'static str, source: BoxError }
    Error::System { action: &'static str, source: io::Error }

    ControlError::Unreachable { path: PathBuf, source: io::Error }
    ControlError::NoAnswer { path: PathBuf, source: io::Error }
    ControlError::Failed { reason: String }
}

buildable! {
    Error::AlreadyManaged {}

    HeaderError::InvalidName {}
    HeaderError::InvalidValue {}
    HeaderError::InvalidStatus {}
    HeaderError::TooLarge {}
    HeaderError::TooLate {}
    HeaderError::Malformed {}

    LogFormat::Text {}
    LogFormat::Json {}
    OnHup::Stop {}
    OnHup::Reload {}

    ProcessRole::Manager {}
    ProcessRole::Template {}
    ProcessRole::Worker {}
    ProcessRole::Task {}
}
