//! What `ps` shows for this process.
//!
//! The kernel is pointed at a buffer of ours, so the real arguments and environment stay as they
//! are. That needs no privilege, but it does need `CONFIG_CHECKPOINT_RESTORE`; without it `ps`
//! goes on showing the command line.

use std::iter;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use nix::libc;

use super::proc::Stat;

const CAPACITY: usize = 192;

static BUFFER: OnceLock<Option<Box<[AtomicU8]>>> = OnceLock::new();
static STATE_AT: AtomicUsize = AtomicUsize::new(0);

/// Sets the title to `stem`, which [`set_state`] adds to. The first call must come while the
/// process has one thread.
pub(crate) fn set(stem: &str) {
    if let Some(buffer) = BUFFER.get_or_init(install) {
        write(buffer, 0, stem);
        STATE_AT.store(stem.len(), Relaxed);
    }
}

/// Replaces what follows the stem. It makes no system call.
pub(crate) fn set_state(state: &str) {
    if let Some(Some(buffer)) = BUFFER.get() {
        write(buffer, STATE_AT.load(Relaxed), state);
    }
}

fn write(buffer: &[AtomicU8], at: usize, text: &str) {
    for (cell, byte) in buffer.iter().take(CAPACITY).skip(at).zip(text.bytes().chain([0])) {
        cell.store(byte, Relaxed);
    }
}

/// `struct prctl_mm_map`.
#[repr(C)]
struct MemoryMap {
    addresses: [u64; 11],
    auxv: usize,
    auxv_size: u32,
    exe_fd: u32,
}

fn install() -> Option<Box<[AtomicU8]>> {
    // When the last byte is not zero, the kernel shows the buffer only up to its first zero.
    let buffer: Box<[AtomicU8]> = iter::repeat_n(0, CAPACITY + 1).chain([b' ']).map(AtomicU8::new).collect();
    let title = buffer.as_ptr_range();
    let stat = Stat::read("self")?;
    let field = |number| stat.field(number);
    // SAFETY: `sbrk(0)` only reads the program break.
    let program_break = unsafe { libc::sbrk(0) } as u64;
    let (code, data) = ((field(26)?, field(27)?), (field(45)?, field(46)?));
    let (heap, stack, environment) = (field(47)?, field(28)?, (field(50)?, field(51)?));
    #[rustfmt::skip]
    let addresses = [
        code.0, code.1, data.0, data.1, heap, program_break, stack,
        title.start as u64, title.end as u64, environment.0, environment.1,
    ];
    let map = MemoryMap { addresses, auxv: 0, auxv_size: 0, exe_fd: u32::MAX };
    let (option, size) = (libc::PR_SET_MM_MAP as libc::c_ulong, size_of_val(&map));
    // SAFETY: every address but the title's is the one in force: with one thread and no allocation
    // since `sbrk`, the break has not moved. The buffer is kept in a static, so it is never freed.
    let result = unsafe { libc::prctl(libc::PR_SET_MM, option, &raw const map, size, 0_usize) };
    (result == 0).then_some(buffer)
}
