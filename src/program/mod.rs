//! Pools of other programs: FastCGI programs behind a relay or on the socket itself, and CGI scripts.

mod cgi;
mod child;
mod content_length;
pub(crate) mod executable;
mod fastcgi;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
mod output_log;
mod params;
pub(crate) mod php;
mod response;
pub(crate) mod shared;

pub(crate) use self::cgi::Cgi;
pub(crate) use self::fastcgi::dedicated::DedicatedRelay;
pub(crate) use self::fastcgi::launcher::Launcher;
pub(crate) use self::fastcgi::{direct, ready_request};
pub(crate) use self::output_log::hand_over_output;
