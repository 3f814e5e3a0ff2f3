//! The shedder: a process beside the workers that refuses what has waited for the queue timeout. It runs none
//! of the application, so it is free when every worker is stuck.
//!
//! The manager marks on the scoreboard what waits, and wakes the shedder when some of that is overdue.

use std::sync::Arc;
use std::time::Duration;

use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::error::Context;
use crate::ipc::{Activity, ParkedState, SlotState};
use crate::sys::{poll, signal, title};
use crate::worker::connection::Connection;
use crate::worker::{WorkerContext, WorkerHooks};

/// A peer that does not read must not delay the refusals of others.
const WRITE_TIMEOUT: Duration = Duration::from_millis(50);

/// Sheds until it is retired, and exits.
pub(crate) fn run(mut context: ChildContext) -> ! {
    Arc::make_mut(&mut context.settings).write_timeout = WRITE_TIMEOUT;
    let context = Arc::new(WorkerContext::new(context, WorkerHooks::default()));
    let mask = context.init(true).and_then(|()| signal::block_wake().trying_to("set up signals"));
    let mask = mask.unwrap_or_else(|error| context.fail(&error));
    title::set_state(" (shedder)");
    context.slot.set_activity(Activity::Idle);
    let mut connection = Connection::new(context.clone());
    while !context.must_exit() {
        shed_overdue(&context, &mut connection);
        if poll::wait_interruptible(&context.shared.lifeline, MonoTime::NEVER, &mask) {
            break;
        }
    }
    // The application's exit handlers are for its workers.
    crate::sys::process::exit_fork()
}

fn shed_overdue(context: &WorkerContext, connection: &mut Connection) {
    let scoreboard = context.shared.scoreboard;
    let is_overdue =
        |state: &ParkedState| state.queued_at + context.settings.queue_timeout <= MonoTime::now();
    for slot in scoreboard.connection_slots() {
        if let (id, SlotState::Waiting(awaiting)) = slot.read()
            && is_overdue(&slot.parked_state(awaiting))
        {
            connection.resume_if(id, is_overdue);
            refuse_all(context, connection);
        }
    }
    for index in 0..context.shared.listeners.len() {
        let queue = scoreboard.accept_queue(index);
        while queue.has_overdue() {
            let number = queue.accepted();
            connection.accept(index);
            refuse_all(context, connection);
            if queue.accepted() == number {
                break;
            }
        }
    }
    if let Ok(mut fd_cache) = context.process.fd_cache.try_lock() {
        fd_cache.sweep();
    }
}

/// Goes on until the connection is parked or closed.
fn refuse_all(context: &WorkerContext, connection: &mut Connection) {
    while connection.client.is_some() {
        connection.queued_at = connection.queued_at.min(MonoTime::now() - context.settings.queue_timeout);
        connection.read_request();
    }
}
