//! Forking, starting, signalling and reaping processes.

use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;
use std::{fs, ptr, thread};

use nix::errno::Errno;
use nix::libc;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::{ForkResult, Pid};

/// Proof that this process was seen to have one thread. Its holder must start no other.
pub(crate) struct SingleThreaded(());

impl SingleThreaded {
    /// Fails with the number of threads. Without `/proc` there is no telling, and it succeeds.
    pub(crate) fn check() -> Result<Self, usize> {
        let count = || super::proc::count_threads().saturating_sub(super::origin::get().emulator_threads);
        // A thread that was just joined is still listed while the kernel takes it down.
        for _ in 0..50 {
            if count() <= 1 {
                return Ok(Self(()));
            }
            thread::sleep(Duration::from_millis(4));
        }
        Err(count().max(2))
    }

    /// Forks, and gives the child's pid to the parent and `None` to the child.
    pub(crate) fn fork(&self) -> io::Result<Option<Pid>> {
        // Buffered output would be written by both processes.
        let _ = io::stdout().flush();
        // SAFETY: flushing C's streams takes no pointer. With one thread no lock is held by
        // another, so the child may run any code.
        let forked = unsafe {
            libc::fflush(ptr::null_mut());
            nix::unistd::fork()
        };
        Ok(match forked? {
            ForkResult::Parent { child } => Some(child),
            ForkResult::Child => None,
        })
    }

    pub(crate) fn set_variable(&self, name: &str, value: impl AsRef<std::ffi::OsStr>) {
        // SAFETY: no other thread can be reading the environment.
        unsafe { std::env::set_var(name, value) }
    }

    /// Removes an environment variable, so that programs started later do not see it.
    pub(crate) fn remove_variable(&self, name: &str) {
        // SAFETY: no other thread can be reading the environment.
        unsafe { std::env::remove_var(name) }
    }
}

/// Whether the name of one of this process's threads starts with `prefix`.
pub(crate) fn has_thread_named(prefix: &str) -> bool {
    let mut threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    threads.any(|thread| {
        fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.starts_with(prefix))
    })
}

/// Starts `command` with `inherited` left open, to be killed if this process dies.
pub(crate) fn spawn_tied(mut command: Command, inherited: Option<BorrowedFd<'_>>) -> io::Result<Pid> {
    let inherited = inherited.map(|descriptor| descriptor.as_raw_fd());
    let parent = Pid::this();
    // SAFETY: the closure makes only system calls that are safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            if let Some(number) = inherited {
                Errno::result(libc::fcntl(number, libc::F_SETFD, 0))?;
            }
            die_with(parent)
        });
    }
    // The caller reaps by pid.
    command.spawn().map(|child| Pid::from_raw(child.id().cast_signed()))
}

/// Leaves a process behind that copies `pipes` to standard error until they have all closed. It is no child
/// of this one, and has no other descriptors.
pub(crate) fn copy_in_background(pipes: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut watched: Vec<_> = pipes
        .iter()
        .map(|it| libc::pollfd { fd: it.as_raw_fd(), events: libc::POLLIN, revents: 0 })
        .collect();
    watched.sort_by_key(|pipe| pipe.fd);
    let (mut buffer, limit) = ([0_u8; 4096], super::descriptor::limit() as RawFd);
    // SAFETY: other threads may hold locks, so both new processes make only system calls, on memory that was
    // set up before the fork and is as long as stated.
    unsafe {
        if let ForkResult::Parent { child } = nix::unistd::fork()? {
            reap(child);
            return Ok(());
        }
        if libc::fork() != 0 {
            libc::_exit(0);
        }
        libc::setsid();
        libc::signal(libc::SIGTERM, libc::SIG_DFL);
        libc::signal(libc::SIGPIPE, libc::SIG_IGN);
        let mut first = 0;
        for kept in [2].into_iter().chain(watched.iter().map(|pipe| pipe.fd)).chain([RawFd::MAX]) {
            if first < kept && libc::syscall(libc::SYS_close_range, first, kept - 1, 0) != 0 {
                (first..kept.min(limit)).for_each(|number| _ = libc::close(number));
            }
            first = kept.saturating_add(1);
        }
        while watched.iter().any(|pipe| pipe.fd >= 0) {
            libc::poll(watched.as_mut_ptr(), watched.len() as libc::nfds_t, -1);
            for pipe in watched.iter_mut().filter(|pipe| pipe.fd >= 0 && pipe.revents != 0) {
                match libc::read(pipe.fd, buffer.as_mut_ptr().cast(), buffer.len()) {
                    // Output that cannot be written is dropped, so that its writer can go on.
                    count @ 1.. => _ = libc::write(2, buffer.as_ptr().cast(), count.cast_unsigned()),
                    _ => pipe.fd = -1,
                }
            }
        }
        libc::_exit(0)
    }
}

/// Has this process killed when `parent` dies. Fails if that has happened already.
pub(crate) fn die_with(parent: Pid) -> io::Result<()> {
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    if Pid::parent() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
}

/// A child that has ended. It keeps its pid until it is [reaped](Self::reap).
pub(crate) struct Zombie {
    pub(crate) pid: Pid,
    pub(crate) status: ExitStatus,
}

impl Zombie {
    /// Any child that has ended, without waiting.
    pub(crate) fn find() -> Option<Self> {
        // nix's `waitid` fails on a child killed by a real-time signal, and would leave it for ever.
        // SAFETY: zeroes are a valid `siginfo_t`, and `waitid` sets the two fields that are read.
        let (pid, code, value) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_ALL, 0, &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
            (info.si_pid(), info.si_code, info.si_status())
        };
        let raw = match code {
            libc::CLD_EXITED => value << 8,
            libc::CLD_DUMPED => value | 0x80,
            _ => value,
        };
        (pid > 0).then(|| Self { pid: Pid::from_raw(pid), status: ExitStatus::from_raw(raw) })
    }

    pub(crate) fn reap(self) {
        reap(self.pid);
    }
}

/// Reaps every child that has ended, and says whether any is left.
pub(crate) fn reap_all() -> bool {
    loop {
        // SAFETY: the call takes a null pointer when the status is not wanted.
        match unsafe { libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) } {
            0 => return true,
            ..0 => return false,
            _ => {}
        }
    }
}

/// Waits for the child `pid` to end, and frees its pid. `None` if something else has reaped it.
pub(crate) fn reap(pid: Pid) -> Option<ExitStatus> {
    let mut status = 0;
    // SAFETY: the status is written to a live integer.
    super::retry(|| Errno::result(unsafe { libc::waitpid(pid.as_raw(), &mut status, 0) })).ok()?;
    Some(ExitStatus::from_raw(status))
}

/// Exits a forked child without the exit handlers that it shares with its parent.
pub(crate) fn exit_fork() -> ! {
    let _ = io::stdout().flush();
    // SAFETY: neither call takes a pointer to anything.
    unsafe {
        libc::fflush(ptr::null_mut());
        libc::_exit(0)
    }
}

/// How a process ended, as the rest of a sentence about it.
pub(crate) fn describe_exit(status: ExitStatus) -> String {
    match (status.code(), status.signal()) {
        (Some(code), _) => format!("exited with status {code}"),
        (None, number) => match number.map(Signal::try_from) {
            Some(Ok(signal)) => format!("was killed by {signal}"),
            _ => format!("was killed by signal {}", number.unwrap_or_default()),
        },
    }
}

/// A descriptor that becomes readable when `pid` exits. There is none before Linux 5.3.
pub(crate) fn pidfd_open(pid: Pid) -> Result<OwnedFd, Errno> {
    // SAFETY: the call takes no pointer, and its descriptor is new, so nothing else owns it.
    unsafe {
        let number = Errno::result(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0))?;
        Ok(OwnedFd::from_raw_fd(number as RawFd))
    }
}

/// A process that can be signalled without the risk that its pid has passed to another.
#[derive(Debug)]
pub(crate) struct PidHandle {
    pid: Pid,
    /// Absent before Linux 5.3, where a sandbox forbids it, and when descriptors have run out.
    pidfd: Option<OwnedFd>,
}

impl PidHandle {
    /// `None` if there is no such process.
    pub(crate) fn open(pid: Pid) -> Option<Self> {
        if pid.as_raw() <= 1 {
            return None;
        }
        match pidfd_open(pid) {
            Ok(pidfd) => Some(Self { pid, pidfd: Some(pidfd) }),
            Err(Errno::ESRCH | Errno::EINVAL) => None,
            Err(_) => Some(Self { pid, pidfd: None }),
        }
    }

    /// Sends `signal`. The error for a process that has ended already is `ESRCH`.
    pub(crate) fn signal(&self, signal: libc::c_int) -> Result<(), Errno> {
        if let Some(pidfd) = &self.pidfd {
            let (pidfd, no_info) = (pidfd.as_raw_fd(), ptr::null::<libc::siginfo_t>());
            // SAFETY: the call reads no memory; a null `siginfo_t` is allowed.
            let sent = unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd, signal, no_info, 0) };
            match Errno::result(sent) {
                // A sandbox may allow one of the pidfd calls and not the other.
                Err(Errno::ENOSYS | Errno::EPERM) => {}
                sent => return sent.map(drop),
            }
        }
        // SAFETY: the call takes no pointer.
        Errno::result(unsafe { libc::kill(self.pid.as_raw(), signal) }).map(drop)
    }
}
