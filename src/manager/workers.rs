//! The manager's dealings with workers: ordering them forked, hearing them, and their end.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitStatus;

use humantime::format_duration;
use nix::libc;
use nix::unistd::Pid;

use super::keeper::WorkerChannel;
use super::policy::{Event, GenerationId, Why};
use super::watch::Token;
use super::{BURST, Manager, ending};
use crate::clock::Moment;
use crate::hooks::{self, WorkerDeath};
use crate::logging::say;
use crate::pool::LoopKind;
use crate::pool::board::SEATS;
use crate::pool::channel::Heard;
use crate::pool::message::{TemplateOrder, WorkerId, WorkerOrder, WorkerReport};
use crate::pool::seat::{Activity, Seat, SeatId};
use crate::pool::slot::Ticket;
use crate::sys::process::Handle;
use crate::sys::signal;

/// More messages than a channel's buffer holds.
const BACKLOG: usize = 16 * BURST;

#[derive(Debug)]
pub(super) struct Worker {
    generation: GenerationId,
    number: u32,
    seat_id: SeatId,
    seat: Seat,
    channel: Option<WorkerChannel>,
    /// Known once it has said hello. The pid comes from the kernel, not from the worker.
    process: Option<(Pid, Option<Handle>)>,
    standing: Standing,
    /// What it said was wrong before it exited.
    failure: Option<String>,
    /// It said that it was done, so it dies with no event in hand.
    has_left: bool,
}

/// The manager's last word to a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Starting,
    Admitted,
    Retired,
    Discarded,
    Killed,
}

impl Worker {
    pub(super) fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(|&(pid, _)| pid)
    }

    fn signal(&self, signal: libc::c_int) {
        if let Some((_, Some(handle))) = &self.process {
            handle.signal(signal);
        }
    }
}

impl std::fmt::Display for Worker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "worker {}", self.number)?;
        self.pid().map_or(Ok(()), |pid| write!(f, " (pid {pid})"))
    }
}

impl Manager {
    pub(super) fn belongs(&self, id: WorkerId, generation: GenerationId) -> bool {
        self.workers.get(&id).is_some_and(|worker| worker.generation == generation)
    }

    pub(super) fn start_worker(&mut self, id: WorkerId, generation: GenerationId, number: u32) {
        match self.order_fork(id, generation, number) {
            Ok(worker) => drop(self.workers.insert(id, worker)),
            Err(error) => {
                if error.kind() == io::ErrorKind::BrokenPipe {
                    self.reap();
                    self.tell(Event::TemplateFailed { generation, reason: "closed its channel".into() });
                }
                self.tell(Event::WorkerGone { worker: id, reason: format!("could not be started: {error}") });
            }
        }
    }

    fn order_fork(&self, id: WorkerId, generation: GenerationId, number: u32) -> io::Result<Worker> {
        let template = self
            .templates
            .get(&generation)
            .and_then(|template| template.channel.as_ref())
            .ok_or(io::ErrorKind::BrokenPipe)?;
        let mut taken = vec![false; SEATS];
        self.workers.values().for_each(|worker| taken[usize::from(worker.seat_id.0)] = true);
        let seat_id = (0..).zip(taken).find_map(|(index, taken)| (!taken).then_some(SeatId(index)));
        let seat_id =
            seat_id.ok_or_else(|| io::Error::other(format!("there are {SEATS} workers already")))?;
        let seat = self.premises.keeper.pool.board.seat(seat_id);
        seat.clear();
        let (channel, far) = WorkerChannel::pair()?;
        self.watch.add(&channel, Token::Worker(id))?;
        template.try_send(&TemplateOrder::Fork { worker: id, number, seat: seat_id }, &[far.as_fd()])?;
        let (channel, standing) = (Some(channel), Standing::Starting);
        Ok(Worker {
            generation,
            number,
            seat_id,
            seat,
            channel,
            process: None,
            standing,
            failure: None,
            has_left: false,
        })
    }

    pub(super) fn admit_worker(&mut self, id: WorkerId) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.standing = Standing::Admitted;
            // If it has died, we are about to hear of it.
            let _ = worker.channel.as_ref().map(|channel| channel.try_send(&WorkerOrder::Admit, &[]));
        }
    }

    pub(super) fn retire_worker(&mut self, id: WorkerId) {
        self.dismiss(id, Standing::Retired);
    }

    pub(super) fn discard_worker(&mut self, id: WorkerId) {
        self.dismiss(id, Standing::Discarded);
    }

    pub(super) fn kill_worker(&mut self, id: WorkerId, why: Why) {
        let Some(worker) = self.workers.get(&id) else { return };
        let settings = &self.premises.settings;
        let request = worker.seat.request();
        let serving =
            request.as_ref().map(|request| format!(" and was serving {request}")).unwrap_or_default();
        match why {
            Why::StartTimeout => say!(Warn, "killing {worker}: it was not ready within the start timeout"),
            Why::DieTimeout => say!(
                Warn,
                "killing {worker}: it outlasted the die timeout ({}){serving}",
                format_duration(settings.die_timeout)
            ),
            Why::RequestTimeout => {
                let (request, age) =
                    (request.unwrap_or_default(), Moment::now().since(worker.seat.started()));
                say!(
                    Warn,
                    "killing {worker}: {request} is over the request timeout, after {:.1}s",
                    age.as_secs_f64()
                );
            }
            Why::Junk => say!(Warn, "killing {worker}: it sent junk to the manager"),
            Why::Unwanted => say!(Debug, "killing {worker}"),
        }
        self.dismiss(id, Standing::Killed);
    }

    fn dismiss(&mut self, id: WorkerId, standing: Standing) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.standing = standing;
            worker.seat.retire();
        }
        self.enforce(id);
    }

    /// Sends the signal that a worker's standing calls for, if its pid is known.
    fn enforce(&self, id: WorkerId) {
        let Some(worker) = self.workers.get(&id) else { return };
        match worker.standing {
            Standing::Starting | Standing::Admitted => {}
            Standing::Retired => worker.signal(signal::wake()),
            // A foreign loop does not wait to be admitted, so it may have a request in hand.
            Standing::Discarded
                if self.premises.kind == LoopKind::Foreign
                    && worker.seat.activity() != Activity::Starting =>
            {
                worker.signal(signal::wake());
            }
            Standing::Discarded | Standing::Killed => worker.signal(libc::SIGKILL),
        }
    }

    /// Ends requests that are over their time, and sets the alarm for the rest.
    pub(super) fn time_requests(&mut self, now: Moment) {
        let mut overdue = Vec::new();
        for (&id, worker) in &self.workers {
            let deadline = worker.seat.deadline();
            if deadline > now {
                self.premises.keeper.pool.board.advance_alarm(deadline);
            } else if worker.seat.condemn(deadline) {
                overdue.push(id);
            }
        }
        for worker in overdue {
            self.tell(Event::WorkerAtFault { worker, why: Why::RequestTimeout });
        }
    }

    pub(super) fn hear_worker(&mut self, id: WorkerId, limit: usize) {
        for _ in 0..limit {
            let Some(worker) = self.workers.get_mut(&id) else { return };
            match worker.channel.as_ref().map_or(Heard::Nothing, WorkerChannel::try_receive) {
                Heard::Nothing => return,
                Heard::Closed => {
                    self.watch.remove(worker.channel.take());
                    return self.forget_unborn();
                }
                Heard::Junk => self.tell(Event::WorkerAtFault { worker: id, why: Why::Junk }),
                Heard::Message(report, mut enclosures) => {
                    self.worker_reported(id, report, enclosures.descriptors.pop(), enclosures.sender)
                }
            }
        }
    }

    fn worker_reported(
        &mut self,
        id: WorkerId,
        report: WorkerReport,
        descriptor: Option<OwnedFd>,
        sender: Option<Pid>,
    ) {
        let Some(worker) = self.workers.get_mut(&id) else { return };
        match report {
            WorkerReport::Hello if worker.process.is_none() => {
                worker.process = sender.map(|pid| (pid, Handle::open(pid)));
                self.enforce(id);
            }
            WorkerReport::Failed { reason } => worker.failure = Some(reason),
            WorkerReport::Ready => self.tell(Event::WorkerReady { worker: id }),
            WorkerReport::Worn { wear } => self.tell(Event::WorkerWorn { worker: id, wear }),
            WorkerReport::Leaving => {
                worker.has_left = true;
                self.tell(Event::WorkerLeaving { worker: id });
            }
            WorkerReport::Fetch { ticket } if !self.premises.keeper.has(ticket) => {
                self.unmet_fetches.push((id, ticket))
            }
            report => {
                if worker
                    .channel
                    .as_ref()
                    .is_some_and(|channel| !self.premises.attend(&report, descriptor, channel))
                {
                    worker.signal(signal::wake());
                }
            }
        }
    }

    /// A fetch can overtake the `Park` of the same connection, which came by another channel. That
    /// was sent first, so after a round of all channels it is known, or never will be.
    pub(super) fn answer_unmet_fetches(&mut self) {
        while !self.unmet_fetches.is_empty() {
            let fetches: Vec<(WorkerId, Ticket)> = std::mem::take(&mut self.unmet_fetches);
            if fetches.iter().any(|&(_, ticket)| !self.premises.keeper.has(ticket)) {
                for id in self.workers.keys().copied().collect::<Vec<_>>() {
                    self.hear_worker(id, BACKLOG);
                }
            }
            for (id, ticket) in fetches {
                if let Some(channel) = self.workers.get(&id).and_then(|worker| worker.channel.as_ref()) {
                    self.premises.keeper.lend(ticket, channel);
                }
            }
            if self.unmet_fetches.len() > self.workers.len() {
                // An honest worker asks for one at a time.
                self.unmet_fetches.clear();
            }
        }
    }

    /// The worker with this pid. Call it before the process is reaped.
    pub(super) fn worker_by_pid(&mut self, pid: Pid) -> Option<WorkerId> {
        for id in self.select(|worker| worker.process.is_none()) {
            self.hear_worker(id, BURST);
        }
        self.select(|worker| worker.pid() == Some(pid)).pop()
    }

    /// Gives up on workers that never said hello, and whose template is not there to report on them.
    pub(super) fn forget_unborn(&mut self) {
        let is_lost = |worker: &Worker| {
            worker.process.is_none()
                && worker.channel.is_none()
                && !self.templates.contains_key(&worker.generation)
        };
        for id in self.select(is_lost) {
            self.worker_gone(id, Err("was lost with its template".into()));
        }
    }

    fn select(&self, such: impl Fn(&Worker) -> bool) -> Vec<WorkerId> {
        self.workers.iter().filter(|(_, worker)| such(worker)).map(|(&id, _)| id).collect()
    }

    /// Cleans up after a worker that has ended with a status, or never was a process.
    pub(super) fn worker_gone(&mut self, id: WorkerId, end: Result<ExitStatus, String>) {
        // What it parked before it died belongs to the pool.
        self.hear_worker(id, BACKLOG);
        let Some(mut worker) = self.workers.remove(&id) else { return };
        self.watch.remove(worker.channel.take());
        self.premises.keeper.vacate(worker.seat_id);
        self.needs_rearming |= !worker.has_left;

        let reason = match (worker.failure.take(), &end) {
            (Some(failure), _) => format!("failed: {failure}"),
            (None, Ok(status)) if worker.standing == Standing::Starting => {
                format!("{} before it was ready", ending(*status))
            }
            (None, Ok(status)) => ending(*status),
            (None, Err(reason)) => reason.clone(),
        };
        let succeeded = end.as_ref().is_ok_and(ExitStatus::success);
        match (worker.standing, worker.seat.request()) {
            // The policy reports on failed starts, and a kill was logged when it was ordered.
            (Standing::Starting | Standing::Discarded | Standing::Killed, _) => {
                say!(Debug, "{worker} {reason}")
            }
            (_, Some(request)) => say!(Warn, "{worker} {reason} while serving {request}"),
            (Standing::Retired, None) if succeeded => say!(Debug, "{worker} {reason}"),
            (_, None) if succeeded => say!(Info, "{worker} {reason}"),
            (_, None) => say!(Warn, "{worker} {reason}"),
        }
        if let (Some(hook), Some(pid), Ok(status)) = (&mut self.on_worker_died, worker.pid(), end) {
            let retired = matches!(worker.standing, Standing::Retired | Standing::Discarded);
            let death = WorkerDeath {
                pid: pid.as_raw().cast_unsigned(),
                number: worker.number,
                generation: worker.generation.0,
                status,
                retired,
            };
            hooks::notify("on_worker_died", || hook(&death));
        }
        self.tell(Event::WorkerGone { worker: id, reason });
    }

    /// Makes up for events that died with a worker.
    pub(super) fn rearm(&mut self) {
        self.premises.keeper.rearm();
        // An event that woke the dead worker is still queued, and arming it again wakes nobody.
        let is_idle = |worker: &&Worker| {
            worker.standing == Standing::Admitted && worker.seat.activity() == Activity::Idle
        };
        if let Some(worker) = self.workers.values().find(is_idle) {
            worker.signal(signal::wake());
        }
    }
}
