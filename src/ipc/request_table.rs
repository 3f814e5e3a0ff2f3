//! The requests that one asynchronous worker has in flight.
//!
//! Such a worker has one slot on the scoreboard, for its counters. Its requests are in memory of their own,
//! which it shares with the manager alone, so the scoreboard does not grow with `concurrency`. The worker
//! reuses entries before it takes new ones, and the pages of the rest are never touched.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{LABEL_WORDS, load_label};
use crate::clock::MonoTime;
use crate::settings::MAX_ASYNC_REQUESTS;
use crate::sys::shared_memory::Mapping;

/// The first word of the table says how many entries have ever been used.
const USED: usize = 0;

/// This field is 0 in a free entry.
const STARTED: usize = 0;
const KILL_AT: usize = 1;
const IS_LOGGED_AS_SLOW: usize = 2;
const LABEL_LENGTH: usize = 3;
const LABEL: usize = 4;
const ENTRY_WORDS: usize = LABEL + LABEL_WORDS;

/// The worker calls [`create`](Self::create), and the manager [`open`](Self::open)s the file.
#[derive(Debug)]
pub(crate) struct RequestTable(Mapping);

/// A request in flight.
pub(crate) struct Entry<'a>(&'a [AtomicU64; ENTRY_WORDS]);

impl RequestTable {
    pub(crate) fn open(file: &File) -> io::Result<Self> {
        Mapping::new(file).map(Self)
    }

    /// The requests in flight.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        let used = self.0.get(USED).map_or(0, |used| used.load(SeqCst)).min(MAX_ASYNC_REQUESTS.into());
        let entries = self.entries().iter().take(used as usize).map(Entry);
        entries.filter(|entry| entry.started() != MonoTime::PAST)
    }

    fn entries(&self) -> &[[AtomicU64; ENTRY_WORDS]] {
        self.0.get(USED + 1..).unwrap_or_default().as_chunks().0
    }
}

#[cfg(feature = "tower")]
impl RequestTable {
    pub(crate) fn create(concurrency: u32) -> io::Result<(Self, File)> {
        let words = 1 + concurrency as usize * ENTRY_WORDS;
        let file = crate::sys::shared_memory::create("fcgi-pm requests", words)?;
        Ok((Self::open(&file)?, file))
    }

    /// Fills the free entry `index`. The manager kills the worker if the request is still there at `kill_at`.
    pub(crate) fn insert(&self, index: usize, started: MonoTime, kill_at: MonoTime, label: &[u8]) {
        let entry = &self.entries()[index];
        super::store_label(&entry[LABEL_LENGTH], &entry[LABEL..], label);
        entry[KILL_AT].store(kill_at.0, Relaxed);
        entry[IS_LOGGED_AS_SLOW].store(0, Relaxed);
        if self.0[USED].load(Relaxed) <= index as u64 {
            self.0[USED].store(index as u64 + 1, SeqCst);
        }
        entry[STARTED].store(started.0, SeqCst);
    }

    pub(crate) fn remove(&self, index: usize) {
        self.entries()[index][STARTED].store(MonoTime::PAST.0, SeqCst);
    }
}

impl Entry<'_> {
    pub(crate) fn started(&self) -> MonoTime {
        MonoTime(self.0[STARTED].load(SeqCst))
    }

    pub(crate) fn kill_at(&self) -> MonoTime {
        MonoTime(self.0[KILL_AT].load(SeqCst))
    }

    /// The request's method and URI.
    pub(crate) fn label(&self) -> String {
        load_label(&self.0[LABEL_LENGTH], &self.0[LABEL..])
    }

    /// Returns true the first time that it is called for a request.
    pub(crate) fn mark_slow(&self) -> bool {
        self.0[IS_LOGGED_AS_SLOW].swap(1, Relaxed) == 0
    }
}
