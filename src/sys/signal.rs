//! Signal masks, and the handlers of templates and workers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, mem, ptr};

use nix::errno::Errno;
use nix::libc::{self, c_int};
use nix::sys::signal::{SigSet, Signal};

/// The signals that ask for a graceful stop.
pub(crate) const STOP: [Signal; 4] = [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGINT];
/// The other signals that are meant for the manager.
pub(crate) const CONTROL: [Signal; 4] = [Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGTTIN, Signal::SIGTTOU];

static STOP_REQUESTED: AtomicBool = AtomicBool::new(false);

/// The signal that ends a worker's wait for work. It is blocked at all other times, so it never
/// interrupts the application. Applications count their real-time signals up from SIGRTMIN.
pub(crate) fn wake() -> c_int {
    libc::SIGRTMAX() - 3
}

/// Every signal that the manager acts on.
pub(crate) fn managed() -> SigSet {
    STOP.into_iter().chain(CONTROL).chain([Signal::SIGCHLD]).collect()
}

/// Blocks [`wake`] in this thread, and returns the mask to wait with, which lets it through.
pub(crate) fn block_wake() -> io::Result<SigSet> {
    let mut set = *SigSet::thread_get_mask()?.as_ref();
    // SAFETY: the set is initialised, and stays so with a valid signal added or removed.
    let (blocked, waiting) = unsafe {
        libc::sigaddset(&mut set, wake());
        let blocked = SigSet::from_sigset_t_unchecked(set);
        libc::sigdelset(&mut set, wake());
        (blocked, SigSet::from_sigset_t_unchecked(set))
    };
    blocked.thread_set_mask()?;
    Ok(waiting)
}

/// Makes `signal` do nothing. Unlike `SIG_IGN`, this is not passed on to programs started later.
pub(crate) fn set_noop_handler(signal: c_int) -> io::Result<()> {
    extern "C" fn nothing(_: c_int) {}
    install(signal, nothing as *const () as libc::sighandler_t)
}

/// Undoes an inherited `SIG_IGN` for SIGCHLD, under which children vanish without a status.
pub(crate) fn keep_zombies() -> io::Result<()> {
    if is_ignored(Signal::SIGCHLD) { install(libc::SIGCHLD, libc::SIG_DFL) } else { Ok(()) }
}

/// Sets `SIG_IGN` for `signal`, which programs started later inherit.
pub(super) fn ignore(signal: Signal) -> io::Result<()> {
    install(signal as c_int, libc::SIG_IGN)
}

pub(super) fn is_ignored(signal: Signal) -> bool {
    // SAFETY: zeroes are a valid `sigaction`, and with no new action the call only reads.
    let handler = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal as c_int, ptr::null(), &mut action);
        action.sa_sigaction
    };
    handler == libc::SIG_IGN
}

/// Makes `signal` call [`request_stop`].
pub(crate) fn stop_on(signal: Signal) -> io::Result<()> {
    extern "C" fn handler(_: c_int) {
        request_stop();
    }
    install(signal as c_int, handler as *const () as libc::sighandler_t)
}

/// Notes that this worker should stop, and ends its wait. Safe in a signal handler.
pub(crate) fn request_stop() {
    STOP_REQUESTED.store(true, Ordering::SeqCst);
    wake_self();
}

/// Ends the wait of one thread of this worker. Safe in a signal handler.
pub(crate) fn wake_self() {
    let errno = Errno::last_raw();
    // SAFETY: neither call takes a pointer.
    unsafe { libc::kill(libc::getpid(), wake()) };
    Errno::set_raw(errno);
}

/// Ends the wait of one given thread of this process, or its next wait.
#[cfg(feature = "tower")]
pub(crate) fn wake_thread(thread: nix::unistd::Pid) {
    // SAFETY: neither call takes a pointer.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread.as_raw(), wake()) };
}

pub(crate) fn is_stop_requested() -> bool {
    STOP_REQUESTED.load(Ordering::SeqCst)
}

fn install(signal: c_int, handler: libc::sighandler_t) -> io::Result<()> {
    // SAFETY: zeroes are a valid `sigaction` with an empty mask, and every handler in this file is
    // async-signal-safe.
    let result = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler;
        action.sa_flags = libc::SA_RESTART;
        libc::sigaction(signal, &action, ptr::null_mut())
    };
    Ok(Errno::result(result).map(drop)?)
}
