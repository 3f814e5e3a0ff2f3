//! The messages between the manager and its templates and children, and their encoding.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bytes::Buf;
use log::Level;

use super::{ConnectionId, WorkerSlotId};
use crate::process::ProcessRole;
use crate::settings::{Entries, LoopKind};
use crate::sys::shared_memory;

/// Covers these messages, the scoreboard's layout and the settings that the manager acts on. A
/// reload across a change of it is refused, since the manager is still the old program.
pub(crate) const VERSION: u32 = 2;

/// Identifies a child for the whole life of the manager.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChildId(pub(crate) u64);

/// A value that can be sent. `take` gives `None` for bytes that `put` would not have written.
pub(crate) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(input: &mut &[u8]) -> Option<Self>;
}

/// Declares enums whose wire form is a tag and then each field in turn.
macro_rules! messages {
    ($($(#[$about:meta])* enum $name:ident { $(
        $(#[$detail:meta])* $tag:literal $variant:ident $({ $($field:ident: $type:ty),+ })?,
    )+ })+) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub(crate) enum $name {
            $($(#[$detail])* $variant $({ $($field: $type),+ })?,)+
        }

        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $({ $($field),+ })? => {
                        out.push($tag);
                        $($($field.put(out);)+)?
                    }
                )+}
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match input.try_get_u8().ok()? {
                    $($tag => Some(Self::$variant $({ $($field: Wire::take(input)?),+ })?),)+
                    _ => None,
                }
            }
        }
    )+};
}

messages! {
    /// From a template.
    enum FromTemplate {
        /// The first message. It and `Failed` keep their encoding in every version.
        0 Hello { version: u32 },
        1 Failed { reason: String },
        2 Settings { entries: Entries, kind: LoopKind, tasks: Vec<(String, Duration)> },
        /// The template has preloaded, and can fork.
        3 Loaded,
        4 ForkFailed { worker: ChildId, reason: String },
        /// The status is as `wait` gives it.
        5 Exited { worker: ChildId, status: u32 },
        /// Comes with a file that holds a `Settings` which is too long for a message.
        6 SettingsInFile,
    }

    /// To a template.
    enum ToTemplate {
        /// Comes with the pool's descriptors. `unchanged` are the settings that a reload cannot change.
        0 Welcome { generation: u32, process_group: u32, inherited: Vec<bool>, unchanged: Entries },
        /// Comes with the child's end of its channel, and then any sockets that its kind needs. `slot` is the
        /// first of one for each thread.
        1 Fork { worker: ChildId, kind: ChildKind, slot: WorkerSlotId },
    }

    /// What a forked process is for.
    #[derive(Copy)]
    enum ChildKind {
        0 Worker { number: u32 },
        /// One run of the task at this index in the template's list.
        1 Task { index: u32 },
        2 Status,
        /// Comes with the HTTP listeners: `plain` without TLS, and then those with it. Each has a bit
        /// in `inherited`, set if the manager did not bind it.
        3 Gateway { plain: u32, inherited: u64 },
        /// As `Status`, over HTTP.
        4 HttpStatus,
        /// Runs the generation's shared program.
        5 Supervisor,
        /// Refuses the requests that have waited for the queue timeout.
        6 Shedder,
    }

    /// For the manager's log, from any process.
    enum LogRecord {
        0 Line { level: Level, role: ProcessRole, text: String },
        1 Access { client: String, method: String, uri: String, status: u32, bytes: u64, time: Duration },
    }

    /// From a child.
    enum FromChild {
        /// The first message; the kernel adds the pid.
        0 Hello,
        1 Failed { reason: String },
        /// The child waits for `Admit` before it takes any work.
        2 Ready,
        /// The worker serves on until it is retired.
        3 WantsRecycle { reason: RecycleReason },
        /// The worker has finished its last request.
        4 Exiting,
        /// Comes with the connection.
        5 Park { connection_id: ConnectionId },
        /// The reply is `Connection`.
        6 Fetch { connection_id: ConnectionId },
        /// The worker has shut the connection down, and still holds the slot.
        7 End { connection_id: ConnectionId },
        /// The worker took an event and could not arm its source again.
        8 Rearm,
        /// The manager's next wakeup on the scoreboard was brought forward.
        9 WakeupChanged,
        10 Exhausted { resource: Resource },
        /// From the status server. The reply is `Status`.
        11 Status,
        /// From a supervisor: the worker with this slot uses an instance that is outdated.
        12 ReplaceWorker { slot: WorkerSlotId },
        /// From an asynchronous worker, before `Ready`. Comes with the file of its table.
        15 RequestTable,
        /// From a gateway. The reply is `Credentials`.
        20 Credentials,
    }

    /// To a child. The order to retire is not a message, but a flag in its scoreboard slot.
    enum ToChild {
        0 Admit,
        /// Comes with the connection if `found`, and if the worker has room for it.
        1 Connection { connection_id: ConnectionId, found: bool },
        /// Comes with a file of JSON.
        2 Status,
        /// These two are for a supervisor, which waits for no signal.
        3 Retire,
        4 ReopenLogs,
        /// Comes with a file of [`Credentials`] in their wire form.
        20 Credentials,
    }

    /// Why a worker should be replaced.
    #[derive(Copy)]
    enum RecycleReason {
        0 Requests,
        1 Memory,
        2 Age,
        /// The worker got a stop signal of its own.
        3 Asked,
        /// One of its threads is over the request timeout.
        4 Stuck,
        /// One of its threads cannot go on.
        5 ThreadFailed,
        /// The shared instance that it uses has been replaced.
        6 Instance,
    }

    /// From any worker thread to its generation's supervisor.
    enum LeaseRequest {
        /// Comes with the supervisor's end of the lease's channel.
        0 Open { slot: WorkerSlotId, concurrency: u32 },
    }

    /// To a supervisor, on a lease's channel.
    enum ToSupervisor {
        0 ReplaceInstance { reason: String },
        /// Comes with a channel for `Signalled`, and the connection that the process serves. If the `pid` is
        /// not known it is 0, and `socket` is the inode number of the process's end of that connection.
        1 EndServer { pid: u32, socket: u32, kill: bool },
    }

    /// From a supervisor, on a lease's channel.
    enum FromSupervisor {
        /// Comes with the file of the instance's socket.
        0 Granted { name: String, socket_name: OsString, is_prefork: bool },
        1 Refused { reason: String },
        2 Outdated,
        3 Signalled { pid: u32 },
    }

    /// What the pool has run out of.
    #[derive(Copy)]
    enum Resource {
        0 Slots,
        1 Descriptors,
    }
}

/// The longest message that is sent in a file. That is more than the largest settings file and command line make.
const FILE_LIMIT: u64 = 32 << 20;

impl FromTemplate {
    pub(crate) fn write_to_file(&self) -> io::Result<File> {
        let (mut bytes, mut file) = (Vec::new(), shared_memory::memory_file("fcgi-pm settings")?);
        self.put(&mut bytes);
        file.write_all(&bytes).map(|()| file)
    }

    /// A pipe or a socket has no length, so this never waits for the sender.
    pub(crate) fn read_from_file(file: &File) -> Option<Self> {
        let length = Some(file.metadata().ok()?.len()).filter(|&length| length <= FILE_LIMIT)?;
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, 0).ok()?;
        Self::take(&mut &bytes[..])
    }
}

impl RecycleReason {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Requests => "it has reached max-requests",
            Self::Memory => "it has reached max-memory",
            Self::Age => "it has reached max-age",
            Self::Asked => "it was asked to stop",
            Self::Stuck => "one of its threads is stuck",
            Self::ThreadFailed => "one of its threads has failed",
            Self::Instance => "its program has been replaced",
        }
    }
}

impl ChildKind {
    pub(crate) fn speaks_http(self) -> bool {
        matches!(self, Self::Gateway { .. } | Self::HttpStatus)
    }
}

impl RecycleReason {
    /// Whether the worker cannot wait for its replacement.
    pub(crate) fn is_urgent(self) -> bool {
        matches!(self, Self::Asked | Self::Stuck | Self::ThreadFailed)
    }
}

/// The PEM text of each certificate and its key.
pub(crate) type Credentials = Vec<(OsString, OsString)>;

impl Wire for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        input.try_get_u64_le().ok()
    }
}

/// Sends each type as a `u64`.
macro_rules! as_number {
    ($($type:ty: $to:expr, $from:expr;)+) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                let to: fn(Self) -> u64 = $to;
                to(*self).put(out);
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                u64::take(input).and_then($from)
            }
        }
    )+};
}

as_number! {
    u32: u64::from, |number| number.try_into().ok();
    bool: u64::from, |number| (number <= 1).then_some(number == 1);
    Duration: |time| time.as_nanos().try_into().unwrap_or(u64::MAX), |number| Some(Duration::from_nanos(number));
    Level: |level| level as u64, |number| Level::iter().find(|&level| level as u64 == number);
    ProcessRole: |role| role as u64, |number| {
        [ProcessRole::Template, ProcessRole::Worker, ProcessRole::Task].into_iter().find(|&role| role as u64 == number)
    };
    ChildId: |id| id.0, |number| Some(ChildId(number));
    WorkerSlotId: |id| id.0.into(), |number| number.try_into().ok().map(WorkerSlotId);
    ConnectionId: ConnectionId::to_bits, |number| Some(ConnectionId::from_bits(number));
    LoopKind: |kind| kind as u64, |number| [LoopKind::Native, LoopKind::Foreign].into_iter().find(|&kind| kind as u64 == number);
}

impl Wire for OsString {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        out.extend(self.as_encoded_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let length = usize::try_from(u64::take(input)?).ok()?;
        Some(Self::from_vec(input.split_off(..length)?.to_vec()))
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        OsString::from(self).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        OsString::take(input)?.into_string().ok()
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        // Nothing is reserved by the count, so a false one ends with the input.
        (0..u64::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

/// The reason in a `Failed` report: the start of `error`'s text, so that it fits in a message.
pub(crate) fn reason(error: &impl std::fmt::Display) -> String {
    error.to_string().chars().take(2000).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    fn bytes(message: &impl Wire) -> Vec<u8> {
        let mut bytes = Vec::new();
        message.put(&mut bytes);
        bytes
    }

    #[test]
    fn a_message_is_read_back_whole_and_never_from_a_part() {
        let entries = Settings::default().entries();
        let message = FromTemplate::Settings { entries, kind: LoopKind::Foreign, tasks: Vec::new() };
        let bytes = bytes(&message);
        assert_eq!(FromTemplate::take(&mut &bytes[..]), Some(message));
        assert!((0..bytes.len()).all(|cut| FromTemplate::take(&mut &bytes[..cut]).is_none()));
    }

    #[test]
    fn hello_and_failed_keep_the_encoding_that_every_manager_reads() {
        assert_eq!(bytes(&FromTemplate::Hello { version: 7 }), [0, 7, 0, 0, 0, 0, 0, 0, 0]);
        assert_eq!(bytes(&FromTemplate::Failed { reason: "x".into() }), [1, 1, 0, 0, 0, 0, 0, 0, 0, b'x']);
    }

    #[test]
    fn an_absurd_count_is_malformed() {
        let bytes = [&[2][..], &u64::MAX.to_le_bytes(), &u64::MAX.to_le_bytes()].concat();
        assert_eq!(FromTemplate::take(&mut &bytes[..]), None);
    }

    #[test]
    fn a_bool_is_zero_or_one() {
        let taken = [0_u64, 1, 2].map(|number| bool::take(&mut &bytes(&number)[..]));
        assert_eq!(taken, [Some(false), Some(true), None]);
    }
}
