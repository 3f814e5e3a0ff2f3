//! How this process was started, noted before `main` can change any of it.

use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::{env, io};

use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, getppid};

use super::signal;

/// The state at `execve`.
pub(crate) struct Origin {
    /// The path as it was given to `execve`, links unresolved.
    pub(crate) program: Option<PathBuf>,
    pub(crate) directory: Option<PathBuf>,
    pub(crate) environment: Vec<(OsString, OsString)>,
    pub(crate) parent: Pid,
    /// How many other threads there were. They are not the program's: qemu-user has one, and starts it again
    /// in each fork.
    pub(super) emulator_threads: usize,
    /// The soft and the hard limit.
    open_files: Option<(libc::rlim_t, libc::rlim_t)>,
    ignored_signals: SigSet,
}

impl Origin {
    /// Makes `command` start as the first template did: with the original open-files limits, the same
    /// signals ignored, and none blocked. The manager has since raised the limits and caught the signals.
    pub(crate) fn restore_in(&'static self, command: &mut Command) {
        let restore = || -> io::Result<()> {
            if let Some((soft, hard)) = self.open_files {
                // Only root could raise a hard limit that has been lowered since.
                let hard = hard.min(getrlimit(Resource::RLIMIT_NOFILE)?.1);
                setrlimit(Resource::RLIMIT_NOFILE, soft.min(hard), hard)?;
            }
            // No template ignores SIGCHLD, or its workers would exit without a status.
            for ignored in self.ignored_signals.iter().filter(|&it| it != Signal::SIGCHLD) {
                signal::ignore(ignored)?;
            }
            Ok(SigSet::empty().thread_set_mask()?)
        };
        // SAFETY: the closure makes only system calls that are safe between fork and exec.
        unsafe { command.pre_exec(restore) };
    }
}

// A program may change directory or load a `.env` file before it calls `manage`. A reload must
// start from the state before that, or the program would do it on top of its own changes.
// SAFETY: the constructor only reads process state through libc, which is ready by then.
#[unsafe(link_section = ".init_array")]
#[used]
static RECORD_BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn record() {
        get();
    }
    record
};

pub(crate) fn get() -> &'static Origin {
    static ORIGIN: OnceLock<Origin> = OnceLock::new();
    ORIGIN.get_or_init(|| Origin {
        program: program(),
        directory: env::current_dir().ok(),
        environment: env::vars_os().collect(),
        parent: getppid(),
        emulator_threads: super::proc::count_threads().saturating_sub(1),
        open_files: getrlimit(Resource::RLIMIT_NOFILE).ok(),
        ignored_signals: Signal::iterator().filter(|&it| signal::is_ignored(it)).collect(),
    })
}

fn program() -> Option<PathBuf> {
    // SAFETY: AT_EXECFN is null or a C string that the kernel put on the initial stack for good.
    let path = unsafe {
        let pointer = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        (!pointer.is_null()).then(|| CStr::from_ptr(pointer))
    }?;
    Some(OsStr::from_bytes(path.to_bytes()).into())
}
