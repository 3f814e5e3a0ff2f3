//! Memory that processes share.

use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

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
    Ok(Box::leak(Box::new(Mapping::new(file)?)))
}

/// A file made by [`create`], which is mapped until this is dropped.
#[derive(Debug)]
pub(crate) struct Mapping {
    start: NonNull<c_void>,
    length: NonZeroUsize,
}

// SAFETY: the memory belongs to no thread, and is reached only as atomic integers.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(crate) fn new(file: &File) -> io::Result<Self> {
        let seals = SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS)?);
        let length = usize::try_from(file.metadata()?.len()).ok().and_then(NonZeroUsize::new);
        let length = length.filter(|_| seals.contains(SealFlag::F_SEAL_SHRINK));
        let length = length.ok_or(io::ErrorKind::InvalidData)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let start = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Self { start, length })
    }
}

impl Deref for Mapping {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        let words = self.length.get() / size_of::<AtomicU64>();
        // SAFETY: the mapping is page-aligned and lasts as long as `self`, and the seal keeps the file under
        // it. Whatever another process writes there, any bits are a valid atomic integer.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), words) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and every reference into it has borrowed `self`.
        let _ = unsafe { munmap(self.start, self.length.get()) };
    }
}
