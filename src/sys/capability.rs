//! The capabilities of this process.

use nix::libc;

/// One of the first 32 capabilities in capabilities(7).
#[derive(Clone, Copy)]
pub(crate) struct Capability {
    number: u32,
    pub(crate) name: &'static str,
}

impl Capability {
    pub(crate) const CHOWN: Self = Self { number: 0, name: "CAP_CHOWN" };
    pub(crate) const KILL: Self = Self { number: 5, name: "CAP_KILL" };
    pub(crate) const SETGID: Self = Self { number: 6, name: "CAP_SETGID" };
    pub(crate) const SETUID: Self = Self { number: 7, name: "CAP_SETUID" };
    pub(crate) const SYS_CHROOT: Self = Self { number: 18, name: "CAP_SYS_CHROOT" };
    pub(crate) const SYS_PTRACE: Self = Self { number: 19, name: "CAP_SYS_PTRACE" };
    pub(crate) const SYS_RESOURCE: Self = Self { number: 24, name: "CAP_SYS_RESOURCE" };

    /// Whether it is known not to be in effect. Where a sandbox will not tell, the call that needs it will.
    pub(crate) fn is_missing(self) -> bool {
        const VERSION_3: u32 = 0x2008_0522;
        // The header holds the version and a pid, where 0 is the caller.
        let (mut header, mut sets) = ([VERSION_3, 0], [0_u32; 6]);
        // SAFETY: for this version the kernel writes two triples of `u32`, each with the effective set first.
        let result = unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) };
        result == 0 && sets[0] & (1 << self.number) == 0
    }
}
