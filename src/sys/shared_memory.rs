//! Memory that processes share.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicU64;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};

/// A file in memory with no name. Pages cost nothing until they are written.
pub(crate) fn memory_file(label: &str) -> io::Result<File> {
    Ok(memfd_create(label, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?.into())
}

/// A memory file of `words` zeroes whose size nobody can change.
pub(crate) fn create(label: &str, words: usize) -> io::Result<File> {
    let file = memory_file(label)?;
    file.set_len((words * size_of::<AtomicU64>()) as u64)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(file)
}

/// Maps a file made by [`create`], for the rest of the process's life.
pub(crate) fn map(file: &File) -> io::Result<&'static [AtomicU64]> {
    let sealed =
        SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS)?).contains(SealFlag::F_SEAL_SHRINK);
    let length = usize::try_from(file.metadata()?.len()).ok().and_then(NonZeroUsize::new);
    let (Some(length), true) = (length, sealed) else { return Err(io::ErrorKind::InvalidData.into()) };
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the mapping is new, page-aligned and never unmapped, and the seal keeps the file
    // under it. Whatever another process writes there, any bits are a valid atomic integer.
    unsafe {
        let start = mmap(None, length, access, MapFlags::MAP_SHARED, file, 0)?;
        Ok(std::slice::from_raw_parts(start.as_ptr().cast(), length.get() / size_of::<AtomicU64>()))
    }
}
