//! The thread that takes in the log records and printed output of the pool's processes.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use log::Level;
use nix::poll::{PollFd, PollFlags};
use nix::unistd::Pid;
use socket2::Socket;

use super::queue::Queue;
use crate::clock::MonoTime;
use crate::ipc::{LogChannel, LogRecord, Received};
use crate::logging::format::{Access, Line, MESSAGE_LIMIT};
use crate::logging::lines::LineSplitter;
use crate::settings::LogFormat;
use crate::sys::{self, poll};

/// How long printed text waits for the end of its line.
const LINE_TIMEOUT: Duration = Duration::from_secs(1);
/// How many processes may have a line unfinished.
const UNFINISHED_LIMIT: usize = 256;
/// This is more than either socket holds. It bounds a batch, so that a flood cannot prolong the last one.
const BATCH_LIMIT: usize = 4096;

/// The manager's ends of the log sockets, and the queues that [`run`](Self::run) feeds from them.
pub(super) struct Collector {
    pub(super) records: LogChannel,
    /// A stream on which the kernel names the sender, and never joins two senders' bytes in one read.
    pub(super) output: Socket,
    /// Closed when the manager is about to exit.
    pub(super) finish: std::io::PipeReader,
    pub(super) format: LogFormat,
    pub(super) main: Arc<Queue>,
    pub(super) access: Option<Arc<Queue>>,
    pub(super) unfinished: HashMap<u32, (LineSplitter<MESSAGE_LIMIT>, MonoTime)>,
}

impl Collector {
    pub(super) fn run(mut self) {
        loop {
            let mut watched =
                [self.finish.as_fd(), self.records.as_fd(), self.output.as_fd()].map(poll::input);
            let deadline = MonoTime::earliest(self.unfinished.values().map(|&(_, deadline)| deadline));
            let waited = poll::wait_any(&mut watched, deadline);
            let is_last = waited.is_err() || watched[0].any() != Some(false);
            // A process that writes can also shut the sockets down, and they would then be ready for ever.
            let is_broken =
                watched[1..].iter().filter_map(PollFd::revents).any(|it| it.contains(PollFlags::POLLHUP));
            let received = (0..BATCH_LIMIT).take_while(|_| self.take_record() | self.take_output()).count();
            let ends_all = is_last || self.unfinished.len() > UNFINISHED_LIMIT;
            self.end_lines(if ends_all { MonoTime::NEVER } else { MonoTime::now() });
            if is_last {
                return;
            }
            if received == 0 && (is_broken || deadline > MonoTime::now()) {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    }

    fn take_record(&self) -> bool {
        let (record, pid) = match self.records.try_receive() {
            Received::Message(record, ancillary) => (record, sender_pid(ancillary.sender)),
            Received::Malformed => return true,
            Received::Nothing | Received::Closed => return false,
        };
        match (record, &self.access) {
            (LogRecord::Line { level, role, text }, _) => {
                self.log(&Line { level, role: &role, pid, message: &text })
            }
            (LogRecord::Access { client, method, uri, status, bytes, time }, Some(queue)) => {
                // This push never waits for room, so a blocked access log does not block the main one.
                let access =
                    Access { pid, client: &client, method: &method, uri: &uri, status, bytes, seconds: time };
                queue.push(Level::Info, access.render(self.format));
            }
            (LogRecord::Access { .. }, None) => {}
        }
        true
    }

    fn take_output(&mut self) -> bool {
        let mut bytes = Vec::with_capacity(16 * 1024);
        let Ok(ancillary) = sys::socket::receive_message(&self.output, &mut bytes) else { return false };
        let pid = sender_pid(ancillary.sender);
        let mut lines = self.unfinished.remove(&pid).map(|(lines, _)| lines).unwrap_or_default();
        lines.push(&bytes, |line| self.log_output(pid, line));
        if !lines.is_empty() {
            self.unfinished.insert(pid, (lines, MonoTime::now() + LINE_TIMEOUT));
        }
        !bytes.is_empty()
    }

    /// Logs the unfinished lines that are due by `due_by`.
    fn end_lines(&mut self, due_by: MonoTime) {
        let due: Vec<_> = self.unfinished.extract_if(|_, &mut (_, deadline)| deadline <= due_by).collect();
        for (pid, (mut lines, _)) in due {
            lines.flush(|line| self.log_output(pid, line));
        }
    }

    fn log_output(&self, pid: u32, message: &str) {
        self.log(&Line { level: Level::Info, role: &"output", pid, message });
    }

    fn log(&self, line: &Line<'_>) {
        self.main.wait_for_room();
        self.main.push(line.level, line.render(self.format));
    }
}

fn sender_pid(sender: Option<Pid>) -> u32 {
    sender.map_or(0, |pid| pid.as_raw().cast_unsigned())
}
