//! One exchange with the application.
//!
//! Sending has a thread of its own, so an application may respond before it reads, while it reads, or
//! without reading at all.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use bytes::BytesMut;
use fcgi_pm_protocol::client::{Connection, Event};
use fcgi_pm_protocol::{ProtocolStatus, Role, Stream, encode};

use super::body::{Body, Pipes};
use super::failure::Failure;
use super::flags::Flags;
use super::params::Params;
use super::response::{Response, StderrPrinter, print};
use super::trace::Trace;

const ID: u16 = 1;
const BLOCK_SIZE: usize = 32 * 1024;
const VALUES: [&str; 3] = ["FCGI_MAX_CONNS", "FCGI_MAX_REQS", "FCGI_MPXS_CONNS"];
/// Longer than the kernel tries for, so that only `--timeout` cuts a connect short.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// How far the exchange has come.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Preparing,
    Connecting,
    Waiting,
    Receiving,
}

/// The stage and the outcome, which the working threads report to the thread that enforces the timeout.
pub(super) struct Progress {
    stage: Mutex<Stage>,
    outcomes: Sender<Result<(), Failure>>,
}

impl Progress {
    pub(super) fn new(outcomes: Sender<Result<(), Failure>>) -> Self {
        Self { stage: Mutex::new(Stage::Preparing), outcomes }
    }

    pub(super) fn stage(&self) -> Stage {
        *self.stage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first outcome ends the process.
    pub(super) fn finish(&self, outcome: Result<(), Failure>) {
        let _ = self.outcomes.send(outcome);
    }

    fn set_stage(&self, stage: Stage) {
        *self.stage.lock().unwrap_or_else(PoisonError::into_inner) = stage;
    }
}

pub(super) fn run(flags: &Flags, progress: &Arc<Progress>) -> Result<(), Failure> {
    if flags.values { get_values(flags, progress) } else { send_request(flags, progress) }
}

fn send_request(flags: &Flags, progress: &Arc<Progress>) -> Result<(), Failure> {
    let mut params = Params::given(flags);
    let inputs = open_inputs(flags, &mut params)?;
    let (mut connection, mut start) = (Connection::new(), BytesMut::new());
    connection
        .begin_request(ID, flags.role, false, params.0.iter().map(|(name, value)| (name, value)), &mut start)
        .map_err(|error| Failure::Local(error.to_string()))?;
    let mut download = Download::open(flags, progress, connection, start, inputs)?;
    let mut response = Response::new(open_output(flags)?, flags, params.get("REQUEST_METHOD"));
    let mut stderr = StderrPrinter::default();
    loop {
        match download.next_event()? {
            Event::Stdout { data, .. } => {
                stderr.end_line();
                if response.push(&data)?.is_break() {
                    return response.check_status();
                }
            }
            Event::Stderr { data, .. } => stderr.push(&data),
            Event::End { app_status, protocol_status: ProtocolStatus::RequestComplete, .. } => {
                stderr.end_line();
                if app_status != 0 {
                    super::print_error(format_args!("the application reports the exit status {app_status}"));
                }
                return response.finish();
            }
            Event::End { protocol_status, .. } => {
                return Err(Failure::Broken(format!("the application refused it with {protocol_status}")));
            }
            _ => {}
        }
    }
}

fn get_values(flags: &Flags, progress: &Arc<Progress>) -> Result<(), Failure> {
    let (connection, mut start) = (Connection::new(), BytesMut::new());
    connection.get_values(VALUES, &mut start);
    let mut download = Download::open(flags, progress, connection, start, Vec::new())?;
    let Event::Values(values) = download.next_event()? else {
        return Err(Failure::Broken("the application does not understand GET_VALUES".into()));
    };
    let lines =
        values.iter().map(|(name, value)| format!("{}={}\n", name.escape_ascii(), value.escape_ascii()));
    print(&mut open_output(flags)?, lines.collect::<String>().as_bytes()).map(drop)
}

/// Opens the streams that the role calls for, and completes the params to match.
fn open_inputs(flags: &Flags, params: &mut Params) -> Result<Vec<(Stream, Body)>, Failure> {
    if flags.role == Role::Authorizer && (flags.data_raw.is_some() || !flags.data.is_empty()) {
        return Err(Failure::Usage("an authorizer is sent no body; remove --data"));
    }
    if flags.role != Role::Filter && flags.filter_data.is_some() {
        return Err(Failure::Usage("only a filter is sent --filter-data; add --role filter"));
    }
    let is_framed =
        ["CONTENT_LENGTH", "HTTP_TRANSFER_ENCODING"].iter().any(|name| params.get(name).is_some());
    let body = match &flags.data_raw {
        Some(text) => Some(Body::text(text.as_encoded_bytes())),
        None => Body::joined(&flags.data, if is_framed { Pipes::Stream } else { Pipes::Measure })?,
    };
    let mut data = None;
    if let Some(path) = &flags.filter_data {
        let file = data.insert(Body::file(path, Pipes::Measure)?);
        let modified = path.metadata().and_then(|file| file.modified()).ok();
        let modified = modified.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
        params.fill("FCGI_DATA_LENGTH", file.length.unwrap_or_default().to_string());
        params.fill("FCGI_DATA_LAST_MOD", modified.as_secs().to_string());
    }
    params.complete(flags, body.as_ref());
    let stdin = (flags.role != Role::Authorizer).then(|| (Stream::Stdin, body.unwrap_or(Body::text(b""))));
    Ok(stdin.into_iter().chain(data.map(|data| (Stream::Data, data))).collect())
}

fn open_output(flags: &Flags) -> Result<Box<dyn Write>, Failure> {
    match flags.output.as_ref().filter(|path| path.as_os_str() != "-") {
        None => Ok(Box::new(io::stdout())),
        Some(path) => match File::create(path) {
            Ok(file) => Ok(Box::new(file)),
            Err(error) => Err(Failure::Local(format!("cannot write to {path:?}: {error}"))),
        },
    }
}

/// The receiving half of the connection.
struct Download<'a> {
    socket: Arc<File>,
    connection: Connection,
    unread: BytesMut,
    trace: Trace,
    progress: &'a Progress,
}

impl<'a> Download<'a> {
    /// Connects, and starts to send `start` and then the inputs.
    fn open(
        flags: &Flags,
        progress: &'a Arc<Progress>,
        connection: Connection,
        start: BytesMut,
        inputs: Vec<(Stream, Body)>,
    ) -> Result<Self, Failure> {
        progress.set_stage(Stage::Connecting);
        let unreachable = |error| Failure::connecting(&flags.address, &error);
        let socket = Arc::new(File::from(flags.address.connect(CONNECT_TIMEOUT).map_err(unreachable)?));
        progress.set_stage(Stage::Waiting);
        let upload = Upload { socket: socket.clone(), unsent: start, trace: Trace::new('>', flags.trace) };
        let shared = Arc::clone(progress);
        super::spawn(move || {
            if let Err(error) = upload.send(inputs) {
                shared.finish(Err(Failure::Local(format!("cannot read the body: {error}"))));
            }
        })?;
        let trace = Trace::new('<', flags.trace);
        Ok(Self { socket, connection, unread: BytesMut::new(), trace, progress })
    }

    fn next_event(&mut self) -> Result<Event, Failure> {
        let mut block = [0; BLOCK_SIZE];
        loop {
            let event = self.connection.next_event(&mut self.unread);
            if let Some(event) = event.map_err(|error| Failure::Broken(error.to_string()))? {
                return Ok(event);
            }
            match self.socket.read(&mut block) {
                Ok(0) => return Err(self.cut_off()),
                Ok(count) => {
                    self.progress.set_stage(Stage::Receiving);
                    self.trace.show(&block[..count]);
                    self.unread.extend_from_slice(&block[..count]);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Err(self.cut_off()),
                Err(error) => return Err(Failure::Broken(format!("cannot read the response: {error}"))),
            }
        }
    }

    fn cut_off(&self) -> Failure {
        Failure::Broken(String::from(match self.progress.stage() {
            Stage::Receiving => "the connection was closed before the response was complete",
            _ => {
                "the connection was closed with no response; the application has crashed, does not allow \
                 this client or does not speak FastCGI: see its log"
            }
        }))
    }
}

/// The sending half of the connection.
struct Upload {
    socket: Arc<File>,
    unsent: BytesMut,
    trace: Trace,
}

impl Upload {
    /// Fails only if an input cannot be read. An application that stops reading may still respond, so that
    /// is left to the receiving half.
    fn send(mut self, inputs: Vec<(Stream, Body)>) -> io::Result<()> {
        let mut block = [0; BLOCK_SIZE];
        for (stream, mut body) in inputs {
            let mut sent = 0;
            // A body of known length ends in the write of its last bytes, as a web server's does.
            while body.length != Some(sent) {
                if self.flush().is_err() {
                    return Ok(());
                }
                match body.reader.read(&mut block) {
                    Ok(0) if body.length.is_some() => {
                        return Err(io::Error::other("the file was truncated while it was being read"));
                    }
                    Ok(0) => break,
                    Ok(count) => {
                        encode::stream(&mut self.unsent, ID, stream, &block[..count]);
                        sent += count as u64;
                    }
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            encode::end_stream(&mut self.unsent, ID, stream);
        }
        let _ = self.flush();
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let bytes = self.unsent.split();
        self.trace.show(&bytes);
        self.socket.write_all(&bytes)
    }
}
