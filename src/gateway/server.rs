//! The gateway's process: starting, accepting, and leaving.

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
use socket2::{SockRef, Socket};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;

use super::downstream::connection;
use super::downstream::service::{Behind, Front};
use super::phase::Phase;
use super::sites::Sites;
use super::{Upstream, deadline, tls};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::{BoxError, Context};
use crate::ipc::message::ChildKind;
use crate::ipc::scoreboard::worker_slot::Activity;
use crate::logging::log_at;
use crate::process::Process;
use crate::settings::Address;
use crate::status::server::Source;
use crate::sys::{self, descriptor, poll, signal, title};

/// How long to stand back when a connection cannot be accepted.
const PAUSE: Duration = Duration::from_millis(50);
/// A retiring gateway gives up idle connections at most this long before the die timeout.
const MARGIN: Duration = Duration::from_secs(3);
/// Descriptors that the process needs whatever it serves.
const SPARE_DESCRIPTORS: usize = 64;

/// Serves HTTP on `listeners` until it is retired, and exits.
pub(crate) fn run(context: ChildContext, child_kind: ChildKind, listeners: Vec<OwnedFd>) -> ! {
    let context: &'static ChildContext = Box::leak(Box::new(context));
    let start = || -> Result<(), BoxError> {
        context.init(true)?;
        // A program may have restored the default, which would end us with the first client that leaves.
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
    let (behind, plain) = match child_kind {
        ChildKind::Gateway { plain, .. } => {
            let private = shared.listeners.iter().find(|listener| listener.is_private());
            let address = private.ok_or("the pool has no socket for it")?.socket.local_addr()?;
            shared.scoreboard.set_gateway_uid(Process::current().generation(), Some(Uid::effective()));
            let sites = Box::new(Sites::new(settings)?);
            (
                Behind::Sites { sites, pool: Upstream::pool(address, shared.scoreboard, settings) },
                plain as usize,
            )
        }
        _ if settings.status_listen.as_ref().is_some_and(Address::is_tls) => (Behind::Status, 0),
        _ => (Behind::Status, listeners.len()),
    };
    let tls = if plain < listeners.len() {
        // Workers have the same user, and could otherwise read this process's memory.
        prctl::set_dumpable(false).trying_to("shield the private key")?;
        Some(tls::acceptor(settings, &context.credentials().trying_to("get the certificates")?)?)
    } else {
        None
    };
    let doors = listeners.iter().map(|listener| TcpListener::from_std(listener.try_clone()?.into()));
    let doors = doors.collect::<Result<Vec<_>, _>>().trying_to("watch a listener")?;
    let mask = signal::block_wake().trying_to("set up signals")?;
    let inherited = if let ChildKind::Gateway { inherited, .. } = child_kind { inherited } else { 0 };
    let own = listeners.into_iter().enumerate().filter(|(index, _)| inherited >> index & 1 == 0);
    let own: Vec<_> = own.map(|(_, listener)| listener).collect();
    thread::Builder::new().spawn(move || watch(context, &own, &mask)).trying_to("start a thread")?;
    context.slot.set_activity(Activity::Idle);
    if !context.report_ready() {
        process::exit(0);
    }
    title::set_state(if matches!(behind, Behind::Status) { " (status)" } else { " (gateway)" });

    let capacity = capacity(context);
    let (front, places) = (Rc::new(Front { context, behind }), Arc::new(Semaphore::new(capacity as usize)));
    let mut porters = JoinSet::new();
    for (index, door) in doors.into_iter().enumerate() {
        let tls = if index < plain { None } else { tls.clone() };
        porters.spawn_local(admit(door, tls, front.clone(), places.clone()));
    }
    let _ = Phase::watch().wait_for(|phase| phase.is_leaving()).await;
    porters.shutdown().await;
    title::set_state(" (leaving)");
    let _ = places.acquire_many(capacity).await;
    // Without waiting for the runtime's threads, which may be stuck in a name lookup.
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
async fn admit(door: TcpListener, tls: Option<TlsAcceptor>, front: Rc<Front>, places: Arc<Semaphore>) {
    let (context, mut is_short) = (front.context, false);
    loop {
        // Whoever has heard that a reload is done must reach the new gateway.
        let accepted =
            poll_fn(|task| if context.must_exit() { Poll::Pending } else { door.poll_accept(task) });
        match accepted.await {
            Ok((stream, remote)) if context.admits(&SockRef::from(&stream)) => {
                is_short = false;
                let (tls, front, places) = (tls.clone(), front.clone(), places.clone());
                if places.available_permits() == 0 {
                    Phase::Crowded.enter();
                }
                // The task has the connection, so that it is served even if this loop is ended.
                let (placed, has_place) = tokio::sync::oneshot::channel();
                tokio::task::spawn_local(async move {
                    let _place = places.acquire().await;
                    let _ = placed.send(());
                    connection::serve(stream, remote, tls, front).await;
                });
                let _ = has_place.await;
                Phase::Serving.enter();
            }
            Ok((_, remote)) => log_at!(Warn, "refused a connection from {}: it is not allowed", remote.ip()),
            // A stop has closed the listener.
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            Err(error) if sys::is_exhaustion(&error) => {
                if !std::mem::replace(&mut is_short, true) {
                    log_at!(Warn, "cannot accept HTTP connections for now: {error}; raise open-files");
                }
                sleep(PAUSE).await;
            }
            // It was reset while it was queued.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(_) => sleep(PAUSE).await,
        }
    }
}

/// Turns the manager's word, or its death, into a change of phase. `listeners` are those that the
/// manager has bound itself.
fn watch(context: &ChildContext, listeners: &[Socket], mask: &SigSet) {
    let die_timeout = context.settings.die_timeout;
    let stopping = || Phase::Stopping { since: Instant::now(), max_wait: die_timeout / 2 };
    while !poll::wait_interruptible(context.lifeline(), MonoTime::NEVER, mask) {
        if context.must_exit() && context.shared.scoreboard.is_stopping() {
            stopping().enter();
        } else if context.must_exit() {
            let patience = die_timeout - MARGIN.min(die_timeout / 4);
            Phase::Retiring { give_up: deadline::after(Instant::now(), patience) }.enter();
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
