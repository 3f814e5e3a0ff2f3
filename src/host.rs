//! What the host may withhold from a pool: capabilities, `/proc`, and permission to send a signal.

use std::{fs, io};

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{self, Signal};
use nix::unistd::{Gid, Pid, Uid};

use crate::error::Error;
use crate::logging::log_at;
use crate::settings::Settings;
use crate::sys::capability::Capability;
use crate::sys::proc::{self, Memory};

/// Refuses settings that this host cannot honour.
pub(crate) fn check(settings: &Settings) -> Result<(), Error> {
    check_open_files(settings)?;
    check_capabilities(settings)?;
    check_proc(settings)
}

fn check_open_files(settings: &Settings) -> Result<(), Error> {
    let most = fs::read_to_string("/proc/sys/fs/nr_open").ok().and_then(|text| text.trim().parse().ok());
    match (settings.open_files, most) {
        (Some(wanted), Some(most)) if wanted > most => Err(Error::Confine {
            action: format!("set the open-files limit to {wanted}"),
            source: io::Error::other(format!(
                "the kernel allows at most {most}; raise the sysctl fs.nr_open"
            )),
        }),
        _ => Ok(()),
    }
}

/// Names at once every capability that is missing, since a container is slow to try again.
fn check_capabilities(settings: &Settings) -> Result<(), Error> {
    // An ordinary user may be checking settings that root will run. A start then fails at the system call.
    if !Uid::effective().is_root() && Capability::SETUID.is_missing() {
        return Ok(());
    }
    let changes_user = changes_user(settings);
    let changes_group = settings.primary_group().is_some_and(|group| group != Gid::effective());
    let hard_limit = getrlimit(Resource::RLIMIT_NOFILE).map(|(_, hard)| hard);
    let raises_limit = settings.open_files.is_some_and(|it| hard_limit.is_ok_and(|hard| hard < it.into()));
    let needs = [
        (Capability::SETUID, changes_user, "to change the user"),
        (Capability::SETGID, changes_group, "to change the group"),
        (Capability::KILL, changes_user && !settings.is_single_process(), "to stop another user's workers"),
        (Capability::CHOWN, changes_user && settings.is_php_fpm(), "to give workers PHP-FPM's socket"),
        (Capability::SYS_CHROOT, settings.chroot.is_some(), "for chroot"),
        (Capability::SYS_RESOURCE, raises_limit, "for open-files above the hard limit"),
    ];
    let missing: Vec<_> = needs
        .into_iter()
        .filter(|(capability, is_needed, _)| *is_needed && capability.is_missing())
        .map(|(capability, _, purpose)| format!("{} ({purpose})", capability.name))
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    let reason = format!(
        "this process lacks {}; grant that, as with Docker's --cap-add, or remove the setting",
        missing.join(", ")
    );
    Err(Error::System { action: "start", source: io::Error::new(io::ErrorKind::PermissionDenied, reason) })
}

fn changes_user(settings: &Settings) -> bool {
    settings.user.as_ref().is_some_and(|user| user.uid != Uid::effective())
}

fn check_proc(settings: &Settings) -> Result<(), Error> {
    if settings.is_php_fpm() && fs::metadata("/proc/self/fd").is_err() {
        let reason = "PHP-FPM gets its configuration through /proc, which is not mounted; mount it";
        return Err(Error::setting("php-fpm", reason));
    }
    if settings.max_memory.0 == 0 {
        return Ok(());
    }
    let reason = if Memory::read("self").is_none() {
        "it needs /proc/PID/smaps_rollup; mount /proc, on Linux 4.14 or later"
    } else if settings.runs_programs() && !proc::has_our_pids() {
        "/proc belongs to another pid namespace, so programs cannot be measured; mount this one's"
    } else {
        return Ok(());
    };
    Err(Error::setting("max-memory", reason))
}

/// Logs what the pool does less well on this host.
pub(crate) fn log_limitations(settings: &Settings) {
    if settings.is_single_process() {
        return;
    }
    if !proc::has_our_pids() {
        log_at!(Info, "/proc does not show the pool's processes, so their memory is unknown");
    } else if changes_user(settings) && Uid::effective().is_root() && Capability::SYS_PTRACE.is_missing() {
        log_at!(Info, "without CAP_SYS_PTRACE, the status may show the workers' memory as unknown");
    }
    let is_in_chroot = settings.chroot.as_ref().is_none_or(|root| root.join("proc/self").exists());
    if proc::has_our_pids() && is_in_chroot {
        return;
    }
    if settings.direct {
        log_at!(Warn, "without /proc, a busy program seems idle, so a stop or reload may interrupt it");
    } else if settings.is_shared() {
        log_at!(Warn, "without /proc, a shared program's processes cannot be replaced one by one");
    }
}

pub(crate) fn kill(pid: Pid, signal: Signal) {
    log_signal_failure(pid, signal::kill(pid, signal));
}

pub(crate) fn kill_group(leader: Pid, signal: Signal) {
    log_signal_failure(leader, signal::killpg(leader, signal));
}

/// Logs that a signal could not be sent, unless the process has exited already.
pub(crate) fn log_signal_failure(pid: Pid, sent: Result<(), Errno>) {
    match sent {
        Ok(()) | Err(Errno::ESRCH) => {}
        Err(Errno::EPERM) => {
            log_at!(Error, "cannot signal pid {pid}: not permitted; another user's process requires CAP_KILL")
        }
        Err(error) => log_at!(Error, "cannot signal pid {pid}: {}", error.desc()),
    }
}
