//! Starting another program with a clean slate, tied to the life of this process.

use std::convert::Infallible;
use std::ffi::{CString, OsStr};
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{io, ptr};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::libc::{self, c_char, c_int, c_void};
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::{Pid, pipe2};

/// The stack of a child until it runs its program. It needs a few hundred bytes, and a C library
/// that looks a function up on first use a few thousand.
const STACK_SIZE: usize = 32 * 1024;
/// `fcntl`'s command to choose the signal for `O_ASYNC`.
const F_SETSIG: c_int = 10;

/// Kills a process group when it is dropped, or when this process dies in any way.
///
/// The guard is both ends of a pipe that carries nothing. Each end is set to send the group SIGKILL on an
/// event, and the only possible event is that the other end closes. The kernel remembers the group itself
/// and not its number, so an unrelated group that gets the number later is safe.
#[derive(Debug)]
pub(crate) struct GroupKillGuard([OwnedFd; 2]);

impl GroupKillGuard {
    /// Lets the group live on.
    pub(crate) fn disarm(self) {
        for end in &self.0 {
            // This cannot fail on a pipe that is open.
            let _ = nix::fcntl::fcntl(end, nix::fcntl::FcntlArg::F_SETFL(OFlag::empty()));
        }
    }
}

/// Strings in the form that `execve` takes.
pub(crate) struct CStringArray {
    _strings: Vec<CString>,
    /// The address of each string, and then zero.
    addresses: Vec<usize>,
}

impl CStringArray {
    pub(crate) fn new(strings: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<Self> {
        let strings = strings.into_iter().map(|text| CString::new(text.as_ref().as_bytes()));
        let strings = strings.collect::<Result<Vec<_>, _>>()?;
        let addresses = strings.iter().map(|string| string.as_ptr().expose_provenance()).chain([0]).collect();
        Ok(Self { _strings: strings, addresses })
    }

    fn as_ptr(&self) -> *const *const c_char {
        self.addresses.as_ptr().cast()
    }
}

/// A program to run, and all that it is given.
pub(crate) struct SpawnConfig<'a> {
    pub(crate) file: CString,
    pub(crate) arguments: CStringArray,
    pub(crate) environment: CStringArray,
    pub(crate) directory: Option<CString>,
    /// The program's descriptors 0, 1 and 2.
    pub(crate) stdio: [OwnedFd; 3],
    /// More descriptors, which keep their numbers.
    pub(crate) inherited: &'a [BorrowedFd<'a>],
}

/// What a new child reads of its parent's memory, and the one field that it writes.
struct CloneArgs<'a> {
    config: SpawnConfig<'a>,
    kill_guard: GroupKillGuard,
    parent: Pid,
    failure: Option<io::Error>,
}

/// Runs a program. It leads a new process group, has no signal blocked or ignored, and has no other
/// descriptors than those in `config`. A file without `#!` is never handed to a shell.
///
/// Until then the child shares this process's memory, as with `posix_spawn`, which cannot set up the kill
/// guard. A fork would copy the page tables, and cost more than many a script does.
pub(crate) fn spawn(mut config: SpawnConfig<'_>) -> io::Result<(SpawnedChild, GroupKillGuard)> {
    for descriptor in config.stdio.iter_mut().filter(|descriptor| descriptor.as_raw_fd() < 3) {
        // A `dup2` of another descriptor might overwrite this one before its own turn.
        *descriptor = descriptor.try_clone()?;
    }
    let kill_guard = GroupKillGuard(pipe2(OFlag::O_CLOEXEC)?.into());
    let mut args = CloneArgs { config, kill_guard, parent: Pid::this(), failure: None };
    let mut stack = [MaybeUninit::<u128>::uninit(); STACK_SIZE / size_of::<u128>()];
    let (top, flags) = (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD);
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: this thread sleeps until the child has run its program or exited, so the child has
    // `args`, `stack` and this thread's `errno` to itself. No handler of ours can run in it: every
    // signal is blocked until it has dropped them all.
    let pid = Errno::result(unsafe { libc::clone(child_main, top.cast(), flags, (&raw mut args).cast()) });
    let _ = mask.thread_set_mask();
    let mut spawned = SpawnedChild { pid: Pid::from_raw(pid?), status: None };
    let Some(error) = args.failure else { return Ok((spawned, args.kill_guard)) };
    // The child exits by itself after a failure.
    spawned.reap(0);
    Err(error)
}

/// Where a child begins.
extern "C" fn child_main(args: *mut c_void) -> c_int {
    // SAFETY: `spawn` passed this pointer, and does not touch it meanwhile.
    let args = unsafe { &mut *args.cast::<CloneArgs<'_>>() };
    args.failure = execute(args).err();
    127
}

/// Other threads of the parent are running in this memory, so it takes no lock and allocates nothing.
fn execute(CloneArgs { config, kill_guard, parent, .. }: &CloneArgs<'_>) -> io::Result<Infallible> {
    // SAFETY: these calls change only the child's own descriptors, directory and signals. The strings and
    // arrays that they read are null-terminated, and zeroes are a valid time and the kernel's `sigaction`
    // for the default disposition.
    unsafe {
        Errno::result(libc::setpgid(0, 0))?;
        // What was sent to the pool's group while the child was still in it is not for the child.
        let (all, no_time): (_, libc::timespec) = (SigSet::all(), mem::zeroed());
        while libc::sigtimedwait(all.as_ref(), ptr::null_mut(), &no_time) > 0 {}
        for end in kill_guard.0.each_ref().map(AsRawFd::as_raw_fd) {
            // Where a sandbox refuses this, the parent-death signal still covers the leader.
            if libc::fcntl(end, F_SETSIG, libc::SIGKILL) == 0 {
                libc::fcntl(end, libc::F_SETOWN, -libc::getpid());
                libc::fcntl(end, libc::F_SETFL, libc::O_ASYNC);
            }
        }
        super::process::die_with(*parent)?;
        for (number, descriptor) in (0..).zip(&config.stdio) {
            Errno::result(libc::dup2(descriptor.as_raw_fd(), number))?;
        }
        if let Some(directory) = &config.directory {
            Errno::result(libc::chdir(directory.as_ptr()))?;
        }
        // The C library's own call would skip the two signals that it reserves.
        let (default, no_old, last_signal) = ([0_u64; 8], ptr::null_mut::<u64>(), libc::SIGRTMAX());
        for signal in 1..=last_signal {
            let set_size = (last_signal as usize).div_ceil(8);
            libc::syscall(libc::SYS_rt_sigaction, signal, default.as_ptr(), no_old, set_size);
        }
        SigSet::empty().thread_set_mask()?;
        if libc::syscall(libc::SYS_close_range, 3, c_int::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0 {
            // Before Linux 5.11. Our own descriptors have the flag; inherited ones are low.
            for number in 3..1024 {
                libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC);
            }
        }
        for descriptor in config.inherited {
            Errno::result(libc::fcntl(descriptor.as_raw_fd(), libc::F_SETFD, 0))?;
        }
        super::descriptor::restore_limit()?;
        libc::execve(config.file.as_ptr(), config.arguments.as_ptr(), config.environment.as_ptr());
    }
    Err(io::Error::last_os_error())
}

/// A child of this process.
pub(crate) struct SpawnedChild {
    pub(crate) pid: Pid,
    /// Once this is known, the pid may belong to an unrelated process.
    status: Option<ExitStatus>,
}

impl SpawnedChild {
    /// The child's exit status, if it has exited.
    pub(crate) fn status(&mut self) -> Option<ExitStatus> {
        self.reap(libc::WNOHANG)
    }

    /// Kills the child, and waits until it is reaped. One that cannot be killed is not waited for.
    pub(crate) fn kill(&mut self) -> Result<(), Errno> {
        if self.status().is_none() {
            kill(self.pid, Signal::SIGKILL)?;
            self.reap(0);
        }
        Ok(())
    }

    fn reap(&mut self, options: c_int) -> Option<ExitStatus> {
        let mut raw = 0;
        // SAFETY: the call writes one `int`. nix's own fails on a death by a real-time signal.
        let wait = || Errno::result(unsafe { libc::waitpid(self.pid.as_raw(), &mut raw, options) });
        // The call fails only if SIGCHLD is ignored and the child is gone, which counts as success.
        if self.status.is_none() && !matches!(super::retry(wait), Ok(0)) {
            self.status = Some(ExitStatus::from_raw(raw));
        }
        self.status
    }
}
