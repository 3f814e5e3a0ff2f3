//! Tests through the public API, with bytes in and bytes out.

mod cgi;
mod client;
mod encode;
mod params;
mod properties;
mod record;
mod server;
mod support;
