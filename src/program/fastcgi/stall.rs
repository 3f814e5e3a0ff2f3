//! Telling from `/proc` that a program which has not accepted yet never will in time.
//!
//! A slow start must not be taken for that, so only waits whose end is known count.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;
use std::{fmt, iter};

use nix::unistd::Pid;

use crate::sys::proc::{has_our_pids, numbers_in};
use crate::sys::process_group::ProcessGroup;

/// What a whole process group is waiting for, in place of a connection on its descriptor 0.
#[derive(Clone, Copy)]
pub(super) enum Stall {
    OwnSocket,
    LongSleep,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OwnSocket => {
                "it accepts on a socket of its own instead of descriptor 0; give the address to \
                 --listen, and none to the program"
            }
            Self::LongSleep => "it sleeps for longer than the start timeout, and accepts no connection",
        })
    }
}

#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
enum Wait {
    Child,
    Signal,
    Accept { descriptor: u64 },
    Sleep { timespec: u64 },
}

/// `None` if any thread of `group` may yet come to the `listener` with this inode within `limit`, or
/// if `/proc` does not tell.
pub(super) fn find(leader: Pid, listener: u64, limit: Duration) -> Option<Stall> {
    if !has_our_pids() {
        return None;
    }
    let (group, mut stall) = (ProcessGroup::of(leader), None);
    let threads =
        group.pids().flat_map(|pid| iter::repeat(pid).zip(numbers_in(&format!("/proc/{pid}/task"))));
    for (pid, thread) in threads {
        let directory = format!("/proc/{pid}/task/{thread}");
        let read = |file| fs::read_to_string(format!("{directory}/{file}")).ok();
        stall = match wait(&read("syscall")?)? {
            // This thread wakes when one of its children does.
            Wait::Child => {
                let is_member = |child: &str| group.pids().any(|pid| child.parse() == Ok(pid));
                let children = read("children").filter(|children| !children.is_empty())?;
                children.split_whitespace().all(is_member).then_some(stall)?
            }
            // With no handler, a signal can only kill the process.
            Wait::Signal => {
                let has_no_handler = read("status")?.lines().any(|line| line == "SigCgt:\t0000000000000000");
                has_no_handler.then_some(stall.or(Some(Stall::LongSleep)))?
            }
            Wait::Accept { descriptor } => {
                let socket = fs::read_link(format!("{directory}/fd/{descriptor}")).ok()?;
                (socket.to_str()? != format!("socket:[{listener}]")).then_some(Some(Stall::OwnSocket))?
            }
            Wait::Sleep { timespec } => {
                let mut seconds = [0; 8];
                File::open(format!("{directory}/mem")).ok()?.read_exact_at(&mut seconds, timespec).ok()?;
                let length = Duration::from_secs(u64::from_ne_bytes(seconds));
                (!limit.is_zero() && length > limit).then_some(stall.or(Some(Stall::LongSleep)))?
            }
        };
    }
    stall
}

/// Reads `/proc/PID/syscall`: the number of the call that a thread is in, and then its arguments.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn wait(line: &str) -> Option<Wait> {
    use nix::libc;

    let mut fields = line.split_whitespace();
    let call = fields.next()?.parse().ok()?;
    let mut argument = || u64::from_str_radix(fields.next()?.strip_prefix("0x")?, 16).ok();
    match (call, [argument()?, argument()?, argument()?]) {
        (libc::SYS_wait4 | libc::SYS_waitid, _) => Some(Wait::Child),
        #[cfg(target_arch = "x86_64")]
        (libc::SYS_pause, _) => Some(Wait::Signal),
        (libc::SYS_accept | libc::SYS_accept4, [descriptor, ..]) => Some(Wait::Accept { descriptor }),
        // With a flag, the time is not a length.
        (libc::SYS_nanosleep, [timespec, ..]) | (libc::SYS_clock_nanosleep, [_, 0, timespec]) => {
            Some(Wait::Sleep { timespec })
        }
        _ => None,
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn wait(_: &str) -> Option<Wait> {
    None
}
