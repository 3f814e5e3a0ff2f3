//! What is done to the pool.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fmt, iter, thread};

use fcgi_pm::Control;
use nix::sys::signal::Signal;

use crate::gauge::{Comparison, Gauge};
use crate::goes_on;
use crate::support::pool::Pool;
use crate::support::{TIMEOUT, processes, wait_until};

pub(crate) const CONFIG: &str = "pool.toml";
pub(crate) const CALM: &str = "processes = 3";
const STORM: &str = "processes = 3\nmax-requests = 50";
const WORKERS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Template,
    Gateway,
    Worker,
}

impl Kind {
    fn of(pid: u32) -> Option<Self> {
        let title = processes::title(pid);
        // The gateway is this pool's only task.
        let kinds =
            [(": template ", Self::Template), (": task ", Self::Gateway), (": worker ", Self::Worker)];
        kinds.into_iter().find(|(text, _)| title.contains(text)).map(|(_, kind)| kind)
    }
}

pub(crate) struct Kill {
    pub(crate) kind: Kind,
    pub(crate) pid: u32,
    pub(crate) at: Instant,
}

pub(crate) struct Chaos<'a> {
    pool: &'a Pool,
    control: Control,
    random: fastrand::Rng,
    pub(crate) kills: Vec<Kill>,
}

impl<'a> Chaos<'a> {
    pub(crate) fn new(pool: &'a Pool, seed: u64) -> Self {
        let control = Control::new(pool.path("control.sock")).timeout(TIMEOUT);
        Self { pool, control, random: fastrand::Rng::with_seed(seed), kills: Vec::new() }
    }

    /// Deals blows until `end`, often before the pool has healed from the last.
    pub(crate) fn storm(&mut self, end: Instant) {
        self.reload_with(STORM);
        while goes_on(end) {
            // All drawn in every turn, so that the history does not depend on what processes there are.
            let (blow, pick, pause) = (self.random.u8(..20), self.random.u8(..), self.random.u64(..600));
            let members = self.members();
            let one = |kind| {
                let pids = members.iter().filter(move |member| member.0 == kind).map(|member| member.1);
                pids.cycle().nth(pick.into())
            };
            match blow {
                0..4 => self.pool.signal(Signal::SIGUSR2),
                // It fails if a blow before it has taken the template, which is no loss of a request.
                4..7 => drop(self.control.scale(u32::from(pick % 6) + 1)),
                7..9 => one(Kind::Worker).into_iter().for_each(|pid| processes::send(pid, Signal::SIGTERM)),
                9..15 => self.kill(one(Kind::Worker)),
                15..17 => self.kill(one(Kind::Template)),
                17..19 => self.kill(one(Kind::Gateway)),
                _ => self.kill(members.iter().map(|member| member.1)),
            }
            thread::sleep(Duration::from_millis(pause.saturating_sub(100)));
        }
    }

    /// Lets the processes live for `length`, and compares each with itself; the manager comes first.
    /// One worker's place changes hands all the while, so that the template has work too.
    pub(crate) fn calm(&self, length: Duration) -> Vec<Comparison> {
        let mut lasting = self.settle();
        lasting.pop();
        let named = lasting.iter().map(|(kind, pid)| (format!("{kind:?}").to_lowercase(), *pid));
        let mut gauges: Vec<_> =
            iter::once(("manager".into(), self.pool.pid())).chain(named).map(Gauge::new).collect();
        let end = Instant::now() + length;
        while goes_on(end) {
            gauges.iter_mut().for_each(Gauge::sample);
            let is_passing = |member: &(Kind, u32)| member.0 == Kind::Worker && !lasting.contains(member);
            // Only a worker that is serving: one that is stopped as it starts counts as a failed start.
            if let Some((_, pid)) = self.members().into_iter().find(is_passing)
                && !processes::title(pid).contains("(starting)")
            {
                processes::send(pid, Signal::SIGTERM);
            }
            thread::sleep(Duration::from_millis(250));
        }
        gauges.into_iter().filter_map(Gauge::compare).collect()
    }

    /// Starts a generation that is not recycled, and returns its processes once they are the only ones.
    pub(crate) fn settle(&self) -> Vec<(Kind, u32)> {
        self.reload_with(CALM);
        self.control.scale(WORKERS).unwrap();
        let expected = [&[Kind::Template, Kind::Gateway][..], &[Kind::Worker; WORKERS as usize]].concat();
        let mut members = Vec::new();
        wait_until("one template, one gateway and the workers", || {
            members = self.members();
            members.iter().map(|member| &member.0).eq(&expected)
        });
        members
    }

    fn reload_with(&self, settings: &str) {
        self.pool.install(&self.pool.write("next.toml", settings), CONFIG);
        // The first may be refused while the pool replaces a template.
        wait_until("a reload to succeed", || self.control.reload().is_ok());
    }

    /// The manager's descendants, in order. They are found by their parents, since the gateway lets
    /// nobody read its environment.
    fn members(&self) -> Vec<(Kind, u32)> {
        let is_ours = |&pid: &u32| {
            let mut ancestors = iter::successors(processes::parent(pid), |&pid| processes::parent(pid));
            ancestors.any(|pid| pid == self.pool.pid())
        };
        let titled = processes::all().into_iter().filter_map(|pid| Some((Kind::of(pid)?, pid)));
        let mut members: Vec<_> = titled.filter(|(_, pid)| is_ours(pid)).collect();
        members.sort();
        members
    }

    fn kill(&mut self, victims: impl IntoIterator<Item = u32>) {
        for pid in victims {
            // Frozen first, to see what it is by now: a new process has its template's title.
            processes::send(pid, Signal::SIGSTOP);
            wait_until("the process to freeze", || {
                processes::stat(pid, 3).is_none_or(|state| ["T", "Z", "X"].contains(&&*state))
            });
            self.kills.extend(Kind::of(pid).map(|kind| Kill { kind, pid, at: Instant::now() }));
            processes::send(pid, Signal::SIGKILL);
        }
    }
}

/// What the pool has been through.
impl fmt::Display for Chaos<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut killed = BTreeMap::<_, u32>::new();
        self.kills.iter().for_each(|kill| *killed.entry(kill.kind).or_default() += 1);
        let status = self.control.status().unwrap().to_json();
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        let (generations, exits) = (&status["generation"], &status["worker_exits"]);
        write!(f, "{generations} generations; killed: {killed:?}\nworkers' exits: {exits}")
    }
}
