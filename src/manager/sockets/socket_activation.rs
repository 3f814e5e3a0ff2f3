//! Taking over inherited listeners: systemd's socket activation, or FastCGI's listener on descriptor 0.

use std::os::fd::OwnedFd;
use std::{env, io};

use socket2::{SockRef, Socket, Type};

use super::listeners::{describe, is_bound_to};
use crate::error::{Context, Error};
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sys::descriptor;

/// Takes the listeners that this process was started with, less those that `listen` leaves out.
pub(crate) fn inherit(settings: &Settings) -> Result<Vec<Socket>, Error> {
    let listens = |descriptor: &OwnedFd| {
        let socket = SockRef::from(descriptor);
        socket.is_listener().unwrap_or(false) && socket.r#type().is_ok_and(|kind| kind == Type::STREAM)
    };
    let number = |name| env::var(name).ok()?.parse::<i32>().ok();
    let is_for_us = number("LISTEN_PID") == Some(std::process::id().cast_signed());
    let mut sockets = Vec::new();
    let count = number("LISTEN_FDS").filter(|_| is_for_us).map_or(0, |count| count.max(0) as usize);
    for number in (3..).take(count) {
        let socket = descriptor::adopt(number, listens).trying_to("take over systemd's socket")?;
        sockets.push(socket.ok_or_else(|| Error::Listen {
            address: format!("descriptor {number} from systemd"),
            source: io::Error::other("it is not a listening stream socket; use ListenStream= and Accept=no"),
        })?);
    }
    if !settings.listen.is_empty() {
        sockets.retain(|socket| {
            let is_named = settings.listen.iter().any(|address| is_bound_to(&SockRef::from(socket), address));
            if !is_named {
                let address = describe(&SockRef::from(socket));
                log_at!(Warn, "systemd's socket {address} is not served, since --listen does not name it");
            }
            is_named
        });
    } else if sockets.is_empty() {
        sockets.extend(descriptor::adopt(0, listens).trying_to("take over the listener on descriptor 0")?);
    }
    Ok(sockets.into_iter().map(Socket::from).collect())
}
