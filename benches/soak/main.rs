//! Numbered POSTs through nginx and the gateway, while the pool is reloaded, resized and shot at.
//!
//! `cargo bench --bench soak -- [DURATION [SEED]]` runs for 20 minutes by default, and fails if a
//! request is unaccounted for or a process grows. `SOAK_PROGRAM` names a build of `fixture-web-servers` to use.

mod account;
mod chaos;
mod gauge;
mod load;
#[allow(dead_code)]
#[path = "../../tests/suite/support/mod.rs"]
mod support;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{env, fs};

use signal_hook::consts::{SIGINT, SIGTERM};

use self::chaos::Chaos;
use self::gauge::{Comparison, Usage};
use self::load::Load;
use self::support::front::{Front, Port, documented};
use self::support::pool::{PATH_FLAGS, Pool, TestDir};

/// Each round is a storm, and then a calm of the same length.
const ROUNDS: u32 = 3;

static IS_INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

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

    println!("{} for {}, seed {seed}", program.display(), humantime::format_duration(duration));
    let faults = soak(&program, duration, seed);
    faults.iter().take(50).for_each(|fault| println!("FAULT: {fault}"));
    println!("{} faults", faults.len());
    if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Prints the figures, and returns what is wrong with them.
fn soak(program: &Path, duration: Duration, seed: u64) -> Vec<String> {
    let (dir, gateway) = (TestDir::new(), Port::reserve());
    // A copy, since every reload runs it again and a build may replace it.
    let mut command = dir.command(dir.install(program, "app"));
    command.args(PATH_FLAGS).args(["--listen", &format!("http://{}", gateway.address())]);
    command.args(["--exit-with-parent", "--config"]).arg(dir.write(chaos::CONFIG, chaos::CALM));
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let mut chaos = Chaos::new(&pool, seed);
    chaos.settle();
    let at_first = gauge::at_rest(pool.pid());

    let (server, site) = documented("nginx-keepalive.conf");
    let mut nginx = Front::site(&pool, server, &format!("fastcgi_next_upstream off;\n{site}"));
    let load = Load::start(nginx.address(), gateway.address());
    let (mut comparisons, mut manager) = (Vec::new(), Vec::<Usage>::new());
    for round in 1..=ROUNDS {
        let stretch = duration / ROUNDS / 2;
        chaos.storm(Instant::now() + stretch);
        let calm = chaos.calm(stretch);
        if IS_INTERRUPTED.load(Relaxed) {
            return vec!["interrupted".into()];
        }
        println!("calm {round} of {ROUNDS}, by quarters:");
        calm.iter().for_each(|comparison| println!("  {comparison}"));
        manager.push(calm[0].late);
        comparisons.extend(calm);
    }
    let whole = Comparison {
        name: "manager".into(),
        early: manager[0],
        middle: manager[manager.len() / 2],
        late: manager[manager.len() - 1],
    };
    println!("from calm to calm:\n  {whole}");
    comparisons.push(whole);

    let requests = load.stop();
    nginx.stop();
    // A new gateway keeps no connection yet.
    chaos.settle();
    let at_last = gauge::at_rest(pool.pid());
    println!("at rest the manager had {at_first} descriptors before, and {at_last} after");
    println!("{chaos}");

    let mut faults = account::audit(&requests, &pool.read("journal"), &chaos.kills);
    faults.extend(comparisons.iter().filter(|it| it.has_grown()).map(|it| format!("growth: {it}")));
    faults.extend((at_last > at_first).then(|| "the manager has more descriptors at rest".into()));
    if !faults.is_empty() {
        let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join("soak.log");
        fs::write(&kept, pool.log() + &nginx.log()).unwrap();
        println!("the logs are in {}", kept.display());
    }
    pool.stop();
    faults
}

/// Whether there is time left before `end`.
fn goes_on(end: Instant) -> bool {
    Instant::now() < end && !IS_INTERRUPTED.load(Relaxed)
}
