//! What is measured. A trial starts its servers, gives some figures, and leaves nothing running.

use std::cell::OnceCell;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use fcgi_pm_protocol::{Stream, encode};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::client::{Client, Job, MEGABYTE, Target};
use crate::real::WordPress;
use crate::servers::{BOTH_CORES, CLIENT_CORE, Server, Subject};
use crate::{load, meter};

/// Workers in a pool, and clients too: a peer's worker that has a keep-alive connection serves no other.
pub(crate) const WORKERS: usize = 4;
const WARM_UP: Duration = Duration::from_millis(300);

pub(crate) const CPU: &str = "CPU, µs";
pub(crate) const RATE: &str = "Requests/s";
const MEDIAN: &str = "p50, ms";
const TAIL: &str = "p99, ms";
pub(crate) const MEMORY: &str = "PSS, MiB";
const SYSTEM_CALLS: &str = "System calls";
const ALLOCATIONS: &str = "Allocations";
const IDLE: &str = "Idle, KiB";
const EARLY: &str = "1 MB into a body, KiB";
const PEAK: &str = "Peak in 1 GB, KiB";

pub(crate) type Figures = Vec<(&'static str, f64)>;

/// How requests reach a pool.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) has_nginx: bool,
    pub(crate) is_keep_alive: bool,
}

/// What every trial needs.
pub(crate) struct Bench<'a> {
    pub(crate) programs: &'a Path,
    pub(crate) time: Duration,
    pub(crate) wordpress: OnceCell<WordPress>,
}

impl Route {
    /// Starts nginx if the route has it, and says where the requests of that many clients go.
    fn open(self, pool: &Server, clients: usize) -> io::Result<(Target, Option<Server>)> {
        if !self.has_nginx {
            return Ok((Target { is_keep_alive: self.is_keep_alive, ..pool.target.clone() }, None));
        }
        let nginx = Server::nginx(pool, if self.is_keep_alive { clients } else { 0 }, None)?;
        Ok((nginx.target.clone(), Some(nginx)))
    }
}

impl Bench<'_> {
    pub(crate) fn cost(&self, subject: Subject, job: Job, route: Route) -> io::Result<Figures> {
        let pool = Server::pool(subject, WORKERS, self.programs)?;
        let (target, _nginx) = route.open(&pool, WORKERS)?;
        let mut figures = self.measure(&pool, &target, job, (WORKERS, 1), 100)?;
        // fcgiwrap lets the kernel reap its scripts, whose time is then counted nowhere.
        figures.retain(|&(name, _)| name != CPU || !matches!(subject, Subject::Cgi | Subject::Fcgiwrap));
        Ok(figures)
    }

    /// Two workers share a core with their two clients and nginx, so each request finds its worker asleep.
    pub(crate) fn one_core(&self, subject: Subject, route: Route) -> io::Result<Figures> {
        let pool = Server::pool_with(subject, 2, self.programs, CLIENT_CORE, &[])?;
        let (target, _nginx) = route.open(&pool, 2)?;
        self.measure(&pool, &target, Job::Browser, (2, 1), 100)
    }

    /// One process of an axum application behind nginx, which keeps up to `keepalive` connections to it.
    pub(crate) fn axum(
        &self,
        subject: Subject,
        job: Job,
        clients: usize,
        keepalive: usize,
    ) -> io::Result<Figures> {
        let pool = Server::pool(subject, 1, self.programs)?;
        let nginx = Server::nginx(&pool, keepalive, None)?;
        self.measure(&pool, &nginx.target, job, (clients, 1), 100)
    }

    /// The library with other numbers of workers and of keep-alive connections: some that take turns, and
    /// some that have had one request and stay `parked`.
    pub(crate) fn scale(&self, workers: usize, connections: usize, parked: usize) -> io::Result<Figures> {
        const CLIENTS: usize = 8;
        let pool = Server::pool(Subject::Library, workers, self.programs)?;
        let target = Target { is_keep_alive: true, ..pool.target.clone() };
        let (mut idler, request) = (Client::new(&target, parked), target.encode_request(Job::Small));
        (0..parked).try_for_each(|_| idler.send(&request).map(drop))?;
        // Enough for the workers to have met nearly all the connections that they will serve.
        self.measure(&pool, &target, Job::Small, (CLIENTS, connections / CLIENTS), 12 * connections + 20_000)
    }

    /// Measures after at least `warm_up` requests.
    pub(crate) fn measure(
        &self,
        pool: &Server,
        target: &Target,
        job: Job,
        (clients, connections_each): (usize, usize),
        mut warm_up: usize,
    ) -> io::Result<Figures> {
        let mut clients: Vec<_> = (0..clients).map(|_| Client::new(target, connections_each)).collect();
        while warm_up > 0 {
            let results = load::closed_loop(&mut clients, target, job, WARM_UP).without_failures()?;
            warm_up = warm_up.saturating_sub(results.latencies.len());
        }
        let (before, began) = (meter::cpu(&pool.process_tree()), Instant::now());
        let mut results = load::closed_loop(&mut clients, target, job, self.time).without_failures()?;
        let (elapsed, process_tree, count) =
            (began.elapsed(), pool.process_tree(), results.latencies.len() as f64);
        Ok(vec![
            (CPU, meter::cpu(&process_tree).saturating_sub(before).as_secs_f64() * 1e6 / count),
            (RATE, count / elapsed.as_secs_f64()),
            (MEDIAN, results.percentile(0.5)),
            (TAIL, results.percentile(0.99)),
            (MEMORY, meter::proportional_memory(&process_tree) as f64 / 1024.0),
        ])
    }

    /// How long quick requests take among slow ones, when nginx keeps `keepalive` connections.
    pub(crate) fn mix(&self, subject: Subject, keepalive: usize) -> io::Result<Figures> {
        let pool = Server::pool(subject, 2 * WORKERS, self.programs)?;
        let nginx = Server::nginx(&pool, keepalive, None)?;
        let mut results = load::mixed(&nginx.target, 2000.0, self.time);
        let lost = results.failures.len() as f64;
        Ok(vec![
            (MEDIAN, results.percentile(0.5)),
            (TAIL, results.percentile(0.99)),
            ("No response in 3 s", lost),
        ])
    }

    /// Twice as many 20 ms requests as the workers can serve, from clients that wait for a second.
    pub(crate) fn overload(&self, subject: Subject, flags: &[&str]) -> io::Result<Figures> {
        const RATE: usize = 2 * WORKERS * 50;
        const SECOND: Duration = Duration::from_secs(1);
        let pool = Server::pool_with(subject, WORKERS, self.programs, BOTH_CORES, flags)?;
        let outcomes = load::open_loop(&pool.target, RATE as u32, 2 * SECOND + self.time, SECOND);
        // The queue fills during the first two seconds.
        let kinds = outcomes[2 * RATE..].iter().map(|outcome| outcome.as_ref().err().map(io::Error::kind));
        let rate = |kind| kinds.clone().filter(|&it| it == kind).count() as f64 / self.time.as_secs_f64();
        let (useful, late) = (rate(None), rate(Some(io::ErrorKind::TimedOut)));
        Ok(vec![
            ("Useful responses/s", useful),
            ("Refusals/s", RATE as f64 - useful - late),
            ("Timeouts/s", late),
        ])
    }

    /// POSTs through nginx on keep-alive connections, during four reloads.
    pub(crate) fn reloads(&self, subject: Subject) -> io::Result<Figures> {
        const PAUSE: Duration = Duration::from_millis(500);
        let pool = Server::pool(subject, WORKERS, self.programs)?;
        // uWSGI closes every connection, so nginx would lose requests to it with no reload at all.
        let nginx = Server::nginx(&pool, if subject == Subject::Uwsgi { 0 } else { WORKERS }, None)?;
        let signal = match subject {
            Subject::ProcManager | Subject::Uwsgi => Signal::SIGHUP,
            _ => Signal::SIGUSR2,
        };
        let mut clients: Vec<_> = (0..WORKERS).map(|_| Client::new(&nginx.target, 1)).collect();
        let mut results = thread::scope(|scope| {
            let load = scope.spawn(|| load::closed_loop(&mut clients, &nginx.target, Job::Post, 5 * PAUSE));
            for _ in 0..4 {
                thread::sleep(PAUSE);
                pool.signal(signal)?;
            }
            load.join().map_err(|_| io::Error::other("a client panicked"))
        })?;
        let (served, lost) = (results.latencies.len() as f64, results.failures.len() as f64);
        Ok(vec![("Served", served), ("Lost", lost), ("Longest wait, ms", results.percentile(1.0))])
    }

    /// The gateway, or nginx keeping `keepalive` connections, in front of the library. wrk is the client,
    /// and everything shares both cores.
    pub(crate) fn http(&self, keepalive: Option<usize>) -> io::Result<Figures> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let url = format!("http://127.0.0.1:{port}");
        let flags = if keepalive.is_none() { &["--listen", &url][..] } else { &[] };
        let pool = Server::pool_with(Subject::Library, WORKERS, self.programs, BOTH_CORES, flags)?;
        let nginx = keepalive.map(|keepalive| Server::nginx(&pool, keepalive, Some(port))).transpose()?;
        let process_tree =
            [pool.process_tree(), nginx.as_ref().map(Server::process_tree).unwrap_or_default()].concat();
        let (before, seconds) = (meter::cpu(&process_tree), self.time.as_secs_f64().ceil().to_string());
        let wrk = ["-c", BOTH_CORES, "wrk", "-t1", "-c64", "-d", &seconds, &url];
        let report =
            String::from_utf8_lossy(&Command::new("taskset").args(wrk).output()?.stdout).into_owned();
        let words: Vec<_> = report.split_whitespace().collect();
        let number = |at: Option<usize>| words.get(at?)?.parse::<f64>().ok();
        let count = number(words.windows(3).position(|it| it[1..] == ["requests", "in"]));
        let rate = number(words.iter().position(|&it| it == "Requests/sec:").map(|at| at + 1));
        match count.zip(rate).filter(|_| !report.contains("Non-2xx") && !report.contains("errors")) {
            Some((count, rate)) => Ok(vec![
                (CPU, (meter::cpu(&process_tree) - before).as_secs_f64() * 1e6 / count),
                (RATE, rate),
                (MEMORY, meter::proportional_memory(&process_tree) as f64 / 1024.0),
            ]),
            None => Err(io::Error::other(format!("wrk says: {report}"))),
        }
    }

    /// What one worker of the library does for a request on a keep-alive connection, and what it holds.
    pub(crate) fn worker(&self) -> io::Result<Figures> {
        const REQUESTS: usize = 5000;
        let pool = Server::pool(Subject::Library, 1, self.programs)?;
        let target = Target { is_keep_alive: true, ..pool.target.clone() };
        let worker = *pool.process_tree().last().ok_or(io::ErrorKind::NotFound)?;
        let (small, count) = (target.encode_request(Job::Small), target.encode_request(Job::Allocations));
        let mut client = Client::new(&target, 1);
        let mut serve = || -> io::Result<f64> {
            (1..REQUESTS).try_for_each(|_| client.send(&small).map(drop))?;
            String::from_utf8_lossy(client.send(&count)?).parse().map_err(io::Error::other)
        };
        let (before, after, idle) = (serve()?, serve()?, meter::private_memory(worker));
        let calls = system_calls(worker, || serve().map(drop))?;
        let (early, most) = memory_through_a_gigabyte(worker, &target)?;
        Ok(vec![
            (SYSTEM_CALLS, calls / REQUESTS as f64),
            (ALLOCATIONS, (after - before) / REQUESTS as f64),
            (IDLE, idle as f64),
            (EARLY, early as f64),
            (PEAK, most as f64),
        ])
    }
}

/// How many system calls a process makes during `work`.
fn system_calls(pid: u32, work: impl FnOnce() -> io::Result<()>) -> io::Result<f64> {
    let mut strace = Command::new("strace");
    let mut strace =
        strace.args(["-c", "-U", "calls", "-p", &pid.to_string()]).stderr(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(strace.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?).lines();
    let greeting = lines.next().transpose()?.unwrap_or_default();
    let outcome = work();
    kill(Pid::from_raw(strace.id().cast_signed()), Signal::SIGINT)?;
    let total = lines.map_while(Result::ok).find_map(|line| line.strip_suffix("total")?.trim().parse().ok());
    strace.wait()?;
    outcome
        .and(total.ok_or_else(|| io::Error::other(format!("no count from strace, which says: {greeting}"))))
}

/// A worker's private memory near the start of a body, and the most that it has up to the end.
fn memory_through_a_gigabyte(worker: u32, target: &Target) -> io::Result<(u64, u64)> {
    const MEGABYTES: usize = 1024;
    let (mut stream, mut records) = (target.connect()?, BytesMut::new());
    stream.write_all(&target.head(Path::new(""), Job::Up, MEGABYTES * MEGABYTE))?;
    encode::stream(&mut records, 1, Stream::Stdin, &vec![b'y'; MEGABYTE]);
    let send = |_| stream.write_all(&records).map(|()| meter::private_memory(worker));
    let samples = (0..MEGABYTES).map(send).collect::<io::Result<Vec<_>>>()?;
    records.clear();
    encode::end_stream(&mut records, 1, Stream::Stdin);
    stream.write_all(&records)?;
    Client::new(target, 1).read_response(stream, Some(6))?;
    Ok((samples[0], samples.into_iter().max().unwrap_or_default()))
}
