//! Measures the pool beside its peers. `docs/performance.md` has the method and the figures.

mod apps;
mod client;
mod load;
mod meter;
mod plan;
mod real;
mod report;
mod servers;
mod trials;

use std::cell::OnceCell;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Duration;
use std::{env, fs, process};

use clap::Parser;
use fcgi_pm::BoxError;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::trials::Bench;

/// Measures the pool beside its peers, and prints the medians. It needs two cores and a quiet machine.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run")]
struct Options {
    /// Run only the rows whose "table: name" has all the words of one of these
    filters: Vec<String>,
    /// How many times each row is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long each measurement lasts
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Write the figures and the chart into docs/
    #[arg(long, conflicts_with = "filters")]
    publish: bool,
    /// cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let outcome = match env::var(apps::ROLE).as_deref() {
        Ok("library") => apps::library(),
        Ok("serve_async") => apps::axum_in_pool(),
        Ok("hyper") => apps::axum_on_hyper(),
        Ok(_) => apps::floor(),
        Err(_) => compare(&Options::parse()),
    };
    outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn compare(options: &Options) -> Result<(), BoxError> {
    // `cargo test --all-targets` runs benchmarks too, in a debug build.
    if !options.bench {
        return Ok(());
    }
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    Command::new("taskset").args(["-pc", servers::CLIENT_CORE, &process::id().to_string()]).output()?;
    let programs = servers::compile_peers()?;
    let bench = Bench { programs: programs.path(), time: options.time, wordpress: OnceCell::new() };

    let mut rows = plan::rows();
    rows.retain(|row| {
        let label = format!("{}: {}", row.table, row.name).to_lowercase();
        let matches = |filter: &String| filter.to_lowercase().split(' ').all(|word| label.contains(word));
        options.filters.is_empty() || options.filters.iter().any(matches)
    });
    for round in 1..=options.rounds {
        eprintln!("round {round} of {}", options.rounds);
        let mut order: Vec<_> = rows.iter_mut().collect();
        // So that a machine that drifts favours nobody.
        if round % 2 == 0 {
            order.reverse();
        }
        for row in order {
            let figures =
                (row.trial)(&bench).map_err(|error| format!("{}: {}: {error}", row.table, row.name))?;
            row.rounds.push(figures);
        }
    }

    let (summary, tables) = (report::summary(&rows), report::tables(&rows));
    print!("{tables}{summary}");
    if options.publish {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
        let page = fs::read_to_string(docs.join("performance.md"))?;
        fs::write(docs.join("performance.md"), fill(&fill(&page, "summary", &summary)?, "tables", &tables)?)?;
        fs::write(docs.join("performance.svg"), report::chart(&rows))?;
    }
    Ok(())
}

/// Puts `text` between `<!-- name -->` and `<!-- /name -->`.
fn fill(page: &str, name: &str, text: &str) -> Result<String, BoxError> {
    let (open, close) = (format!("<!-- {name} -->"), format!("<!-- /{name} -->"));
    let parts = page.split_once(&open).zip(page.split_once(&close));
    let ((before, _), (_, after)) = parts.ok_or_else(|| format!("docs/performance.md has no {open}"))?;
    Ok(format!("{before}{open}\n\n{}\n\n{close}{after}", text.trim_end()))
}
