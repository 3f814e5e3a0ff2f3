//! Looking at processes through `/proc`.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::wait_until;

pub(crate) fn all() -> Vec<u32> {
    fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect()
}

/// A field of `/proc/PID/stat`, numbered as in proc(5), from 3.
pub(crate) fn stat(pid: u32, field: usize) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(')')?.1.split_whitespace().nth(field - 3).map(String::from)
}

/// A zombie is not alive.
pub(crate) fn is_alive(pid: u32) -> bool {
    stat(pid, 3).is_some_and(|state| state != "Z" && state != "X")
}

#[track_caller]
pub(crate) fn wait_for_end(pid: u32) {
    wait_until("a process to end", || !is_alive(pid));
}

/// A size in `/proc/PID/status`, such as `RssAnon`, in KiB.
pub(crate) fn memory(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    size.trim().trim_end_matches(" kB").parse().unwrap()
}

/// The most memory that a process has ever had, in KiB.
pub(crate) fn peak_memory(pid: u32) -> u64 {
    memory(pid, "VmHWM")
}

pub(crate) fn parent(pid: u32) -> Option<u32> {
    stat(pid, 4)?.parse().ok()
}

/// What `ps` shows.
pub(crate) fn title(pid: u32) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default())
        .replace('\0', " ")
        .trim()
        .into()
}

/// What each open descriptor refers to.
pub(crate) fn descriptors(pid: u32) -> Vec<String> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten();
    entries.filter_map(|entry| Some(fs::read_link(entry.ok()?.path()).ok()?.display().to_string())).collect()
}

/// The live processes that were started with this `NAME=value` in their environment.
pub(crate) fn marked(mark: &str) -> Vec<u32> {
    let has_mark = |pid: &u32| {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.split(|&byte| byte == 0).any(|entry| entry == mark.as_bytes())
    };
    all().into_iter().filter(has_mark).filter(|&pid| is_alive(pid)).collect()
}

/// A process that has ended already is no error.
pub(crate) fn send(pid: u32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid.cast_signed()), signal);
}
