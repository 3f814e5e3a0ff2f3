//! `fcgi-pm status`.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use clap::Args;
use fcgi_pm::{BoxError, Control};
use terminal_size::{Height, Width, terminal_size};

use crate::control::{Target, report};

#[derive(Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    target: Target,
    /// Print one JSON object instead of the table
    #[arg(long)]
    json: bool,
    /// Refresh every second until interrupted; on a terminal, in place
    #[arg(long)]
    watch: bool,
}

pub(crate) fn run(flags: &Flags) -> ExitCode {
    let first = page(flags);
    if !flags.watch || first.is_err() {
        return report(first);
    }
    let in_place = io::stdout().is_terminal() && !flags.json;
    let mut shown = first;
    loop {
        // A manager that is restarting will be back.
        let written = match (shown, in_place) {
            (Ok(page), true) => redraw(&page),
            (Err(error), true) => redraw(&error.to_string()),
            (Ok(page), false) => writeln!(io::stdout(), "{page}"),
            (Err(error), false) => writeln!(io::stderr(), "fcgi-pm: {error}"),
        };
        if written.is_err() {
            return ExitCode::SUCCESS;
        }
        thread::sleep(Duration::from_secs(1));
        shown = page(flags);
    }
}

fn page(flags: &Flags) -> Result<String, BoxError> {
    let status = flags.target.send_within(Duration::from_secs(5), Control::status)?;
    Ok(if flags.json { status.to_json() } else { status.to_string() })
}

/// Writes over the last page instead of clearing it first, which would flicker. It leaves the terminal's
/// modes as they were, so an interrupt leaves nothing to undo.
fn redraw(page: &str) -> io::Result<()> {
    let (Width(width), Height(height)) = terminal_size().unwrap_or((Width(80), Height(24)));
    let (width, room) = (usize::from(width.saturating_sub(1)), usize::from(height.saturating_sub(2)));
    let hidden = page.lines().count().saturating_sub(room);
    let more = (hidden > 0).then(|| format!("  … and {hidden} more"));
    let lines = page.lines().take(room).chain(more.as_deref()).map(|line| format!("{line:.width$}\x1b[K\n"));
    let mut stdout = io::stdout().lock();
    // Wrapping is off meanwhile, since some characters take two columns.
    stdout.write_all(format!("\x1b[?7l\x1b[H{}\x1b[J\x1b[?7h", lines.collect::<String>()).as_bytes())?;
    stdout.flush()
}
