//! Descriptors that are known by number: inherited ones, and the open-files limit.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// The soft limit for the programs that this process starts, or 0 while that is its own.
static PROGRAM_LIMIT: AtomicUsize = AtomicUsize::new(0);

/// Opens `/dev/null` on each closed standard descriptor, so that no socket lands on one.
pub(crate) fn fill_standard() -> io::Result<()> {
    // SAFETY: F_GETFD only asks whether the number is open.
    while (0..=2).any(|number| unsafe { libc::fcntl(number, libc::F_GETFD) } < 0) {
        let null = null()?;
        fcntl(&null, FcntlArg::F_SETFD(nix::fcntl::FdFlag::empty()))?;
        let _stays_open = null.into_raw_fd();
    }
    Ok(())
}

/// `/dev/null`, open for reading and writing.
pub(crate) fn null() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/null")
}

/// Takes over descriptor `number`, which the parent process handed down, if `wanted` accepts it.
///
/// The number is left open on `/dev/null` rather than closed, so no other owner of it, real or
/// imagined, is left with a dangling descriptor. A number beyond the soft limit cannot be reopened,
/// and is closed.
pub(crate) fn adopt(number: RawFd, wanted: impl FnOnce(&OwnedFd) -> bool) -> io::Result<Option<OwnedFd>> {
    // SAFETY: duplicating touches no memory, and fails cleanly if the number is not open.
    let duplicate = match Errno::result(unsafe { libc::fcntl(number, libc::F_DUPFD_CLOEXEC, 3) }) {
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(duplicate) => unsafe { OwnedFd::from_raw_fd(duplicate) },
        Err(Errno::EBADF) => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    if !wanted(&duplicate) {
        return Ok(None);
    }
    if number as usize >= limit() {
        // SAFETY: the descriptor was meant for the caller, who now has the duplicate.
        unsafe { libc::close(number) };
        return Ok(Some(duplicate));
    }
    let null = null()?;
    let flags = if number > 2 { libc::O_CLOEXEC } else { 0 };
    // SAFETY: the number stays open, and what it referred to was meant for the caller.
    Errno::result(unsafe { libc::dup3(std::os::fd::AsRawFd::as_raw_fd(&null), number, flags) })?;
    Ok(Some(duplicate))
}

/// Duplicates `descriptor` to the first free number from `lowest` up. Nothing is overwritten.
pub(crate) fn duplicate_from(descriptor: impl AsFd, lowest: usize) -> io::Result<OwnedFd> {
    let lowest = RawFd::try_from(lowest).map_err(|_| Errno::EINVAL)?;
    let duplicate = fcntl(descriptor, FcntlArg::F_DUPFD_CLOEXEC(lowest))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(duplicate) })
}

/// The soft limit on open descriptors.
pub(crate) fn limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| usize::try_from(soft).unwrap_or(usize::MAX))
}

/// Raises the soft limit toward `wanted`, as far as the hard limit allows. Programs keep the old one.
pub(crate) fn raise_limit(wanted: usize) {
    let _ = PROGRAM_LIMIT.compare_exchange(0, limit(), Ordering::Relaxed, Ordering::Relaxed);
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let raised = soft.max(hard.min(wanted as libc::rlim_t));
        // On failure the limit stays, and callers size themselves by what it is.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, raised, hard);
    }
}

/// Sets the soft limit of this process and its programs, and raises the hard limit if that is lower.
pub(crate) fn set_limit(wanted: u32) -> io::Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, wanted.into(), hard.max(wanted.into()))?;
    PROGRAM_LIMIT.store(wanted as usize, Ordering::Relaxed);
    Ok(())
}

/// Undoes [`raise_limit`] in a process that is about to execute a program. The program may use `select`,
/// or close every possible descriptor. This takes no lock and allocates nothing.
pub(crate) fn restore_limit() -> io::Result<()> {
    let soft = PROGRAM_LIMIT.load(Ordering::Relaxed) as libc::rlim_t;
    if soft != 0 {
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, soft.min(hard), hard)?;
    }
    Ok(())
}

/// Raises the hard limit to `wanted`, if it is lower and this process may.
pub(crate) fn raise_hard_limit(wanted: u32) {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft, hard.max(wanted.into()));
    }
}

/// How many descriptors this process has open, if `/proc` tells.
pub(crate) fn count_open() -> Option<usize> {
    Some(fs::read_dir("/proc/self/fd").ok()?.count())
}

/// The device and inode, which tell one file from another for as long as one of them is open.
pub(crate) fn file_id(metadata: &std::fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt;
    (metadata.dev(), metadata.ino())
}
