//! The figures as Markdown tables and a chart.

use std::fmt::Write;

use crate::plan::{
    AXUM, CATALYST, DOWN, FRONT, KEPT, NEW, NGINX_KEPT, NGINX_NEW, Row, SCALE, SCRIPT, WORDPRESS, WORKER,
};
use crate::real::AFTER_RELOAD;
use crate::trials::{ALLOCATIONS, CPU, EARLY, IDLE, LATE, MEMORY, RATE, SYSTEM_CALLS};

const SMALL: [&str; 4] = [NEW, KEPT, NGINX_NEW, NGINX_KEPT];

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
    for table in rows.chunk_by(|one, other| one.work == other.work) {
        let columns: Vec<_> = table[0].rounds[0].iter().map(|&(name, _)| name).collect();
        let (work, rule) = (table[0].work, "--:|".repeat(columns.len()));
        let _ = writeln!(text, "### {work}\n\n| | {} |\n|---|{rule}", columns.join(" | "));
        for row in table {
            let cells: Vec<_> = columns.iter().filter_map(|column| row.median(column)).map(number).collect();
            let mark = if row.is_ours && !table.iter().all(|row| row.is_ours) { "**" } else { "" };
            let _ = writeln!(text, "| {mark}{}{mark} | {} |", row.name, cells.join(" | "));
        }
        text.push('\n');
    }
    text
}

/// Each aim beside what was measured, as far as it was.
pub(crate) fn aims(rows: &[Row]) -> String {
    let find = |work, name, figure| rows.iter().find(|it| it.work == work && it.name == name)?.median(figure);
    let ratios = |works: &[&'static str], ours, theirs, figure| -> Option<Vec<f64>> {
        works.iter().map(|&work| Some(find(work, ours, figure)? / find(work, theirs, figure)?)).collect()
    };
    let of_worker = |figure| find(WORKER, "library", figure);
    let alone = |figure| of_worker(figure).map(|value| vec![value]);
    let (at_most, at_least) = (true, false);
    let aims = [
        ("WordPress: memory ÷ PHP-FPM's", at_most, 1.15, ratios(&[WORDPRESS], "php", "PHP-FPM", MEMORY)),
        ("WordPress: CPU for a page ÷ PHP-FPM's", at_most, 1.03, ratios(&[WORDPRESS], "php", "PHP-FPM", CPU)),
        (
            "WordPress: CPU for the first pages after a reload ÷ warm",
            at_most,
            1.3,
            find(WORDPRESS, "php", AFTER_RELOAD).map(|it| vec![it]),
        ),
        (
            "Catalyst: memory ÷ FCGI::ProcManager's",
            at_most,
            1.15,
            ratios(&[CATALYST], "run --shared", "FCGI::ProcManager", MEMORY),
        ),
        ("Library CPU ÷ libfcgi's, small answer¹", at_most, 0.9, ratios(&SMALL, "library", "libfcgi", CPU)),
        ("Library CPU ÷ the floor's, small answer¹", at_most, 1.1, ratios(&SMALL, "library", "floor", CPU)),
        ("Library CPU ÷ libfcgi's, 1 MB down", at_most, 0.6, ratios(&[DOWN], "library", "libfcgi", CPU)),
        ("System calls for a request on a kept connection", at_most, 4.0, alone(SYSTEM_CALLS)),
        ("Allocations for the same", at_most, 0.0, alone(ALLOCATIONS)),
        ("`php` CPU ÷ PHP-FPM's, small answer¹", at_most, 1.3, ratios(&SMALL, "php", "PHP-FPM", CPU)),
        (
            "axum's CPU under `serve_async` ÷ under hyper: kept, new, awaiting",
            at_most,
            1.0,
            ratios(&AXUM, "serve_async", "hyper", CPU),
        ),
        ("`cgi` throughput ÷ fcgiwrap's", at_least, 1.0, ratios(&[SCRIPT], "cgi", "fcgiwrap", RATE)),
        (
            "Gateway throughput ÷ that of nginx with kept connections",
            at_least,
            1.0,
            ratios(&[FRONT], "gateway", "nginx, kept", RATE),
        ),
        ("Private memory of an idle worker, KiB", at_most, 292.0, alone(IDLE)),
        (
            "Its most through a 1 GB body ÷ that after the first MB",
            at_most,
            1.1,
            of_worker(LATE).zip(of_worker(EARLY)).map(|(late, early)| vec![late / early]),
        ),
        ("CPU with 400 workers ÷ with 40", at_most, 1.2, ratios(&[SCALE], "400 workers", "40 workers", CPU)),
        (
            "CPU with 10,000 parked connections ÷ with 1,000",
            at_most,
            1.2,
            ratios(&[SCALE], "10,000 parked connections", "1,000 parked connections", CPU),
        ),
    ];
    let mut text = String::from("| Measure | Aim | Measured |\n|---|--:|--:|\n");
    for (measure, is_upper, aim, values) in aims {
        let Some(values) = values else { continue };
        let cell = |value: f64| {
            let shown = (value * 100.0).round() / 100.0;
            let is_met = if is_upper { shown <= aim } else { shown >= aim };
            if is_met { number(value) } else { format!("*{}*", number(value)) }
        };
        let (cells, sign): (Vec<_>, _) =
            (values.into_iter().map(cell).collect(), if is_upper { '≤' } else { '≥' });
        let _ = writeln!(text, "| {measure} | {sign} {aim} | {} |", cells.join(", "));
    }
    text + "\n¹ New and kept connections directly, then the same through nginx. Figures in *italics* miss the aim.\n"
}

/// CPU for a small answer, as an SVG with a panel for new connections and one for kept.
pub(crate) fn chart(rows: &[Row]) -> String {
    const BAR_ROOM: f64 = 220.0;
    let has_both = |row: &&Row| rows.iter().any(|other| other.work == KEPT && other.name == row.name);
    let bars = |work| rows.iter().filter(move |row| row.work == work).filter(has_both);
    let longest = bars(NEW).chain(bars(KEPT)).filter_map(|row| row.median(CPU)).fold(0.0, f64::max);
    let height = 70 + 26 * bars(KEPT).count();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 720 {height}' width='720' \
         font-family='sans-serif' font-size='13' fill='#222'>\n<rect width='720' height='{height}' fill='#fff'/>\n\
         <text x='12' y='22' font-size='15' font-weight='bold'>CPU for a small answer, in microseconds \
         (less is better)</text>\n"
    );
    for (work, title, left) in [(NEW, "New connections", 150.0), (KEPT, "Kept connections", 440.0)] {
        let _ = writeln!(svg, "<text x='{left}' y='50' fill='#555'>{title}</text>");
        for (index, row) in bars(work).enumerate() {
            let (cpu, top) = (row.median(CPU).unwrap_or_default(), 60 + 26 * index);
            let (width, line) = (BAR_ROOM * cpu / longest, top + 14);
            let colour = if row.is_ours { "#1f6feb" } else { "#a8b0b9" };
            if work == NEW {
                let _ = writeln!(svg, "<text x='140' y='{line}' text-anchor='end'>{}</text>", row.name);
            }
            let _ =
                writeln!(svg, "<rect x='{left}' y='{top}' width='{width:.0}' height='19' fill='{colour}'/>");
            let _ = writeln!(svg, "<text x='{:.0}' y='{line}'>{}</text>", left + width + 6.0, number(cpu));
        }
    }
    svg + "</svg>\n"
}
