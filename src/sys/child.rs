//! Starting another program with a clean slate, tied to the life of this process.

use std::ffi::{CString, OsStr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::{io, ptr};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::libc::{self, c_char, c_int};
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, pipe2};

/// `fcntl`'s command to choose the signal for `O_ASYNC`.
const F_SETSIG: c_int = 10;

/// Kills a process group when it is dropped, or when this process dies in any way.
///
/// It is both ends of a pipe that carries nothing. Each end is set to send the group SIGKILL on an
/// event, and the only event there can be is that the other end closes. The kernel remembers the
/// group itself and not its number, so a stranger that gets the number later is safe.
#[derive(Debug)]
pub(crate) struct Tether([OwnedFd; 2]);

/// Strings in the form that `execve` takes.
pub(crate) struct Words {
    _strings: Vec<CString>,
    /// The address of each string, and then zero.
    addresses: Vec<usize>,
}

impl Words {
    pub(crate) fn new(words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<Self> {
        let strings = words.into_iter().map(|word| CString::new(word.as_ref().as_bytes()));
        let strings = strings.collect::<Result<Vec<_>, _>>()?;
        let addresses = strings.iter().map(|string| string.as_ptr().expose_provenance()).chain([0]).collect();
        Ok(Self { _strings: strings, addresses })
    }

    fn as_ptr(&self) -> *const *const c_char {
        self.addresses.as_ptr().cast()
    }
}

/// Runs the file that `command` names, with its directory and standard descriptors.
///
/// The child leads a new process group, has no signal blocked or ignored, and has no other
/// descriptor than `inherited`. Unlike `Command`, this never hands a file without `#!` to a shell.
pub(crate) fn spawn(
    mut command: Command,
    arguments: Words,
    environment: Words,
    inherited: Option<BorrowedFd<'_>>,
) -> io::Result<(Child, Tether)> {
    let path = CString::new(command.get_program().as_bytes())?;
    let tether = Tether(pipe2(OFlag::O_CLOEXEC)?.into());
    let ends = tether.0.each_ref().map(AsRawFd::as_raw_fd);
    let inherited = inherited.map(|descriptor| descriptor.as_raw_fd());
    let (parent, last_signal, limit) = (Pid::this(), libc::SIGRTMAX(), super::descriptor::limit());
    // SAFETY: the closure allocates nothing and makes only system calls that are safe between fork
    // and exec. It owns the strings and null-terminated arrays that `execve` reads, and zeroes are
    // the kernel's `sigaction` for the default disposition.
    unsafe {
        command.process_group(0).pre_exec(move || {
            for end in ends {
                // Where a sandbox refuses this, the parent-death signal still covers the leader.
                if libc::fcntl(end, F_SETSIG, libc::SIGKILL) == 0 {
                    libc::fcntl(end, libc::F_SETOWN, -libc::getpid());
                    libc::fcntl(end, libc::F_SETFL, libc::O_ASYNC);
                }
            }
            super::process::die_with(parent)?;
            // The C library's own call would skip the two signals that it reserves.
            let (default, no_old) = ([0_u64; 8], ptr::null_mut::<u64>());
            for signal in 1..=last_signal {
                let set_size = (last_signal as usize).div_ceil(8);
                libc::syscall(libc::SYS_rt_sigaction, signal, default.as_ptr(), no_old, set_size);
            }
            SigSet::empty().thread_set_mask()?;
            if libc::syscall(libc::SYS_close_range, 3, c_int::MAX, libc::CLOSE_RANGE_CLOEXEC) != 0 {
                // Before Linux 5.11. Our own descriptors have the flag; inherited ones are low.
                for number in 3..limit.min(1024) {
                    libc::fcntl(number as RawFd, libc::F_SETFD, libc::FD_CLOEXEC);
                }
            }
            if let Some(number) = inherited {
                Errno::result(libc::fcntl(number, libc::F_SETFD, 0))?;
            }
            libc::execve(path.as_ptr(), arguments.as_ptr(), environment.as_ptr());
            Err(io::Error::last_os_error())
        });
    }
    Ok((command.spawn()?, tether))
}

/// A descriptor that becomes readable when `pid` ends. There is none before Linux 5.3.
pub(crate) fn exit_notice(pid: Pid) -> Option<OwnedFd> {
    // SAFETY: the call takes no pointer, and its descriptor is new, so nothing else owns it.
    unsafe {
        let number = libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0);
        (number >= 0).then(|| OwnedFd::from_raw_fd(number as RawFd))
    }
}

/// Whether the peer of a Unix socket has yet to read some of what was sent to it.
pub(crate) fn has_unread_output(socket: impl AsFd) -> bool {
    let mut charged: c_int = 0;
    // SAFETY: the request writes one `int`.
    unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut charged) };
    // The kernel counts whole buffers, and keeps 1 of the last until it has woken the sender.
    charged > 1
}
