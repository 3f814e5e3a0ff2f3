//! The running pool of one row, and a record of every request that it has been sent.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{panic, thread};

use nix::sys::signal::Signal;

use super::checks;
use super::client::{Address, Client, Response, Transport};
use super::setup::Setup;
use crate::support::pool::Pool;
use crate::support::wait_until;

/// What the fixture does with a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    /// It responds at once with this status.
    Respond(u16),
    /// It works for a moment first.
    Slow,
    /// It waits for [`Trial::release`] first.
    Hold,
    Hang,
    Crash,
    /// It never sees the request, which is refused at the queue timeout.
    Shed,
}

/// A request that has been sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sent {
    pub(super) id: usize,
    pub(super) action: Action,
}

impl Sent {
    pub(super) fn uri(self) -> String {
        match self.action {
            Action::Respond(status) => format!("/?{}-{status}", self.id),
            action => format!("/?{}-{action:?}", self.id).to_lowercase(),
        }
    }

    /// The status that the worker must send, or `None` if the request must be lost with its worker.
    fn worker_status(self, setup: &Setup) -> Option<u16> {
        match self.action {
            Action::Respond(status) => Some(status),
            Action::Slow | Action::Hold => Some(200),
            Action::Shed => Some(503),
            Action::Hang => setup.timeout_status,
            Action::Crash => setup.crash_status,
        }
    }

    /// The status that the client must get. The gateway responds in place of a worker that is lost.
    pub(super) fn client_status(self, setup: &Setup) -> Option<u16> {
        let from_gateway = if self.action == Action::Hang { 504 } else { 502 };
        self.worker_status(setup).or((setup.transport == Transport::Http).then_some(from_gateway))
    }

    /// Every eighth body is longer than a FastCGI record.
    fn body(self) -> String {
        format!("<{:06}>", self.id).repeat(if self.id % 8 == 7 { 9000 } else { 1 })
    }
}

pub(super) struct Trial {
    pub(super) setup: Setup,
    pub(super) pool: Pool,
    address: Address,
    sent: Mutex<Vec<Sent>>,
}

impl Trial {
    /// Starts the row's pool with the behaviour's flags, and waits until it is ready.
    pub(super) fn start(setup: Setup, flags: &str) -> Self {
        let pool = setup.spawn(flags).ready();
        let address = Address::logged(&pool, "listening on ", setup.transport);
        Self { setup, pool, address, sent: Mutex::default() }
    }

    pub(super) fn client(&self) -> Client {
        let mut client = Client::new(self.address.clone(), self.setup.keep_alive);
        client.script = self.setup.beside_fixture("index.php");
        client
    }

    /// Clients that have each had a response, so that with keep-alive their connections are open.
    pub(super) fn used_clients(&self, count: usize) -> Vec<Client> {
        let mut clients: Vec<_> = (0..count).map(|_| self.client()).collect();
        clients.iter_mut().for_each(|client| self.ask(client, Action::Respond(200)));
        clients
    }

    pub(super) fn sent(&self) -> Vec<Sent> {
        self.sent.lock().unwrap().clone()
    }

    pub(super) fn send(&self, client: &mut Client, action: Action) -> Sent {
        let mut sent = self.sent.lock().unwrap();
        let request = Sent { id: sent.len(), action };
        sent.push(request);
        drop(sent);
        client.send(&request.uri(), &request.body());
        request
    }

    /// Waits for the response, and checks that it is the one that this row must give to this request.
    #[track_caller]
    pub(super) fn receive(&self, client: &mut Client, request: Sent) {
        let response = client.receive();
        let status = response.as_ref().map(|response| response.status);
        assert_eq!(status, request.client_status(&self.setup), "the status of {request:?}");
        if !matches!(request.action, Action::Hang | Action::Crash | Action::Shed) {
            let Response { body, .. } = response.unwrap();
            let expected = format!("{} {} {}", request.id, self.setup.uid, request.body());
            assert!(body == expected, "{request:?} got {body:.80} in place of {expected:.80}");
        }
    }

    #[track_caller]
    pub(super) fn ask(&self, client: &mut Client, action: Action) {
        let request = self.send(client, action);
        self.receive(client, request);
    }

    /// The ids of the requests that the application has begun, as often as it has begun each.
    pub(super) fn started(&self) -> Vec<usize> {
        let text = self.pool.read("started");
        text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')?.parse().ok()).collect()
    }

    #[track_caller]
    pub(super) fn wait_for_start(&self, request: Sent) {
        wait_until(&format!("{request:?} to start"), || self.started().contains(&request.id));
    }

    /// Lets every held request go on.
    pub(super) fn release(&self) {
        self.pool.write("release", "");
    }

    /// Runs `body` while `clients` clients each send one request after another.
    pub(super) fn under_load(&self, clients: usize, action: Action, body: impl FnOnce()) {
        let is_done = AtomicBool::new(false);
        let load = || {
            let mut client = self.client();
            while !is_done.load(Relaxed) {
                self.ask(&mut client, action);
            }
        };
        thread::scope(|scope| {
            for _ in 0..clients {
                let name = thread::current().name().unwrap_or_default().into();
                thread::Builder::new().name(name).spawn_scoped(scope, load).unwrap();
            }
            let outcome = panic::catch_unwind(panic::AssertUnwindSafe(body));
            is_done.store(true, Relaxed);
            outcome.unwrap_or_else(|failure| panic::resume_unwind(failure));
        });
    }

    /// Waits until the application has begun `count` more requests.
    #[track_caller]
    pub(super) fn wait_for_more_requests(&self, count: usize) {
        let wanted = self.started().len() + count;
        wait_until("more requests to start", || self.started().len() >= wanted);
    }

    /// Checks the totals, stops the pool, and makes all the checks that follow every behaviour.
    pub(super) fn finish(self) {
        checks::the_totals_match_the_requests(&self);
        self.begin_stop();
        self.expect_exit();
    }

    pub(super) fn begin_stop(&self) {
        self.setup.before_stop.iter().for_each(|check| check(self));
        self.pool.signal(Signal::SIGTERM);
    }

    pub(super) fn expect_exit(mut self) {
        self.pool.expect_clean_exit();
        checks::each_request_ran_once(&self);
        self.setup.after_stop.iter().for_each(|check| check(&self));
    }
}
