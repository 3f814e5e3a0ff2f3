//! Lines on their way to one log, and the thread that writes them.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use log::Level;

use super::sink::Destination;
use crate::logging::log_at;
use crate::sync::lock;

/// Other processes' lines wait at their sockets while this many bytes are queued.
const SHARED_LIMIT: usize = 1 << 20;
/// The manager cannot wait, so its lines have room beyond that, and are then dropped.
const LIMIT: usize = 2 << 20;

/// A bounded queue of lines. Any thread may `push`, and one thread runs `write_to`.
#[derive(Debug, Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    items: VecDeque<Item>,
    /// The bytes that are queued or being written.
    bytes: usize,
    lost: u64,
}

#[derive(Debug)]
enum Item {
    Line(Level, String),
    Reopen,
}

impl Queue {
    /// Queues a line, or drops it if the queue is full. It never waits.
    pub(super) fn push(&self, level: Level, line: String) {
        let mut state = lock(&self.state);
        if state.bytes + line.len() > LIMIT {
            state.lost += 1;
            return;
        }
        state.bytes += line.len();
        state.items.push_back(Item::Line(level, line));
        self.changed.notify_all();
    }

    pub(super) fn wait_for_room(&self) {
        drop(self.changed.wait_while(lock(&self.state), |state| state.bytes > SHARED_LIMIT));
    }

    pub(super) fn reopen(&self) {
        let mut state = lock(&self.state);
        if !matches!(state.items.back(), Some(Item::Reopen)) {
            state.items.push_back(Item::Reopen);
            self.changed.notify_all();
        }
    }

    /// Waits until everything is written, for at most `limit`.
    pub(super) fn flush(&self, limit: Duration) {
        drop(self.changed.wait_timeout_while(lock(&self.state), limit, |state| state.bytes > 0));
    }

    /// Writes to `sink` for ever.
    pub(super) fn write_to(&self, mut sink: impl Destination) {
        let mut failure = None;
        loop {
            let waited = self.changed.wait_while(lock(&self.state), |state| state.items.is_empty());
            let item = waited.unwrap_or_else(PoisonError::into_inner).items.pop_front();
            let Some(Item::Line(level, line)) = item else {
                if let Err(error) = sink.reopen() {
                    log_at!(Error, "cannot reopen {sink}: {error}");
                }
                continue;
            };
            let written = sink.write(level, &line);
            let mut state = lock(&self.state);
            state.bytes -= line.len();
            self.changed.notify_all();
            match written {
                Err(error) => {
                    state.lost += 1;
                    drop(state);
                    if failure.is_none() {
                        log_at!(
                            Error,
                            "cannot write {sink}: {error}; lines are dropped until it is writable again"
                        );
                    }
                    failure = Some(error);
                }
                Ok(()) if state.lost > 0 && state.bytes < SHARED_LIMIT => {
                    let lost = std::mem::take(&mut state.lost);
                    drop(state);
                    let cause = failure.take().map_or("it was blocked".into(), |error| error.to_string());
                    log_at!(Warn, "{lost} lines were lost from {sink}: {cause}");
                }
                Ok(()) => {}
            }
        }
    }
}
