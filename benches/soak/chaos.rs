//! What is done to the pool.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};
use std::{fs, iter, thread};

use fcgi_pm::Control;
use nix::sys::signal::Signal;

use crate::support::pool::Pool;
use crate::support::{TIMEOUT, processes, wait_until};
use crate::usage::{Comparison, Sampler};
use crate::{Mode, Report, has_time_left};

pub(crate) const CONFIG: &str = "pool.toml";
pub(crate) const STEADY: &str = "processes = 3";
const RECYCLING: &str = "processes = 3\nmax-requests = 50";
const WITH_CANARY: &str = "processes = 3\nmax-requests = 50\ncanary = '300ms'";
/// This release starts, and responds with 500 to every request, since it cannot open its journal.
const BAD_RELEASE: &str = "processes = 3\nmax-requests = 50\ncanary = '30s'\nchdir = 'bad'";
const WORKERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// A process of the shared program that serves requests.
    ProgramChild,
    /// The shared program's own manager.
    ProgramManager,
    Template,
    Supervisor,
    Gateway,
    Worker,
}

impl Kind {
    fn of(pid: u32) -> Option<Self> {
        let title = processes::title(pid);
        // The first text that is in the title counts. The gateway is the only other task.
        let kinds = [
            ("perl-fcgi-pm", Self::ProgramManager),
            ("perl-fcgi", Self::ProgramChild),
            (": template ", Self::Template),
            ("(supervisor)", Self::Supervisor),
            (": task ", Self::Gateway),
            (": worker ", Self::Worker),
        ];
        kinds.into_iter().find(|(text, _)| title.contains(text)).map(|(_, kind)| kind)
    }
}

pub(crate) struct Kill {
    pub(crate) kind: Kind,
    pub(crate) pid: u32,
    pub(crate) at: Instant,
}

/// The events that may make a request fail.
#[derive(Default)]
pub(crate) struct History {
    pub(crate) kills: Vec<Kill>,
    /// Each lasts from the reload of a bad release until it has been rolled back.
    pub(crate) bad_releases: Vec<Range<Instant>>,
}

pub(crate) struct Chaos<'a> {
    pool: &'a Pool,
    mode: Mode,
    control: Control,
    random: fastrand::Rng,
    pub(crate) history: History,
}

impl<'a> Chaos<'a> {
    pub(crate) fn new(pool: &'a Pool, mode: Mode, seed: u64) -> Self {
        fs::create_dir_all(pool.path("bad/journal")).unwrap();
        let control = Control::new(pool.path("control.sock")).timeout(TIMEOUT);
        Self { pool, mode, control, random: fastrand::Rng::with_seed(seed), history: History::default() }
    }

    /// The chaos phase: random actions until `end`, often before the pool has recovered from the last.
    pub(crate) fn disrupt(&mut self, end: Instant) {
        self.reload_with(WITH_CANARY);
        self.try_bad_release();
        let actions = if self.mode == Mode::Shared { 28 } else { 23 };
        while has_time_left(end) {
            // All three are drawn every time, so that the sequence does not depend on what processes there are.
            let (action, pick, pause) =
                (self.random.u8(..actions), self.random.u8(..), self.random.u64(..600));
            let running = self.descendants();
            let one = |kind| {
                let pids = running.iter().filter(move |process| process.0 == kind).map(|process| process.1);
                pids.cycle().nth(pick.into())
            };
            match action {
                0..4 => self.begin_reload(RECYCLING),
                4..6 => self.begin_reload(WITH_CANARY),
                6 => self.try_bad_release(),
                // This fails if the template has just been killed, which loses no request.
                7..10 => drop(self.control.scale(u32::from(pick % 6) + 1)),
                10..12 => one(Kind::Worker).into_iter().for_each(|pid| processes::send(pid, Signal::SIGTERM)),
                12..18 => self.kill(one(Kind::Worker)),
                18..20 => self.kill(one(Kind::Template)),
                20..22 => self.kill(one(Kind::Gateway)),
                22 => self.kill(running.iter().map(|process| process.1)),
                23..26 => self.kill(one(Kind::ProgramChild)),
                26 => self.kill(one(Kind::ProgramManager)),
                _ => self.kill(one(Kind::Supervisor)),
            }
            thread::sleep(Duration::from_millis(pause.saturating_sub(100)));
        }
    }

    /// Nothing is killed meanwhile, since a pool that has lost its template takes any release without a trial.
    fn try_bad_release(&mut self) {
        self.reload_with(RECYCLING);
        self.configure(BAD_RELEASE);
        let start = Instant::now();
        let outcome = self.control.reload();
        self.history.bad_releases.push(start..Instant::now());
        self.configure(RECYCLING);
        let is_rolled_back = outcome.as_ref().is_err_and(|error| error.to_string().contains("canary failed"));
        assert!(is_rolled_back, "the canary did not stop a bad release: {outcome:?}");
    }

    /// The steady phase: the pool's own processes live for `length`, and each is compared with itself, the
    /// manager first. One worker is replaced again and again, so that the template and the supervisor have work.
    pub(crate) fn measure(&self, length: Duration) -> Vec<Comparison> {
        let mut measured = self.settle();
        measured.retain(|(kind, _)| !matches!(kind, Kind::ProgramChild | Kind::ProgramManager));
        measured.pop();
        let named = measured.iter().map(|(kind, pid)| (format!("{kind:?}").to_lowercase(), *pid));
        let mut samplers: Vec<_> =
            iter::once(("manager".into(), self.pool.pid())).chain(named).map(Sampler::new).collect();
        let end = Instant::now() + length;
        while has_time_left(end) {
            samplers.iter_mut().for_each(Sampler::sample);
            let is_replaceable =
                |process: &(Kind, u32)| process.0 == Kind::Worker && !measured.contains(process);
            // A worker that is stopped while it starts would count as a failed start.
            if let Some((_, pid)) = self.descendants().into_iter().find(is_replaceable)
                && !processes::title(pid).contains("(starting)")
            {
                processes::send(pid, Signal::SIGTERM);
            }
            thread::sleep(Duration::from_millis(250));
        }
        samplers.into_iter().filter_map(Sampler::compare).collect()
    }

    /// Starts a generation that is not recycled, and returns its processes once they are the only ones.
    pub(crate) fn settle(&self) -> Vec<(Kind, u32)> {
        self.reload_with(STEADY);
        self.control.scale(WORKERS as u32).unwrap();
        let mut expected = [&[Kind::Template, Kind::Gateway][..], &[Kind::Worker; WORKERS]].concat();
        if self.mode == Mode::Shared {
            // The program has as many children as the pool had workers when it started.
            self.reload_with(STEADY);
            expected.extend([Kind::Supervisor, Kind::ProgramManager]);
            expected.extend([Kind::ProgramChild; WORKERS]);
            expected.sort();
        }
        let mut running = Vec::new();
        wait_until("the processes of one generation to be the only ones", || {
            running = self.descendants();
            running.iter().map(|process| &process.0).eq(&expected)
        });
        running
    }

    /// Reports what the pool has been through, and what it should have been through and was not.
    pub(crate) fn summarize(&self, report: &mut Report) {
        let mut killed = BTreeMap::<_, u32>::new();
        self.history.kills.iter().for_each(|kill| *killed.entry(kill.kind).or_default() += 1);
        let status: serde_json::Value =
            serde_json::from_str(&self.control.status().unwrap().to_json()).unwrap();
        let (generations, exits) = (&status["generation"], &status["worker_exits"]);
        let passed = self.pool.lines_with("canary").iter().filter(|line| line.contains("has passed")).count();
        let rolled_back = self.history.bad_releases.len();
        report.figures.extend([
            format!("{generations} generations; killed: {killed:?}"),
            format!("worker exits: {exits}"),
            format!("canaries: {passed} passed, {rolled_back} of a bad release were rolled back"),
        ]);
        if passed == 0 {
            report.errors.push("no canary has passed".into());
        }
        if exits["max_requests"].as_u64().unwrap_or(0) == 0 {
            report.errors.push("no process was recycled".into());
        }
    }

    fn configure(&self, settings: &str) {
        self.pool.install(&self.pool.write("next.toml", settings), CONFIG);
    }

    /// This does not wait, so that the next actions fall within the reload.
    fn begin_reload(&self, settings: &str) {
        self.configure(settings);
        self.pool.signal(Signal::SIGUSR2);
    }

    fn reload_with(&self, settings: &str) {
        self.configure(settings);
        // The first may be refused while the pool replaces a template.
        wait_until("a reload to succeed", || self.control.reload().is_ok());
    }

    /// The manager's descendants, in order. They are found by their parents, since the gateway lets
    /// nobody read its environment.
    fn descendants(&self) -> Vec<(Kind, u32)> {
        let is_ours = |&pid: &u32| {
            let mut ancestors = iter::successors(processes::parent(pid), |&pid| processes::parent(pid));
            ancestors.any(|pid| pid == self.pool.pid())
        };
        let titled = processes::all().into_iter().filter_map(|pid| Some((Kind::of(pid)?, pid)));
        let mut found: Vec<_> = titled.filter(|(_, pid)| is_ours(pid)).collect();
        found.sort();
        found
    }

    fn kill(&mut self, pids: impl IntoIterator<Item = u32>) {
        for pid in pids {
            // The process is stopped first, to see what it is by now: a new one has its parent's title.
            processes::send(pid, Signal::SIGSTOP);
            wait_until("the process to stop", || {
                processes::stat(pid, 3).is_none_or(|state| ["T", "Z", "X"].contains(&&*state))
            });
            self.history.kills.extend(Kind::of(pid).map(|kind| Kill { kind, pid, at: Instant::now() }));
            processes::send(pid, Signal::SIGKILL);
        }
    }
}
