//! Pools of other programs: FastCGI programs behind a relay or on the socket itself, and CGI scripts.

mod cgi;
mod child;
mod content_length;
pub(crate) mod executable;
mod fastcgi;
mod output_log;
mod params;
mod response;

pub(crate) use self::cgi::Cgi;
pub(crate) use self::fastcgi::direct;
pub(crate) use self::fastcgi::launcher::Launcher;
pub(crate) use self::fastcgi::relay::Relay;
