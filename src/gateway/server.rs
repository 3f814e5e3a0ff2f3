//! The gateway's process: starting, accepting and exiting.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;
use std::{process, thread};

use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::Uid;
use socket2::Socket;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;

use super::downstream::connection;
use super::downstream::service::{Backend, Service};
use super::phase::Phase;
use super::sites::Sites;
use super::{Upstream, deadline, fastcgi, tls};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::{BoxError, Context};
use crate::ipc::{Activity, ChildKind};
use crate::logging::log_at;
use crate::process::Process;
use crate::settings::Address;
use crate::status::server::Source;
use crate::sys::{self, descriptor, poll, signal, title};

/// How long to wait after `accept` has failed.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);
/// A retiring gateway closes idle connections at most this long before the die timeout.
const DIE_TIMEOUT_MARGIN: Duration = Duration::from_secs(3);
/// Descriptors that the process needs whatever it serves.
const SPARE_DESCRIPTORS: usize = 64;

/// Serves HTTP on `listeners` until it is retired, and exits.
pub(crate) fn run(context: ChildContext, child_kind: ChildKind, listeners: Vec<OwnedFd>) -> ! {
    let context: &'static ChildContext = Box::leak(Box::new(context));
    let start = || -> Result<(), BoxError> {
        context.init(true)?;
        // A program may have restored the default, which would end us with the first client that disconnects.
        signal::set_noop_handler(Signal::SIGPIPE as i32).trying_to("set up signals")?;
        let runtime =
            Builder::new_current_thread().enable_io().enable_time().build_local(LocalOptions::default());
        let listeners = listeners.into_iter().map(Socket::from).collect();
        runtime.trying_to("start the runtime")?.block_on(serve(context, child_kind, listeners))
    };
    start().map_or_else(|error| context.fail(&error), |()| process::exit(0))
}

/// Returns only if it cannot start.
async fn serve(
    context: &'static ChildContext,
    child_kind: ChildKind,
    listeners: Vec<Socket>,
) -> Result<(), BoxError> {
    let (settings, shared) = (&context.settings, &context.shared);
    let (backend, plain) = match child_kind {
        ChildKind::Gateway { plain, .. } => {
            let private = shared.listeners.iter().find(|listener| listener.is_private());
            let address = private.ok_or("the pool has no socket for it")?.socket.local_addr()?;
            shared.scoreboard.set_gateway_uid(Process::current().generation(), Some(Uid::effective()));
            let sites = Box::new(Sites::new(settings)?);
            let pool = Upstream::pool(address, shared.scoreboard, settings);
            (Backend::Sites { sites, pool }, plain as usize)
        }
        _ if settings.status_listen.as_ref().is_some_and(Address::is_tls) => (Backend::Status, 0),
        _ => (Backend::Status, listeners.len()),
    };
    let tls = if plain < listeners.len() {
        // Workers have the same user, and could otherwise read this process's memory.
        prctl::set_dumpable(false).trying_to("protect the private key's memory")?;
        Some(tls::acceptor(settings, &context.credentials().trying_to("get the certificates")?)?)
    } else {
        None
    };
    let acceptors = listeners.iter().map(|listener| TcpListener::from_std(listener.try_clone()?.into()));
    let acceptors = acceptors.collect::<Result<Vec<_>, _>>().trying_to("watch a listener")?;
    let mask = signal::block_wake().trying_to("set up signals")?;
    let inherited = if let ChildKind::Gateway { inherited, .. } = child_kind { inherited } else { 0 };
    let owned = listeners.into_iter().enumerate().filter(|(index, _)| inherited >> index & 1 == 0);
    let owned: Vec<_> = owned.map(|(_, listener)| listener).collect();
    let watch = move || watch_manager(context, &owned, &mask);
    thread::Builder::new().spawn(watch).trying_to("start a thread")?;
    context.slot.set_activity(Activity::Idle);
    if !context.report_ready() {
        process::exit(0);
    }
    title::set_state(if matches!(backend, Backend::Status) { " (status)" } else { " (gateway)" });

    let capacity = capacity(context);
    let service = Rc::new(Service { context, backend });
    let permits = Arc::new(Semaphore::new(capacity as usize));
    let mut accept_tasks = JoinSet::new();
    for (index, listener) in acceptors.into_iter().enumerate() {
        let tls = if index < plain { None } else { tls.clone() };
        accept_tasks.spawn_local(accept_loop(listener, tls, service.clone(), permits.clone()));
    }
    let _ = Phase::watch().wait_for(|phase| phase.is_draining()).await;
    accept_tasks.shutdown().await;
    title::set_state(" (leaving)");
    let _ = permits.acquire_many(capacity).await;
    // The exit would abort their requests.
    deadline::timeout(settings.die_timeout / 2, fastcgi::wait_for_applications()).await;
    // The exit does not wait for the runtime's threads, which may be stuck in a name lookup.
    process::exit(0)
}

/// How many connections may be open. A third of the descriptors is left for what requests need.
fn capacity(context: &ChildContext) -> u32 {
    let wanted = match context.settings.http_max_connections {
        0 => 1 << 24,
        limit => limit,
    };
    if context.settings.open_files.is_none() {
        descriptor::raise_limit(SPARE_DESCRIPTORS.saturating_add((wanted as usize).saturating_mul(3)));
    }
    let room = descriptor::limit().saturating_sub(SPARE_DESCRIPTORS) / 3 * 2;
    wanted.min(room.clamp(4, 1 << 24) as u32)
}

/// Accepts the connections of one listener.
async fn accept_loop(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    service: Rc<Service>,
    permits: Arc<Semaphore>,
) {
    let (context, mut is_exhausted) = (service.context, false);
    loop {
        // A client that has been told that a reload is done must reach the new gateway.
        let accepted =
            poll_fn(|task| if context.must_exit() { Poll::Pending } else { listener.poll_accept(task) });
        match accepted.await {
            // A client that has reset its connection may have sent a whole request first.
            Ok((stream, remote)) if context.peers.refuses(remote.ip()).is_none() => {
                is_exhausted = false;
                let (tls, service, permits) = (tls.clone(), service.clone(), permits.clone());
                if permits.available_permits() == 0 {
                    Phase::AtCapacity.enter();
                }
                // The task has the connection, so that it is served even if this loop is ended.
                let (acquired, has_permit) = tokio::sync::oneshot::channel();
                tokio::task::spawn_local(async move {
                    let _permit = permits.acquire().await;
                    let _ = acquired.send(());
                    connection::serve(stream, remote, tls, service).await;
                });
                let _ = has_permit.await;
                Phase::Serving.enter();
            }
            Ok((_, remote)) => log_at!(Warn, "refused a connection from {}: it is not allowed", remote.ip()),
            // A stop has closed the listener.
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            Err(error) if sys::is_exhaustion(&error) => {
                if !std::mem::replace(&mut is_exhausted, true) {
                    log_at!(Warn, "cannot accept HTTP connections for now: {error}; raise open-files");
                }
                sleep(ACCEPT_RETRY_DELAY).await;
            }
            // The connection was reset while it was queued.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(_) => sleep(ACCEPT_RETRY_DELAY).await,
        }
    }
}

/// Changes the phase when the manager retires this gateway, or dies. `listeners` are those that the manager
/// has bound itself.
fn watch_manager(context: &ChildContext, listeners: &[Socket], mask: &SigSet) {
    let die_timeout = context.settings.die_timeout;
    let stopping = || Phase::Stopping { since: Instant::now(), max_wait: die_timeout / 2 };
    while !poll::wait_interruptible(context.lifeline(), MonoTime::NEVER, mask) {
        if context.must_exit() && context.shared.scoreboard.is_stopping() {
            stopping().enter();
        } else if context.must_exit() {
            let grace = die_timeout - DIE_TIMEOUT_MARGIN.min(die_timeout / 4);
            Phase::Retiring { close_at: deadline::after(Instant::now(), grace) }.enter();
        }
    }
    // The next manager needs the addresses, and nobody is left to enforce the die timeout.
    for listener in listeners {
        let _ = listener.shutdown(Shutdown::Read);
    }
    stopping().enter();
    thread::sleep(die_timeout);
    process::exit(1)
}
