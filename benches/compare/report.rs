//! The figures as Markdown tables and a chart.

use std::fmt::Write;

use crate::plan::{
    AXUM, CATALYST, DOWN, HTTP, KEEP_ALIVE, NEW, NGINX_KEEP_ALIVE, NGINX_NEW, ONE_CORE, ONE_CORE_ROWS, Row,
    SCRIPT, WORDPRESS,
};
use crate::trials::{CPU, MEMORY, RATE};

const SMALL: [&str; 4] = [NEW, KEEP_ALIVE, NGINX_NEW, NGINX_KEEP_ALIVE];

/// Three significant digits, or a whole number with its thousands marked.
fn number(value: f64) -> String {
    let decimals =
        if value.fract() == 0.0 { 0 } else { [100.0, 10.0].iter().filter(|&&it| value < it).count() };
    let mut text = format!("{value:.decimals$}");
    let whole = text.find('.').unwrap_or(text.len());
    (1..whole).rev().filter(|at| (whole - at) % 3 == 0).for_each(|at| text.insert(at, ','));
    text
}

/// A table for each kind of work.
pub(crate) fn tables(rows: &[Row]) -> String {
    let mut text = String::new();
    for group in rows.chunk_by(|one, other| one.table == other.table) {
        let columns: Vec<_> = group[0].rounds[0].iter().map(|&(name, _)| name).collect();
        let (table, rule) = (group[0].table, "--:|".repeat(columns.len()));
        let _ = writeln!(text, "### {table}\n\n| | {} |\n|---|{rule}", columns.join(" | "));
        for row in group {
            let cells: Vec<_> = columns.iter().filter_map(|column| row.median(column)).map(number).collect();
            let mark = if row.is_ours && !group.iter().all(|row| row.is_ours) { "**" } else { "" };
            let _ = writeln!(text, "| {mark}{}{mark} | {} |", row.name, cells.join(" | "));
        }
        text.push('\n');
    }
    text
}

/// Our figures divided by the peers', as far as both were measured.
pub(crate) fn summary(rows: &[Row]) -> String {
    let find =
        |table, name, figure| rows.iter().find(|it| it.table == table && it.name == name)?.median(figure);
    let ratio = |table, ours, theirs, figure| Some(find(table, ours, figure)? / find(table, theirs, figure)?);
    let ratios = |tables: &[&'static str], ours, theirs, figure| -> Vec<_> {
        tables.iter().map(|&table| ratio(table, ours, theirs, figure)).collect()
    };
    let one_core = ONE_CORE_ROWS.map(|([ours, theirs], _)| ratio(ONE_CORE, ours, theirs, CPU));
    let lines = [
        ("WordPress: CPU", "PHP-FPM", ratios(&[WORDPRESS], "php", "PHP-FPM", CPU)),
        ("WordPress: memory", "PHP-FPM", ratios(&[WORDPRESS], "php", "PHP-FPM", MEMORY)),
        ("Catalyst: CPU", "FCGI::ProcManager", ratios(&[CATALYST], "run --shared", "FCGI::ProcManager", CPU)),
        (
            "Catalyst: memory",
            "FCGI::ProcManager",
            ratios(&[CATALYST], "run --shared", "FCGI::ProcManager", MEMORY),
        ),
        ("`php`, small response: CPU¹", "PHP-FPM", ratios(&SMALL, "php", "PHP-FPM", CPU)),
        ("Library, small response: CPU¹", "libfcgi", ratios(&SMALL, "library", "libfcgi", CPU)),
        ("The same on one core¹", "libfcgi", one_core.to_vec()),
        ("Library, 1 MB down: CPU", "libfcgi", ratios(&[DOWN], "library", "libfcgi", CPU)),
        (
            "`serve_async`: CPU; keep-alive, new, awaiting",
            "hyper",
            ratios(&AXUM, "serve_async", "hyper", CPU),
        ),
        ("`cgi`: throughput", "fcgiwrap", ratios(&[SCRIPT], "cgi", "fcgiwrap", RATE)),
        ("Gateway: throughput", "nginx", ratios(&[HTTP], "gateway", "nginx, keep-alive", RATE)),
    ];
    let mut text = String::from("| | Peer | fcgi-pm ÷ peer |\n|---|---|--:|\n");
    for (measure, peer, values) in lines {
        if values.iter().any(Option::is_some) {
            let cells: Vec<_> = values.iter().map(|value| value.map_or("–".into(), number)).collect();
            let _ = writeln!(text, "| {measure} | {peer} | {} |", cells.join(", "));
        }
    }
    text + "\n¹ New and keep-alive connections directly, then the same through nginx.\n"
}

/// CPU for a small response, as an SVG with a panel for new connections and one for keep-alive.
pub(crate) fn chart(rows: &[Row]) -> String {
    const BAR_ROOM: f64 = 220.0;
    let has_both = |row: &&Row| rows.iter().any(|other| other.table == KEEP_ALIVE && other.name == row.name);
    let bars = |table| rows.iter().filter(move |row| row.table == table).filter(has_both);
    let longest = bars(NEW).chain(bars(KEEP_ALIVE)).filter_map(|row| row.median(CPU)).fold(0.0, f64::max);
    let height = 70 + 26 * bars(KEEP_ALIVE).count();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 720 {height}' width='720' \
         font-family='sans-serif' font-size='13' fill='#222'>\n<rect width='720' height='{height}' fill='#fff'/>\n\
         <text x='12' y='22' font-size='15' font-weight='bold'>CPU for a small response, in microseconds \
         (less is better)</text>\n"
    );
    for (table, title, left) in
        [(NEW, "New connections", 150.0), (KEEP_ALIVE, "Keep-alive connections", 440.0)]
    {
        let _ = writeln!(svg, "<text x='{left}' y='50' fill='#555'>{title}</text>");
        for (index, row) in bars(table).enumerate() {
            let (cpu, top) = (row.median(CPU).unwrap_or_default(), 60 + 26 * index);
            let (width, line) = (BAR_ROOM * cpu / longest, top + 14);
            let colour = if row.is_ours { "#1f6feb" } else { "#a8b0b9" };
            if table == NEW {
                let _ = writeln!(svg, "<text x='140' y='{line}' text-anchor='end'>{}</text>", row.name);
            }
            let _ =
                writeln!(svg, "<rect x='{left}' y='{top}' width='{width:.0}' height='19' fill='{colour}'/>");
            let _ = writeln!(svg, "<text x='{:.0}' y='{line}'>{}</text>", left + width + 6.0, number(cpu));
        }
    }
    svg + "</svg>\n"
}
