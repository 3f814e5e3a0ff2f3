//! Carrying out the policy's orders for workers and tasks, and cleaning up after each.

use std::io;
use std::os::fd::AsFd;
use std::process::ExitStatus;

use humantime::format_duration;
use nix::libc;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::child::{Child, ChildState, ThreadSlot};
use super::messages::BACKLOG;
use crate::clock::MonoTime;
use crate::hooks::{self, WorkerDeath};
use crate::ipc::message::{ChildId, ChildKind, RecycleReason, ToChild, ToTemplate};
use crate::ipc::scoreboard::WORKER_SLOTS;
use crate::ipc::scoreboard::worker_slot::{Activity, WorkerSlotId};
use crate::logging::log_at;
use crate::manager::policy::{Event, GenerationId, KillReason, RetireReason};
use crate::manager::poller::Token;
use crate::manager::sockets::parked::ChildChannel;
use crate::manager::{BURST, Manager};
use crate::settings::LoopKind;
use crate::sys::process::{Zombie, describe_exit};
use crate::sys::signal;

impl Manager {
    pub(crate) fn belongs(&self, id: ChildId, generation: GenerationId) -> bool {
        self.workers.get(&id).is_some_and(|worker| worker.generation == generation)
    }

    pub(crate) fn start_worker(&mut self, id: ChildId, generation: GenerationId, child_kind: ChildKind) {
        match self.order_fork(id, generation, child_kind) {
            Ok(worker) => drop(self.workers.insert(id, worker)),
            Err(error) => {
                if error.kind() == io::ErrorKind::BrokenPipe {
                    // Its last words or its exit status say more, if either has come.
                    self.hear_template(generation, BURST);
                    self.reap();
                    self.tell(Event::TemplateFailed { generation, reason: "closed its channel".into() });
                } else if !matches!(child_kind, ChildKind::Worker { .. }) {
                    log_at!(Warn, "cannot start a task: {error}");
                }
                self.tell(Event::WorkerGone { worker: id, reason: format!("could not be started: {error}") });
            }
        }
    }

    fn order_fork(&self, id: ChildId, generation: GenerationId, child_kind: ChildKind) -> io::Result<Child> {
        let template = self.templates.get(&generation).ok_or(io::ErrorKind::BrokenPipe)?;
        let (name, threads, sockets) = match child_kind {
            ChildKind::Worker { number } => (format!("worker {number}"), template.threads, &[][..]),
            ChildKind::Task { index } => {
                (format!("task {:?}", template.tasks.get(index as usize).map_or("", |name| name)), 1, &[][..])
            }
            ChildKind::Status | ChildKind::HttpStatus => {
                ("the status task".into(), 1, &self.resources.status_listeners[..])
            }
            ChildKind::Gateway { .. } => {
                ("the gateway".into(), 1, &self.resources.http_listeners.listeners[..])
            }
        };
        let slot = self
            .free_slots(threads)
            .ok_or_else(|| io::Error::other("too many old workers are still leaving"))?;
        let scoreboard = self.resources.parked.shared.scoreboard;
        let lanes: Vec<_> = slot
            .row(threads)
            .map(|id| ThreadSlot { id, slot: scoreboard.worker_slot(id), last_slow: MonoTime::PAST })
            .collect();
        lanes.iter().for_each(|lane| lane.slot.clear());
        let (channel, far) = ChildChannel::pair()?;
        self.poller.add(&channel, Token::Child(id))?;
        let descriptors: Vec<_> =
            [far.as_fd()].into_iter().chain(sockets.iter().map(|listener| listener.socket.as_fd())).collect();
        template
            .channel
            .as_ref()
            .ok_or(io::ErrorKind::BrokenPipe)?
            .try_send(&ToTemplate::Fork { worker: id, kind: child_kind, slot }, &descriptors)?;
        Ok(Child {
            generation,
            child_kind,
            name,
            lanes,
            channel: Some(channel),
            process: None,
            state: ChildState::Starting,
            born: MonoTime::now(),
            failure: None,
            has_left: false,
            memory: None,
        })
    }

    /// The first of the lowest `count` free seats in a row.
    fn free_slots(&self, count: u32) -> Option<WorkerSlotId> {
        let mut taken: Vec<_> = self
            .workers
            .values()
            .flat_map(|worker| &worker.lanes)
            .map(|lane| usize::from(lane.id.0))
            .collect();
        taken.sort_unstable();
        let first = taken
            .into_iter()
            .fold(0, |first, slot| if slot < first + count as usize { slot + 1 } else { first });
        u16::try_from(first).ok().filter(|_| first + count as usize <= WORKER_SLOTS).map(WorkerSlotId)
    }

    pub(crate) fn admit_worker(&mut self, id: ChildId) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.state = ChildState::Admitted { at: MonoTime::now() };
            // If it has died, we are about to hear of it.
            let _ = worker.channel.as_ref().map(|channel| channel.try_send(&ToChild::Admit, &[]));
        }
    }

    pub(crate) fn retire_worker(&mut self, id: ChildId, cause: RetireReason) {
        if let (Some(worker), RetireReason::Recycle(reason)) = (self.workers.get(&id), cause) {
            let why = match reason {
                RecycleReason::Requests => "it has reached max-requests",
                RecycleReason::Memory => "it has reached max-memory",
                RecycleReason::Age => "it has reached max-age",
                RecycleReason::Asked => "it was asked to stop",
                RecycleReason::Stuck => "one of its threads is stuck",
                RecycleReason::ThreadFailed => "one of its threads cannot go on",
            };
            log_at!(Info, "recycling {worker}: {why}");
        }
        self.dismiss(id, ChildState::Retired(cause));
    }

    pub(crate) fn discard_worker(&mut self, id: ChildId) {
        self.dismiss(id, ChildState::Discarded);
    }

    pub(crate) fn kill_worker(&mut self, id: ChildId, why: KillReason) {
        let Some(worker) = self.workers.get(&id) else { return };
        match why {
            KillReason::StartTimeout => {
                log_at!(Warn, "killing {worker}: it was not ready within the start timeout")
            }
            KillReason::DieTimeout => {
                let limit = format_duration(self.resources.settings.die_timeout);
                let serving = worker
                    .requests()
                    .map(|requests| format!(" and was serving {requests}"))
                    .unwrap_or_default();
                log_at!(Warn, "killing {worker}: it outlasted the die timeout ({limit}){serving}");
            }
            KillReason::RequestTimeout => {
                let started =
                    worker.slots().filter(|slot| slot.is_timed_out()).map(|slot| slot.started()).min();
                let age = MonoTime::now().since(started.unwrap_or(MonoTime::NEVER)).as_secs_f64();
                let request = worker.requests().unwrap_or_else(|| "it".into());
                log_at!(Warn, "killing {worker}: {request} is over the request timeout, after {age:.1}s");
            }
            KillReason::Malformed => log_at!(Warn, "killing {worker}: it sent junk to the manager"),
            KillReason::Unwanted => log_at!(Debug, "killing {worker}"),
        }
        self.dismiss(id, ChildState::Killed(why));
    }

    fn dismiss(&mut self, id: ChildId, state: ChildState) {
        if let Some(worker) = self.workers.get_mut(&id) {
            worker.state = state;
            worker.slots().for_each(|slot| slot.retire());
        }
        self.enforce(id);
    }

    /// Sends the signal that a worker's standing calls for, if its pid is known.
    pub(crate) fn enforce(&self, id: ChildId) {
        let Some(worker) = self.workers.get(&id) else { return };
        let has_begun = worker.slots().any(|slot| slot.activity() != Activity::Starting);
        match worker.state {
            ChildState::Starting | ChildState::Admitted { .. } => {}
            // It runs to its end, and may be another program by now.
            ChildState::Retired(_) if matches!(worker.child_kind, ChildKind::Task { .. }) => {}
            ChildState::Retired(_) => worker.signal(signal::wake()),
            // A foreign loop does not wait to be admitted, so it may have a request in hand.
            ChildState::Discarded if self.resources.kind == LoopKind::Foreign && has_begun => {
                worker.signal(signal::wake())
            }
            ChildState::Discarded | ChildState::Killed(_) => worker.signal(libc::SIGKILL),
        }
    }

    /// Logs slow requests, ends those that are over their time, and sets the alarm for the rest.
    pub(crate) fn time_requests(&mut self, now: MonoTime) {
        let (scoreboard, slow_after) =
            (self.resources.parked.shared.scoreboard, self.resources.settings.slow_after);
        let mut overdue = Vec::new();
        for (&id, worker) in &mut self.workers {
            for index in 0..worker.lanes.len() {
                let ThreadSlot { slot, last_slow, .. } = worker.lanes[index];
                let (deadline, started) = (slot.deadline(), slot.started());
                if deadline > now {
                    scoreboard.advance_wakeup(deadline);
                } else if slot.mark_timed_out(deadline) {
                    overdue.push(id);
                }
                if slot.activity() != Activity::Busy || started == last_slow || worker.number().is_none() {
                    continue;
                }
                if started.deadline_after(slow_after) > now {
                    scoreboard.advance_wakeup(started.deadline_after(slow_after));
                } else if let Some(request) = slot.request().filter(|_| slot.started() == started) {
                    log_at!(
                        Warn,
                        "slow request: {worker} has been serving {request} for {:.1}s",
                        now.since(started).as_secs_f64()
                    );
                    worker.lanes[index].last_slow = started;
                    self.counters.slow_requests += 1;
                }
            }
        }
        for worker in overdue {
            self.tell(Event::WorkerAtFault { worker, why: KillReason::RequestTimeout });
        }
    }

    /// The worker with this pid. Call it before the process is reaped.
    pub(crate) fn worker_by_pid(&mut self, pid: Pid) -> Option<ChildId> {
        for id in self.select(|worker| worker.process.is_none()) {
            self.hear_worker(id, BURST);
        }
        self.select(|worker| worker.pid() == Some(pid)).pop()
    }

    /// Gives up on workers that never said hello, and whose template is not there to report on them.
    pub(crate) fn forget_unborn(&mut self) {
        let is_lost = |worker: &Child| {
            worker.process.is_none()
                && worker.channel.is_none()
                && !self.templates.contains_key(&worker.generation)
        };
        for id in self.select(is_lost) {
            self.worker_gone(id, Err("was lost with its template".into()));
        }
    }

    pub(crate) fn select(&self, such: impl Fn(&Child) -> bool) -> Vec<ChildId> {
        self.workers.iter().filter(|(_, worker)| such(worker)).map(|(&id, _)| id).collect()
    }

    /// Does for a worker whose template has died what the template would have.
    pub(crate) fn adopted_worker_gone(&mut self, id: ChildId, zombie: &Zombie) {
        if self.workers.get(&id).is_some_and(|worker| matches!(worker.child_kind, ChildKind::Task { .. })) {
            let _ = killpg(zombie.pid, Signal::SIGKILL);
        }
        self.worker_gone(id, Ok(zombie.status));
    }

    /// Cleans up after a worker that has ended with a status, or never was a process.
    pub(crate) fn worker_gone(&mut self, id: ChildId, end: Result<ExitStatus, String>) {
        // What it parked before it died belongs to the pool.
        self.hear_worker(id, BACKLOG);
        let Some(mut worker) = self.workers.remove(&id) else { return };
        self.poller.remove(worker.channel.take());
        if let ChildKind::Gateway { .. } = worker.child_kind {
            self.resources.parked.shared.scoreboard.set_gateway_uid(worker.generation.0, None);
        }
        let is_early = worker.state == ChildState::Starting && worker.number().is_some();
        let reason = match (&worker.failure, &end) {
            (Some(failure), _) => format!("failed: {failure}"),
            (None, Ok(status)) if is_early => format!("{} before it was ready", describe_exit(*status)),
            (None, Ok(status)) => describe_exit(*status),
            (None, Err(reason)) => reason.clone(),
        };
        let succeeded = end.as_ref().is_ok_and(ExitStatus::success);
        match (worker.state, worker.requests()) {
            // The policy reports on failed starts, and a kill was logged when it was ordered.
            _ if is_early => log_at!(Debug, "{worker} {reason}"),
            (
                ChildState::Discarded
                | ChildState::Killed(_)
                | ChildState::Retired(RetireReason::Recycle(RecycleReason::Stuck)),
                _,
            ) => {
                log_at!(Debug, "{worker} {reason}")
            }
            (_, Some(requests)) => log_at!(Warn, "{worker} {reason} while serving {requests}"),
            (ChildState::Admitted { .. }, None) if succeeded => log_at!(Info, "{worker} {reason}"),
            (_, None) if succeeded => log_at!(Debug, "{worker} {reason}"),
            (_, None) => log_at!(Warn, "{worker} {reason}"),
        }
        if let Some(number) = worker.number() {
            self.resources.parked.vacate(|holder| worker.lanes.iter().any(|lane| lane.id == holder));
            self.needs_rearming |= !worker.has_left;
            self.counters.record_exit(&worker, succeeded);
            if let (Some(hook), Some(pid), Ok(status)) = (&mut self.on_worker_died, worker.pid(), end) {
                let retired = matches!(worker.state, ChildState::Retired(_) | ChildState::Discarded);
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
        self.resources.parked.rearm();
        // An event that woke the dead worker is still queued, and arming it again wakes nobody.
        let is_idle = |worker: &&Child| {
            worker.is_serving() && worker.slots().any(|slot| slot.activity() == Activity::Idle)
        };
        if let Some(worker) = self.workers.values().find(is_idle) {
            worker.signal(signal::wake());
        }
    }
}
