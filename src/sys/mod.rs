//! System calls behind safe functions. All of the crate's `unsafe` is here.
#![allow(unsafe_code)]

pub(crate) mod capability;
pub(crate) mod child;
pub(crate) mod descriptor;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
pub(crate) mod origin;
pub(crate) mod poll;
pub(crate) mod proc;
pub(crate) mod process;
pub(crate) mod process_group;
pub(crate) mod queue;
pub(crate) mod shared_memory;
pub(crate) mod signal;
pub(crate) mod socket;
pub(crate) mod title;
pub(crate) mod unix_diag;

use std::io;

pub(crate) use self::process::{PidHandle, SingleThreaded, Zombie, describe_exit};
pub(crate) use self::socket::Ancillary;

/// Repeats `call` for as long as a signal interrupts it.
pub(crate) fn retry<T, E: Into<io::Error>>(mut call: impl FnMut() -> Result<T, E>) -> io::Result<T> {
    loop {
        match call().map_err(Into::into) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Whether `error` means that descriptors or kernel memory have run out for now.
pub(crate) fn is_exhaustion(error: &io::Error) -> bool {
    use nix::libc::{EMFILE, ENFILE, ENOBUFS, ENOMEM, ENOSPC, ETOOMANYREFS};
    matches!(error.raw_os_error(), Some(EMFILE | ENFILE | ENOBUFS | ENOMEM | ENOSPC | ETOOMANYREFS))
}
