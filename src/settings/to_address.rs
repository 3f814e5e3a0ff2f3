//! The types that a builder method takes as an address.

use std::ffi::{OsStr, OsString};
use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};

/// An address for [`ProcManager::listen`](crate::ProcManager::listen): text or a path as for the flag, a port
/// on loopback, or a `SocketAddr`.
///
/// The compiler infers `Kind`, which only keeps the implementations from overlapping. Other crates cannot
/// implement this trait.
#[allow(private_bounds, reason = "that seals the trait")]
pub trait ToAddress<Kind>: Sealed<Kind> {}

impl<T: Sealed<Kind>, Kind> ToAddress<Kind> for T {}

/// No other crate can name this trait.
pub(crate) trait Sealed<Kind> {
    fn into_text(self) -> OsString;
}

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
