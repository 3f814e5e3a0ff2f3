//! What the manager knows of one worker, gateway or task, and what it logs about it.

use std::fmt;
use std::fs::File;
use std::os::fd::AsFd;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use humantime::format_duration;
use nix::libc;
use nix::unistd::Pid;

use super::{ChildChannel, Exit};
use crate::clock::MonoTime;
use crate::hooks::WorkerDeath;
use crate::host;
use crate::ipc::{
    Activity, ChildId, ChildKind, RecycleReason, RequestTable, ToChild, WorkerSlot, WorkerSlotId,
};
use crate::logging::log_at;
use crate::manager::policy::{GenerationId, KillReason, RetireReason};
use crate::manager::templates::Template;
use crate::settings::LoopKind;
use crate::sys::{PidHandle, describe_exit, signal};

/// How many of a worker's requests a log line names.
const LOGGED_REQUESTS: usize = 16;

#[derive(Debug)]
pub(crate) struct Child {
    pub(crate) id: ChildId,
    pub(crate) generation: GenerationId,
    pub(crate) kind: ChildKind,
    /// Its name in the log, as in `worker 3`.
    pub(crate) name: String,
    pub(crate) state: ChildState,
    pub(crate) spawned_at: MonoTime,
    /// Its consecutive slots on the scoreboard, one for each thread.
    pub(crate) slots: Vec<WorkerSlot>,
    first_slot: WorkerSlotId,
    /// How many requests it serves at once, if it is a worker.
    pub(crate) capacity: u32,
    /// The requests of an asynchronous worker, which are not in its slot.
    pub(crate) request_table: Option<RequestTable>,
    /// The error that it reported before it exited.
    pub(crate) failure: Option<String>,
    /// Its memory in bytes, with that of its program, and when that was measured.
    pub(crate) memory: Option<(u64, MonoTime)>,
    pub(super) channel: Option<ChildChannel>,
    /// Known from its `Hello` on. The pid comes from the kernel, not from the child.
    pub(super) process: Option<(Pid, Option<PidHandle>)>,
    /// Whether it has sent `Exiting`, after which it holds no event.
    pub(super) has_finished: bool,
    /// Whether its template has exited.
    pub(super) is_orphan: bool,
    pub(super) may_read_status: bool,
    credentials: Option<Arc<File>>,
}

/// The last action that the policy took on a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChildState {
    Starting,
    Admitted { at: MonoTime },
    Retired(RetireReason),
    Discarded,
    Killed(KillReason),
}

impl Child {
    pub(super) fn new(
        id: ChildId,
        kind: ChildKind,
        template: &Template,
        channel: ChildChannel,
        first_slot: WorkerSlotId,
        slots: Vec<WorkerSlot>,
    ) -> Self {
        let name = match kind {
            ChildKind::Worker { number } => format!("worker {number}"),
            ChildKind::Task { index } => {
                format!("task {:?}", template.task_names.get(index as usize).map_or("", |name| name))
            }
            ChildKind::Status | ChildKind::HttpStatus => "the status task".into(),
            ChildKind::Gateway { .. } => "the gateway".into(),
            ChildKind::Supervisor => "the program's supervisor".into(),
            ChildKind::Shedder => "the shedder".into(),
        };
        Self {
            id,
            generation: template.generation,
            kind,
            name,
            state: ChildState::Starting,
            spawned_at: MonoTime::now(),
            capacity: template.concurrency.unwrap_or(template.threads),
            request_table: None,
            slots,
            first_slot,
            failure: None,
            memory: None,
            channel: Some(channel),
            process: None,
            has_finished: false,
            is_orphan: false,
            may_read_status: matches!(kind, ChildKind::Status | ChildKind::HttpStatus) || template.is_php_fpm,
            credentials: template.credentials.clone(),
        }
    }

    pub(crate) fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(|&(pid, _)| pid)
    }

    /// Its number, if it is a worker.
    pub(crate) fn number(&self) -> Option<u32> {
        if let ChildKind::Worker { number } = self.kind { Some(number) } else { None }
    }

    pub(crate) fn slot_ids(&self) -> impl Iterator<Item = WorkerSlotId> {
        self.first_slot.row(self.slots.len() as u32)
    }

    /// The gateway and the status server are admitted too, and must not count as workers.
    pub(super) fn is_serving_worker(&self) -> bool {
        self.number().is_some() && matches!(self.state, ChildState::Admitted { .. }) && self.channel.is_some()
    }

    /// Whether it has gone without a `Hello`, and has no template left to report its exit.
    pub(super) fn is_lost(&self) -> bool {
        self.is_orphan && self.process.is_none() && self.channel.is_none()
    }

    /// A failure is ignored: it means that the child has died, which the manager is about to learn.
    pub(super) fn send(&self, message: &ToChild, file: Option<&File>) {
        if let Some(channel) = &self.channel {
            let _ = channel.try_send(message, file.map(AsFd::as_fd).as_slice());
        }
    }

    /// The private keys go straight to a starting gateway, so that they never pass through the template.
    pub(super) fn send_credentials(&self) {
        let is_entitled = self.kind.speaks_http() && self.state == ChildState::Starting;
        self.send(&ToChild::Credentials, if is_entitled { self.credentials.as_deref() } else { None });
    }

    pub(super) fn signal(&self, signal: libc::c_int) {
        if let Some((pid, Some(handle))) = &self.process {
            host::log_signal_failure(*pid, handle.signal(signal));
        }
    }

    /// Ends the child's wait for events, if it is in one.
    pub(crate) fn wake(&self) {
        self.signal(signal::wake());
    }

    /// Sends the signal that the child's state calls for, if its pid is known.
    pub(super) fn signal_state(&self, loop_kind: LoopKind) {
        let has_started = self.slots.iter().any(|slot| slot.activity() != Activity::Starting);
        // An external loop does not wait to be admitted, so it may have a request in flight.
        let may_be_serving = loop_kind == LoopKind::Foreign && has_started;
        match self.state {
            ChildState::Starting | ChildState::Admitted { .. } => {}
            // A task runs to its end, and may have executed another program by now.
            ChildState::Retired(_) if matches!(self.kind, ChildKind::Task { .. }) => {}
            ChildState::Retired(_) if self.kind == ChildKind::Supervisor => self.send(&ToChild::Retire, None),
            ChildState::Retired(_) => self.signal(signal::wake()),
            ChildState::Discarded if may_be_serving => self.signal(signal::wake()),
            ChildState::Discarded | ChildState::Killed(_) => self.signal(libc::SIGKILL),
        }
    }

    /// The argument of the `on_worker_died` hook, if this was a worker and a process.
    pub(super) fn death(&self, exit: &Exit) -> Option<WorkerDeath> {
        Some(WorkerDeath {
            pid: self.pid()?.as_raw().cast_unsigned(),
            number: self.number()?,
            generation: self.generation.0,
            status: *exit.as_ref().ok()?,
            retired: matches!(self.state, ChildState::Retired(_) | ChildState::Discarded),
        })
    }

    /// The method and URI of each request that it has in flight, and its start. The oldest is first.
    pub(crate) fn requests(&self) -> Vec<(String, MonoTime)> {
        let mut requests: Vec<_> = match &self.request_table {
            Some(table) => table.iter().map(|entry| (entry.label(), entry.started())).collect(),
            None => self.slots.iter().filter_map(|slot| Some((slot.request()?, slot.started()))).collect(),
        };
        // A request that has just ended has no start.
        requests.retain(|&(_, started)| started != MonoTime::PAST);
        requests.sort_by_key(|&(_, started)| started);
        requests
    }

    /// The requests in flight, for a log line.
    fn requests_in_flight(&self) -> Option<String> {
        let requests = self.requests();
        let mut labels: Vec<_> =
            requests.iter().take(LOGGED_REQUESTS).map(|(label, _)| label.clone()).collect();
        if requests.len() > LOGGED_REQUESTS {
            labels.push(format!("and {} more", requests.len() - LOGGED_REQUESTS));
        }
        (!labels.is_empty() && self.number().is_some()).then(|| labels.join(", "))
    }

    pub(super) fn log_kill(&self, reason: KillReason, die_timeout: Duration) {
        let requests = self.requests_in_flight();
        match reason {
            KillReason::StartTimeout => {
                log_at!(Warn, "killing {self}: it was not ready within the start timeout")
            }
            KillReason::DieTimeout => {
                let limit = format_duration(die_timeout);
                // An idle worker that is still admitted was not asked to exit: the stop was waiting for others.
                let is_waiting = requests.is_none()
                    && self.number().is_some()
                    && matches!(self.state, ChildState::Admitted { .. });
                let what = if is_waiting { "the pool did not stop" } else { "it did not exit" };
                let serving = requests.map(|it| format!(" and was serving {it}")).unwrap_or_default();
                log_at!(Warn, "killing {self}: {what} within the die timeout ({limit}){serving}");
            }
            KillReason::RequestTimeout if self.request_table.is_some() => {
                let requests = requests.unwrap_or_else(|| "a request".into());
                log_at!(
                    Warn,
                    "killing {self}: its runtime is blocked beyond the request timeout, with {requests}"
                );
            }
            KillReason::RequestTimeout => {
                let started = self.slots.iter().filter(|it| it.is_timed_out()).map(|it| it.started()).min();
                let age = MonoTime::now().since(started.unwrap_or(MonoTime::NEVER)).as_secs_f64();
                let request = requests.unwrap_or_else(|| "it".into());
                log_at!(Warn, "killing {self}: {request} is over the request timeout, after {age:.1}s");
            }
            KillReason::Malformed => {
                log_at!(Warn, "killing {self}: it sent a malformed message to the manager")
            }
            KillReason::Unwanted => log_at!(Debug, "killing {self}"),
        }
    }

    /// Logs how the child ended, and returns the same words for the policy.
    pub(super) fn log_exit(&self, exit: &Exit) -> String {
        let failed_to_start = self.state == ChildState::Starting && self.number().is_some();
        let reason = match (&self.failure, exit) {
            (Some(failure), _) => format!("failed: {failure}"),
            (None, Ok(status)) if failed_to_start => describe_exit(*status) + " before it was ready",
            (None, Ok(status)) => describe_exit(*status),
            (None, Err(reason)) => reason.clone(),
        };
        // The policy reports failed starts, and a kill was logged when it was sent.
        let is_reported = failed_to_start
            || matches!(self.state, ChildState::Discarded | ChildState::Killed(_))
            || self.state == ChildState::Retired(RetireReason::Recycle(RecycleReason::Stuck));
        let succeeded = exit.as_ref().is_ok_and(ExitStatus::success);
        match (self.state, self.requests_in_flight()) {
            _ if is_reported => log_at!(Debug, "{self} {reason}"),
            (_, Some(requests)) => log_at!(Warn, "{self} {reason} while serving {requests}"),
            (ChildState::Admitted { .. }, None) if succeeded => log_at!(Info, "{self} {reason}"),
            (_, None) if succeeded => log_at!(Debug, "{self} {reason}"),
            (_, None) => log_at!(Warn, "{self} {reason}"),
        }
        reason
    }
}

impl fmt::Display for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.pid().map_or(Ok(()), |pid| write!(f, " (pid {pid})"))
    }
}
