//! Numbered POSTs through nginx and the gateway, while pools are reloaded and resized and their processes are
//! killed. Two pools run side by side: one of the library, and one of `run --shared`.
//!
//! `cargo bench --bench soak -- [DURATION [SEED]]` runs for 20 minutes by default, and fails if a
//! request is unaccounted for or a process grows. `SOAK_PROGRAM` names a build of `fixture-web-servers` to use.

mod audit;
mod chaos;
mod load;
#[allow(dead_code)]
#[path = "../../tests/suite/support/mod.rs"]
mod support;
mod usage;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{env, fmt, fs, thread};

use signal_hook::consts::{SIGINT, SIGTERM};

use self::chaos::Chaos;
use self::load::Load;
use self::support::front::{Front, Port, documented};
use self::support::pool::{PATH_FLAGS, Pool, TestDir};
use self::support::processes;
use self::usage::{Comparison, Usage};

/// Each round is a chaos phase, and then a steady phase of the same length.
const ROUNDS: u32 = 3;
/// The most errors that are printed for one pool.
const ERRORS_SHOWN: usize = 50;

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// The workers run the handler of `fixture-web-servers`.
    Library,
    /// The workers relay to one instance of `app.pl`, which has its own prefork manager.
    Shared,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Library { "library" } else { "shared" })
    }
}

/// What one pool's run has shown.
#[derive(Default)]
struct Report {
    figures: Vec<String>,
    errors: Vec<String>,
}

fn main() -> ExitCode {
    let (flags, arguments): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|it| it.starts_with("--"));
    // `cargo test --all-targets` runs this program too, without the flag.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    let duration = arguments.first().map_or("20m", String::as_str);
    let duration = humantime::parse_duration(duration).ok().filter(|it| it.as_secs() >= 60);
    let seed = arguments.get(1).map_or(Some(fastrand::u32(..).into()), |seed| seed.parse().ok());
    let (Some(duration), Some(seed), ..=2) = (duration, seed, arguments.len()) else {
        eprintln!("usage: cargo bench --bench soak -- [DURATION [SEED]], with a duration of 1m or more");
        return ExitCode::from(2);
    };
    let program =
        env::var_os("SOAK_PROGRAM").map_or_else(|| support::executable("fixture-web-servers"), PathBuf::from);
    let program = program.canonicalize().unwrap_or_else(|error| panic!("{}: {error}", program.display()));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&IS_INTERRUPTED)).unwrap();
    }

    println!("soaking for {}, seed {seed}", humantime::format_duration(duration));
    let runs = [(Mode::Library, program), (Mode::Shared, support::BINARY.into())]
        .map(|(mode, program)| (mode, thread::spawn(move || soak(mode, &program, duration, seed))));
    let mut errors = 0;
    for (mode, run) in runs {
        let report = run
            .join()
            .unwrap_or_else(|_| Report { errors: vec!["the run panicked".into()], figures: Vec::new() });
        println!("\nThe {mode} pool");
        report.figures.iter().for_each(|line| println!("  {line}"));
        report.errors.iter().take(ERRORS_SHOWN).for_each(|error| println!("  ERROR: {error}"));
        errors += report.errors.len();
    }
    println!("\n{errors} errors");
    if errors == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn start(mode: Mode, program: &Path, gateway: &Port) -> Pool {
    let dir = TestDir::new();
    // The pool runs a copy, since every reload runs the program again and a build may replace it.
    let mut command = dir.command(dir.install(program, "app"));
    if mode == Mode::Shared {
        command.args(["run", "--shared"]);
    }
    command.args(PATH_FLAGS).args(["--listen", &format!("http://{}", gateway.address())]);
    command.args(["--exit-with-parent", "--config"]).arg(dir.write(chaos::CONFIG, chaos::STEADY));
    if mode == Mode::Shared {
        command.arg("--").arg(dir.script("app.pl", include_str!("app.pl")));
    }
    Pool::spawn(dir, &mut command).ready()
}

fn soak(mode: Mode, program: &Path, duration: Duration, seed: u64) -> Report {
    let (gateway, mut report) = (Port::reserve(), Report::default());
    let mut pool = start(mode, program, &gateway);
    let mut chaos = Chaos::new(&pool, mode, seed);
    chaos.settle();
    let before = usage::idle_descriptors(pool.pid());

    let (server, site) = documented("nginx-keepalive.conf");
    let mut nginx = Front::site(&pool, server, &format!("fastcgi_next_upstream off;\n{site}"));
    let load = Load::start(nginx.address(), gateway.address());
    let (mut comparisons, mut manager) = (Vec::new(), Vec::<Usage>::new());
    for round in 1..=ROUNDS {
        let phase = duration / ROUNDS / 2;
        chaos.disrupt(Instant::now() + phase);
        let steady = chaos.measure(phase);
        if IS_INTERRUPTED.load(Relaxed) {
            report.errors.push("interrupted".into());
            return report;
        }
        println!("the {mode} pool has finished round {round} of {ROUNDS}");
        report.figures.push(format!("steady phase {round}, by quarters:"));
        report.figures.extend(steady.iter().map(|comparison| format!("  {comparison}")));
        manager.push(steady[0].late);
        comparisons.extend(steady);
    }
    let whole = Comparison {
        name: "manager".into(),
        early: manager[0],
        middle: manager[manager.len() / 2],
        late: manager[manager.len() - 1],
    };
    report.figures.extend(["from one steady phase to the next:".into(), format!("  {whole}")]);
    comparisons.push(whole);

    let requests = load.stop();
    nginx.stop();
    // A new gateway has no keep-alive connection yet.
    let last_processes = chaos.settle();
    let after = usage::idle_descriptors(pool.pid());
    report.figures.push(format!("the idle manager had {before} file descriptors before, and {after} after"));
    chaos.summarize(&mut report);
    audit::check(mode, &requests, &pool.read("journal"), &chaos.history, &mut report);
    report.errors.extend(comparisons.iter().filter(|it| it.has_grown()).map(|it| format!("growth: {it}")));
    if after > before {
        report.errors.push("the idle manager has more file descriptors than before".into());
    }
    if !report.errors.is_empty() {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("soak-{mode}.log"));
        fs::write(&path, pool.log() + &nginx.log()).unwrap();
        report.figures.push(format!("the logs are in {}", path.display()));
    }
    pool.stop();
    // Perl's titles overwrite the environment by which `stop` finds the processes that are left.
    let left = last_processes.iter().filter(|(_, pid)| processes::is_alive(*pid));
    report.errors.extend(left.map(|(kind, pid)| format!("{kind:?} {pid} has outlived the pool")));
    report
}

fn has_time_left(end: Instant) -> bool {
    Instant::now() < end && !IS_INTERRUPTED.load(Relaxed)
}
