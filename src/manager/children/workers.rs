//! Carrying out the policy's orders for workers and tasks, and cleaning up after each.

use std::io;
use std::os::fd::AsFd;
use std::process::ExitStatus;

use humantime::format_duration;
use nix::libc;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::child::{Lane, Standing, Worker};
use super::messages::BACKLOG;
use crate::clock::Moment;
use crate::hooks::{self, WorkerDeath};
use crate::ipc::message::{Duty, TemplateOrder, Wear, WorkerId, WorkerOrder};
use crate::ipc::scoreboard::SEATS;
use crate::ipc::scoreboard::worker_slot::{Activity, SeatId};
use crate::logging::say;
use crate::manager::policy::{Cause, Event, GenerationId, Why};
use crate::manager::poller::Token;
use crate::manager::sockets::parked::WorkerChannel;
use crate::manager::{BURST, Manager};
use crate::settings::LoopKind;
use crate::sys::process::{Zombie, ending};
use crate::sys::signal;

impl Manager {
    pub(crate) fn belongs(&self, id: WorkerId, generation: GenerationId) -> bool {
        self.workers.get(&id).is_some_and(|worker| worker.generation == generation)
    }

    pub(crate) fn start_worker(&mut self, id: WorkerId, generation: GenerationId, duty: Duty) {
        match self.order_fork(id, generation, duty) {
            Ok(worker) => drop(self.workers.insert(id, worker)),
            Err(error) => {
                if error.kind() == io::ErrorKind::BrokenPipe {
                    // Its last words or its exit status say more, if either has come.
                    self.hear_template(generation, BURST);
                    self.reap();
                    self.tell(Event::TemplateFailed { generation, reason: "closed its channel".into() });
                } else if !matches!(duty, Duty::Serve { .. }) {
                    say!(Warn, "cannot start a task: {error}");
                }
                self.tell(Event::WorkerGone { worker: id, reason: format!("could not be started: {error}") });
            }
        }
    }

    fn order_fork(&self, id: WorkerId, generation: GenerationId, duty: Duty) -> io::Result<Worker> {
        let template = self.templates.get(&generation).ok_or(io::ErrorKind::BrokenPipe)?;
        let (name, threads, sockets) = match duty {
            Duty::Serve { number } => (format!("worker {number}"), template.threads, &[][..]),
            Duty::Task { index } => {
                (format!("task {:?}", template.tasks.get(index as usize).map_or("", |name| name)), 1, &[][..])
            }
            Duty::Status | Duty::WebStatus => {
                ("the status task".into(), 1, &self.premises.status_listeners[..])
            }
            Duty::Gateway { .. } => ("the gateway".into(), 1, &self.premises.gates.listeners[..]),
        };
        let seat = self
            .free_seats(threads)
            .ok_or_else(|| io::Error::other("too many old workers are still leaving"))?;
        let board = self.premises.keeper.pool.board;
        let lanes: Vec<_> =
            seat.row(threads).map(|id| Lane { id, seat: board.seat(id), last_slow: Moment::PAST }).collect();
        lanes.iter().for_each(|lane| lane.seat.clear());
        let (channel, far) = WorkerChannel::pair()?;
        self.watch.add(&channel, Token::Worker(id))?;
        let descriptors: Vec<_> =
            [far.as_fd()].into_iter().chain(sockets.iter().map(|listener| listener.socket.as_fd())).collect();
        template
            .channel
            .as_ref()
            .ok_or(io::ErrorKind::BrokenPipe)?
            .try_send(&TemplateOrder::Fork { worker: id, duty, seat }, &descriptors)?;
        Ok(Worker {
            generation,
            duty,
            name,
            lanes,
            channel: Some(channel),
            process: None,
            standing: Standing::Starting,
            born: Moment::now(),
            failure: None,
            has_left: false,
            memory: None,
        })
    }

    /// The first of the lowest `count` free seats in a row.
    fn free_seats(&self, count: u32) -> Option<SeatId> {
        let mut taken: Vec<_> = self
            .workers
            .values()
            .flat_map(|worker| &worker.lanes)
            .map(|lane| usize::from(lane.id.0))
            .collect();
        taken.sort_unstable();
        let first = taken
            .into_iter()
            .fold(0, |first, seat| if seat < first + count as usize { seat + 1 } else { first });
        u16::try_from(first).ok().filter(|_| first + count as usize <= SEATS).map(SeatId)
    }

    pub(crate) fn admit_worker(&mut self, id: WorkerId) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.standing = Standing::Admitted { at: Moment::now() };
            // If it has died, we are about to hear of it.
            let _ = worker.channel.as_ref().map(|channel| channel.try_send(&WorkerOrder::Admit, &[]));
        }
    }

    pub(crate) fn retire_worker(&mut self, id: WorkerId, cause: Cause) {
        if let (Some(worker), Cause::Worn(wear)) = (self.workers.get(&id), cause) {
            let why = match wear {
                Wear::Requests => "it has reached max-requests",
                Wear::Memory => "it has reached max-memory",
                Wear::Age => "it has reached max-age",
                Wear::Asked => "it was asked to stop",
                Wear::Stuck => "one of its threads is stuck",
                Wear::ThreadFailed => "one of its threads cannot go on",
            };
            say!(Info, "recycling {worker}: {why}");
        }
        self.dismiss(id, Standing::Retired(cause));
    }

    pub(crate) fn discard_worker(&mut self, id: WorkerId) {
        self.dismiss(id, Standing::Discarded);
    }

    pub(crate) fn kill_worker(&mut self, id: WorkerId, why: Why) {
        let Some(worker) = self.workers.get(&id) else { return };
        match why {
            Why::StartTimeout => say!(Warn, "killing {worker}: it was not ready within the start timeout"),
            Why::DieTimeout => {
                let limit = format_duration(self.premises.settings.die_timeout);
                let serving = worker
                    .requests()
                    .map(|requests| format!(" and was serving {requests}"))
                    .unwrap_or_default();
                say!(Warn, "killing {worker}: it outlasted the die timeout ({limit}){serving}");
            }
            Why::RequestTimeout => {
                let started =
                    worker.seats().filter(|seat| seat.is_condemned()).map(|seat| seat.started()).min();
                let age = Moment::now().since(started.unwrap_or(Moment::NEVER)).as_secs_f64();
                let request = worker.requests().unwrap_or_else(|| "it".into());
                say!(Warn, "killing {worker}: {request} is over the request timeout, after {age:.1}s");
            }
            Why::Junk => say!(Warn, "killing {worker}: it sent junk to the manager"),
            Why::Unwanted => say!(Debug, "killing {worker}"),
        }
        self.dismiss(id, Standing::Killed(why));
    }

    fn dismiss(&mut self, id: WorkerId, standing: Standing) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.standing = standing;
            worker.seats().for_each(|seat| seat.retire());
        }
        self.enforce(id);
    }

    /// Sends the signal that a worker's standing calls for, if its pid is known.
    pub(crate) fn enforce(&self, id: WorkerId) {
        let Some(worker) = self.workers.get(&id) else { return };
        let has_begun = worker.seats().any(|seat| seat.activity() != Activity::Starting);
        match worker.standing {
            Standing::Starting | Standing::Admitted { .. } => {}
            // It runs to its end, and may be another program by now.
            Standing::Retired(_) if matches!(worker.duty, Duty::Task { .. }) => {}
            Standing::Retired(_) => worker.signal(signal::wake()),
            // A foreign loop does not wait to be admitted, so it may have a request in hand.
            Standing::Discarded if self.premises.kind == LoopKind::Foreign && has_begun => {
                worker.signal(signal::wake())
            }
            Standing::Discarded | Standing::Killed(_) => worker.signal(libc::SIGKILL),
        }
    }

    /// Logs slow requests, ends those that are over their time, and sets the alarm for the rest.
    pub(crate) fn time_requests(&mut self, now: Moment) {
        let (board, slow_after) = (self.premises.keeper.pool.board, self.premises.settings.slow_after);
        let mut overdue = Vec::new();
        for (&id, worker) in &mut self.workers {
            for index in 0..worker.lanes.len() {
                let Lane { seat, last_slow, .. } = worker.lanes[index];
                let (deadline, started) = (seat.deadline(), seat.started());
                if deadline > now {
                    board.advance_alarm(deadline);
                } else if seat.condemn(deadline) {
                    overdue.push(id);
                }
                if seat.activity() != Activity::Busy || started == last_slow || worker.number().is_none() {
                    continue;
                }
                if started.limit(slow_after) > now {
                    board.advance_alarm(started.limit(slow_after));
                } else if let Some(request) = seat.request().filter(|_| seat.started() == started) {
                    say!(
                        Warn,
                        "slow request: {worker} has been serving {request} for {:.1}s",
                        now.since(started).as_secs_f64()
                    );
                    worker.lanes[index].last_slow = started;
                    self.ledger.slow_requests += 1;
                }
            }
        }
        for worker in overdue {
            self.tell(Event::WorkerAtFault { worker, why: Why::RequestTimeout });
        }
    }

    /// The worker with this pid. Call it before the process is reaped.
    pub(crate) fn worker_by_pid(&mut self, pid: Pid) -> Option<WorkerId> {
        for id in self.select(|worker| worker.process.is_none()) {
            self.hear_worker(id, BURST);
        }
        self.select(|worker| worker.pid() == Some(pid)).pop()
    }

    /// Gives up on workers that never said hello, and whose template is not there to report on them.
    pub(crate) fn forget_unborn(&mut self) {
        let is_lost = |worker: &Worker| {
            worker.process.is_none()
                && worker.channel.is_none()
                && !self.templates.contains_key(&worker.generation)
        };
        for id in self.select(is_lost) {
            self.worker_gone(id, Err("was lost with its template".into()));
        }
    }

    pub(crate) fn select(&self, such: impl Fn(&Worker) -> bool) -> Vec<WorkerId> {
        self.workers.iter().filter(|(_, worker)| such(worker)).map(|(&id, _)| id).collect()
    }

    /// Does for a worker whose template has died what the template would have.
    pub(crate) fn adopted_worker_gone(&mut self, id: WorkerId, zombie: &Zombie) {
        if self.workers.get(&id).is_some_and(|worker| matches!(worker.duty, Duty::Task { .. })) {
            let _ = killpg(zombie.pid, Signal::SIGKILL);
        }
        self.worker_gone(id, Ok(zombie.status));
    }

    /// Cleans up after a worker that has ended with a status, or never was a process.
    pub(crate) fn worker_gone(&mut self, id: WorkerId, end: Result<ExitStatus, String>) {
        // What it parked before it died belongs to the pool.
        self.hear_worker(id, BACKLOG);
        let Some(mut worker) = self.workers.remove(&id) else { return };
        self.watch.remove(worker.channel.take());
        if let Duty::Gateway { .. } = worker.duty {
            self.premises.keeper.pool.board.vouch_for(worker.generation.0, None);
        }
        let is_early = worker.standing == Standing::Starting && worker.number().is_some();
        let reason = match (&worker.failure, &end) {
            (Some(failure), _) => format!("failed: {failure}"),
            (None, Ok(status)) if is_early => format!("{} before it was ready", ending(*status)),
            (None, Ok(status)) => ending(*status),
            (None, Err(reason)) => reason.clone(),
        };
        let succeeded = end.as_ref().is_ok_and(ExitStatus::success);
        match (worker.standing, worker.requests()) {
            // The policy reports on failed starts, and a kill was logged when it was ordered.
            _ if is_early => say!(Debug, "{worker} {reason}"),
            (Standing::Discarded | Standing::Killed(_) | Standing::Retired(Cause::Worn(Wear::Stuck)), _) => {
                say!(Debug, "{worker} {reason}")
            }
            (_, Some(requests)) => say!(Warn, "{worker} {reason} while serving {requests}"),
            (Standing::Admitted { .. }, None) if succeeded => say!(Info, "{worker} {reason}"),
            (_, None) if succeeded => say!(Debug, "{worker} {reason}"),
            (_, None) => say!(Warn, "{worker} {reason}"),
        }
        if let Some(number) = worker.number() {
            self.premises.keeper.vacate(|holder| worker.lanes.iter().any(|lane| lane.id == holder));
            self.needs_rearming |= !worker.has_left;
            self.ledger.close_account(&worker, succeeded);
            if let (Some(hook), Some(pid), Ok(status)) = (&mut self.on_worker_died, worker.pid(), end) {
                let retired = matches!(worker.standing, Standing::Retired(_) | Standing::Discarded);
                let death = WorkerDeath {
                    pid: pid.as_raw().cast_unsigned(),
                    number,
                    generation: worker.generation.0,
                    status,
                    retired,
                };
                hooks::notify("on_worker_died", || hook(&death));
            }
        }
        self.tell(Event::WorkerGone { worker: id, reason });
    }

    /// Makes up for events that died with a worker.
    pub(crate) fn rearm(&mut self) {
        self.premises.keeper.rearm();
        // An event that woke the dead worker is still queued, and arming it again wakes nobody.
        let is_idle = |worker: &&Worker| {
            worker.is_serving() && worker.seats().any(|seat| seat.activity() == Activity::Idle)
        };
        if let Some(worker) = self.workers.values().find(is_idle) {
            worker.signal(signal::wake());
        }
    }
}
