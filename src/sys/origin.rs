//! How this process was started, noted before `main` can change any of it.

use std::env;
use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::OnceLock;

use nix::libc;
use nix::unistd::{Pid, getppid};

/// The state at `execve`.
pub(crate) struct Origin {
    /// The path as it was given to `execve`, links unresolved.
    pub(crate) program: Option<PathBuf>,
    pub(crate) directory: Option<PathBuf>,
    pub(crate) environment: Vec<(OsString, OsString)>,
    pub(crate) parent: Pid,
}

// A program may change directory or load a `.env` file before it calls `manage`. A reload must
// start from the state before that, or the program would do it on top of its own changes.
// SAFETY: the constructor only reads process state through libc, which is ready by then.
#[unsafe(link_section = ".init_array")]
#[used]
static NOTE_BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn note() {
        get();
    }
    note
};

pub(crate) fn get() -> &'static Origin {
    static ORIGIN: OnceLock<Origin> = OnceLock::new();
    ORIGIN.get_or_init(|| Origin {
        program: program(),
        directory: env::current_dir().ok(),
        environment: env::vars_os().collect(),
        parent: getppid(),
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
