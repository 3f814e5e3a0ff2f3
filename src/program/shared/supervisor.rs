//! The supervisor: the process of a generation that starts, replaces and stops its shared instances.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::libc;
use nix::poll::{PollFd, PollFlags};
use nix::unistd::Pid;

use super::instance::{Change, InstanceThread, Started};
use super::{Rendezvous, servers};
use crate::child::ChildContext;
use crate::clock::MonoTime;
use crate::host;
use crate::ipc::{
    Activity, Channel, FromChild, FromSupervisor, LeaseRequest, ProgramFailure, Received, ToChild,
    ToSupervisor, WorkerSlotId, reason,
};
use crate::logging::log_at;
use crate::program::Launcher;
use crate::sys::process::PidHandle;
use crate::sys::{poll, title};

/// Workers start together, so a start waits this long to learn how many connections they need.
const START_DELAY: Duration = Duration::from_millis(20);
/// After a failed start with no instance left, requests for a lease are refused for this long.
const RETRY_DELAY: Duration = Duration::from_millis(200);
/// The same while an instance still serves, so that failed starts do not take the machine from it.
const REPLACEMENT_RETRY_DELAY: Duration = Duration::from_secs(10);
/// How often the manager is reminded of the workers that use an outdated instance.
const REMINDER_INTERVAL: Duration = Duration::from_millis(500);

/// Runs until the manager has retired this process or has died, and no worker has a lease.
pub(crate) fn run(context: &ChildContext, rendezvous: &Rendezvous, launcher: Result<Launcher, String>) -> ! {
    context.init(true).unwrap_or_else(|error| context.fail(&error));
    title::set_state(" (supervisor)");
    context.slot.set_activity(Activity::Idle);
    let test = |it: Launcher| it.fpm.as_ref().map_or(Ok(()), |fpm| fpm.test(&it.settings)).map(|()| it);
    let launcher = launcher.and_then(test);
    let mut supervisor = Supervisor {
        context,
        rendezvous,
        launcher,
        starting: None,
        instances: Vec::new(),
        waiting: Vec::new(),
        start_at: None,
        failure: None,
        is_retired: false,
    };
    while !supervisor.is_retired || !supervisor.instances.is_empty() || !supervisor.waiting.is_empty() {
        supervisor.wait();
        supervisor.read_messages();
        supervisor.read_changes();
        supervisor.reconcile(MonoTime::now());
    }
    if supervisor.starting.is_none() {
        crate::program::hand_over_output();
    }
    // An instance that is still starting is killed with this process.
    std::process::exit(0)
}

/// Owns the instances and the supervisor's end of every lease. An instance goes from `starting` to the end
/// of `instances`, and a lease from `waiting` to its instance.
struct Supervisor<'a> {
    context: &'a ChildContext,
    rendezvous: &'a Rendezvous,
    launcher: Result<Launcher, String>,
    /// The instance that is starting, and its concurrency.
    starting: Option<(InstanceThread, u32)>,
    instances: Vec<SharedInstance>,
    waiting: Vec<Tenant>,
    start_at: Option<MonoTime>,
    /// Why the last start failed, and until when no other is tried.
    failure: Option<(String, MonoTime)>,
    is_retired: bool,
}

/// The worker thread at the other end of a lease.
struct Tenant {
    channel: Channel<FromSupervisor, ToSupervisor>,
    slot: WorkerSlotId,
    /// How many connections an instance must take at once to have one for this thread.
    concurrency: u32,
}

struct SharedInstance {
    thread: InstanceThread,
    program: Started,
    concurrency: u32,
    state: State,
    tenants: Vec<Tenant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// New leases are on this instance. From `replace_at` on, another is started.
    Current {
        replace_at: MonoTime,
    },
    /// The instance serves until its leases have ended.
    Outdated {
        remind_at: MonoTime,
    },
    Stopping,
}

impl Supervisor<'_> {
    fn wait(&self) {
        let mut inputs = vec![self.rendezvous.supervisor_end.as_fd()];
        if !self.is_retired {
            inputs.push(self.context.channel.as_fd());
        }
        inputs.extend(self.starting.iter().map(|(thread, _)| thread.as_fd()));
        inputs.extend(self.instances.iter().map(|instance| instance.thread.as_fd()));
        let tenants = self.instances.iter().flat_map(|instance| &instance.tenants).chain(&self.waiting);
        inputs.extend(tenants.map(|tenant| tenant.channel.as_fd()));
        let now = MonoTime::now();
        let deadlines = self.instances.iter().filter_map(|instance| match instance.state {
            State::Current { replace_at } => (replace_at > now).then_some(replace_at),
            State::Outdated { remind_at } => Some(remind_at),
            State::Stopping => None,
        });
        let deadline = deadlines.chain(self.start_at).min().unwrap_or(MonoTime::NEVER);
        let mut watched: Vec<_> = inputs.into_iter().map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
        poll::wait_any(&mut watched, deadline).unwrap_or_else(|error| self.context.fail(&error));
    }

    fn read_messages(&mut self) {
        match self.context.channel.try_receive() {
            Received::Message(ToChild::ReopenLogs, _) => self.reopen_logs(),
            Received::Message(ToChild::Retire, _) | Received::Closed => self.is_retired = true,
            _ => {}
        }
        while let Received::Message(LeaseRequest::Open { slot, concurrency }, mut ancillary) =
            self.rendezvous.supervisor_end.try_receive()
        {
            let concurrency = concurrency.min(crate::settings::MAX_CONCURRENCY);
            self.waiting.extend(ancillary.descriptors.pop().map(|it| Tenant {
                channel: it.into(),
                slot,
                concurrency,
            }));
        }
        self.waiting.retain(|tenant| matches!(tenant.channel.try_receive(), Received::Nothing));
        let is_php = self.is_php();
        for instance in &mut self.instances {
            instance.read_messages(is_php);
        }
    }

    fn is_php(&self) -> bool {
        self.launcher.as_ref().is_ok_and(|launcher| launcher.fpm.is_some())
    }

    /// PHP-FPM writes its error log, access log and slow log itself.
    fn reopen_logs(&self) {
        for instance in
            self.instances.iter().filter(|it| self.is_php() && matches!(it.state, State::Current { .. }))
        {
            signal(instance.program.leader, libc::SIGUSR1);
        }
    }

    fn read_changes(&mut self) {
        let change = self.starting.as_mut().and_then(|(thread, _)| thread.next_change());
        if let Some(change) = change
            && let Some((thread, concurrency)) = self.starting.take()
        {
            match change {
                Change::Started(program) => self.add_instance(thread, program, concurrency),
                Change::FailedToStart(reason) => self.start_failed(reason),
                Change::Exited(_) | Change::Stopped => {
                    self.start_failed("the program's thread has ended".into())
                }
            }
        }
        self.instances.retain_mut(|instance| match instance.thread.next_change() {
            Some(Change::Exited(exit)) => {
                log_at!(Warn, "{} {exit}; starting it again", instance.program.name);
                self.context.slot.count_failure(ProgramFailure::Crash);
                if let State::Current { .. } = instance.state {
                    self.start_at = Some(MonoTime::PAST);
                    instance.outdate();
                }
                true
            }
            change => change.is_none(),
        });
    }

    fn add_instance(&mut self, thread: InstanceThread, program: Started, concurrency: u32) {
        log_at!(Debug, "{} is ready for {concurrency} requests at once", program.name);
        self.instances.iter_mut().for_each(SharedInstance::outdate);
        // The processes of a prefork server are replaced one by one, with their workers.
        let max_age = if program.is_prefork { Duration::ZERO } else { self.context.settings.max_age };
        let state = State::Current { replace_at: MonoTime::now().deadline_after(max_age) };
        self.instances.push(SharedInstance { thread, program, concurrency, state, tenants: Vec::new() });
    }

    fn start_failed(&mut self, reason: String) {
        let delay = if self.current().is_some() { REPLACEMENT_RETRY_DELAY } else { RETRY_DELAY };
        // A waiting worker reports the reason itself.
        if self.waiting.is_empty() {
            log_at!(Error, "cannot start the program again: {reason}");
        }
        self.failure = Some((reason, MonoTime::now() + delay));
    }

    fn current(&mut self) -> Option<&mut SharedInstance> {
        self.instances.last_mut().filter(|instance| matches!(instance.state, State::Current { .. }))
    }

    fn reconcile(&mut self, now: MonoTime) {
        self.failure.take_if(|&mut (_, until)| until <= now);
        for tenant in std::mem::take(&mut self.waiting) {
            if let Some(current) = self.current().filter(|current| tenant.concurrency <= current.concurrency)
            {
                current.grant(tenant);
            } else if let Some((failure, _)) = &self.failure {
                let _ = tenant.channel.try_send(&FromSupervisor::Refused { reason: reason(failure) }, &[]);
            } else {
                self.waiting.push(tenant);
            }
        }
        self.start_if_needed(now);
        for instance in &mut self.instances {
            match instance.state {
                State::Current { .. } if !self.is_retired => {}
                State::Current { .. } | State::Outdated { .. } if instance.tenants.is_empty() => {
                    instance.state = State::Stopping;
                    instance.thread.stop();
                }
                // An idle worker would hold its lease for ever, so the manager replaces it.
                State::Outdated { remind_at } if remind_at <= now => {
                    instance.state = State::Outdated { remind_at: now + REMINDER_INTERVAL };
                    for tenant in &instance.tenants {
                        self.context.report(&FromChild::ReplaceWorker { slot: tenant.slot });
                    }
                }
                _ => {}
            }
        }
    }

    fn start_if_needed(&mut self, now: MonoTime) {
        let is_due = |instance: &SharedInstance| matches!(instance.state, State::Current { replace_at } if replace_at <= now);
        let is_wanted = !self.is_retired && (self.start_at.is_some() || self.instances.iter().any(is_due));
        if self.starting.is_some() || !is_wanted && self.waiting.is_empty() {
            self.start_at = None;
            return;
        }
        let earliest = self.failure.as_ref().map_or(now + START_DELAY, |&(_, until)| until);
        if *self.start_at.get_or_insert(earliest) > now {
            return;
        }
        self.start_at = None;
        let tenants = self.instances.iter().flat_map(|instance| &instance.tenants).chain(&self.waiting);
        let concurrency =
            tenants.map(|it| it.concurrency).fold(self.context.settings.max_concurrency(), u32::max);
        let start = |launcher| {
            InstanceThread::start(launcher, concurrency)
                .map_err(|error| format!("cannot start a thread: {error}"))
        };
        match self.launcher.clone().and_then(start) {
            Ok(thread) => self.starting = Some((thread, concurrency)),
            Err(reason) => {
                self.start_failed(reason);
                self.reconcile(now);
            }
        }
    }
}

impl SharedInstance {
    fn grant(&mut self, tenant: Tenant) {
        let Started { name, address, is_prefork, .. } = &self.program;
        let granted = FromSupervisor::Granted {
            name: name.clone(),
            socket_name: address.name.clone(),
            is_prefork: *is_prefork,
        };
        if tenant.channel.try_send(&granted, &[address.file.as_fd()]).is_ok() {
            self.tenants.push(tenant);
        }
    }

    fn outdate(&mut self) {
        if let State::Current { .. } = self.state {
            self.state = State::Outdated { remind_at: MonoTime::PAST };
            for tenant in &self.tenants {
                let _ = tenant.channel.try_send(&FromSupervisor::Outdated, &[]);
            }
        }
    }

    fn read_messages(&mut self, is_php: bool) {
        for tenant in std::mem::take(&mut self.tenants) {
            match tenant.channel.try_receive() {
                Received::Nothing => {}
                Received::Message(ToSupervisor::ReplaceInstance { reason }, _) => {
                    if matches!(self.state, State::Current { replace_at } if replace_at != MonoTime::PAST) {
                        log_at!(Info, "replacing {}: {reason:.200}", self.program.name);
                        self.state = State::Current { replace_at: MonoTime::PAST };
                    }
                }
                // The second descriptor is the worker's connection, which stays open until the signal is sent.
                Received::Message(ToSupervisor::EndServer { pid, socket, kill }, ancillary) => {
                    if let Ok([replies, _connection]) = <[OwnedFd; 2]>::try_from(ancillary.descriptors)
                        && let Some(pid) = self.end_server(pid, socket, kill, is_php)
                    {
                        let replies: Channel<FromSupervisor, ToSupervisor> = replies.into();
                        let _ = replies.try_send(&FromSupervisor::Signalled { pid }, &[]);
                    }
                }
                Received::Malformed | Received::Closed => continue,
            }
            self.tenants.push(tenant);
        }
    }

    fn end_server(&self, pid: u32, socket: u32, kill: bool, is_php: bool) -> Option<u32> {
        let Started { leader, listener, stop_signal, .. } = &self.program;
        let pid = servers::find(*leader, pid, socket)?;
        // A process of PHP-FPM never has two connections, and its descriptors may be hidden from us.
        if !is_php && !servers::has_one_connection(pid, listener) {
            return None;
        }
        signal(Pid::from_raw(pid.cast_signed()), if kill { libc::SIGKILL } else { *stop_signal as i32 });
        Some(pid)
    }
}

fn signal(pid: Pid, signal: libc::c_int) {
    if let Some(handle) = PidHandle::open(pid) {
        host::log_signal_failure(pid, handle.signal(signal));
    }
}
