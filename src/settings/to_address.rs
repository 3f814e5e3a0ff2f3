//! The types that a builder method takes as an address.

use std::ffi::{OsStr, OsString};
use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};

/// An address for [`ProcManager::listen`](crate::ProcManager::listen): text or a path as for the flag, a port
/// on loopback, or a `SocketAddr`.
///
/// The compiler infers `Kind`, which only keeps the implementations from overlapping. Other crates cannot
/// implement this trait.
pub trait ToAddress<Kind>: Sealed<Kind> {}

impl<T: Sealed<Kind>, Kind> ToAddress<Kind> for T {}

#[allow(unreachable_pub, reason = "a public trait's supertrait must be public")]
mod sealed {
    pub trait Sealed<Kind> {
        fn into_text(self) -> std::ffi::OsString;
    }
}
use sealed::Sealed;

impl<T: AsRef<OsStr>> Sealed<OsString> for T {
    fn into_text(self) -> OsString {
        self.as_ref().into()
    }
}

macro_rules! as_displayed {
    ($($type:ty),+) => {$(
        impl Sealed<SocketAddr> for $type {
            fn into_text(self) -> OsString {
                self.to_string().into()
            }
        }
    )+};
}
as_displayed!(u16, SocketAddr, SocketAddrV4, SocketAddrV6, super::Address);
