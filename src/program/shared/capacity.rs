//! Checking at its start that an instance takes as many connections at once as the pool may send it.

use std::time::Duration;

use super::servers;
use crate::clock::MonoTime;
use crate::program::child::POLL_INTERVAL;
use crate::program::fastcgi::connection::PREAMBLE;
use crate::program::fastcgi::instance::Instance;
use crate::sys::process::describe_exit;
use crate::sys::socket::{has_unread_output, is_open_and_silent};

/// How long the check waits for one more connection to be taken, besides the time that the program took to
/// load. Many programs fork or start threads only as connections arrive.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(2);

/// Opens `concurrency` connections, and waits until the program has begun to read a request on each. Returns
/// whether it is a prefork server. The error completes a sentence about the program.
pub(super) fn check(
    instance: &mut Instance,
    concurrency: u32,
    loading_time: Duration,
) -> Result<bool, String> {
    let open = || {
        let socket = instance.socket.connect()?;
        socket.send_with_flags(&PREAMBLE, nix::libc::MSG_NOSIGNAL).map(|_| socket)
    };
    let (mut connections, mut most) = (Vec::new(), 0);
    let mut last_progress = MonoTime::now();
    while MonoTime::now() < last_progress + PROGRESS_TIMEOUT + loading_time {
        // A program at its limit may accept and hang up, so such connections are tried again.
        connections.retain(is_open_and_silent);
        connections.extend((connections.len()..concurrency as usize).map_while(|_| open().ok()));
        std::thread::sleep(POLL_INTERVAL / 2);
        let taken = connections.iter().filter(|it| !has_unread_output(it) && is_open_and_silent(it)).count();
        if taken == concurrency as usize {
            return Ok(servers::is_prefork(instance.child.pid(), &instance.socket.listener, concurrency));
        }
        if let Some(exit) = instance.child.exit() {
            return Err(format!("{} when it was given {concurrency} connections", describe_exit(exit)));
        }
        if taken > most {
            most = taken;
            last_progress = MonoTime::now();
        }
    }
    Err(format!(
        "accepts {most} connection{} at once, and the pool may send it {concurrency}; give it that many \
         processes or threads (the number is in FCGI_PM_CONCURRENCY), or make the pool smaller, \
         or remove --shared",
        if most == 1 { "" } else { "s" }
    ))
}
