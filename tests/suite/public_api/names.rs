//! The names that scripts and dashboards use, against `listed.txt`.

use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::Value;

use super::settings;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};
use crate::support::wire::Request;
use crate::support::{BINARY, executable, printed, wait_for};

/// Compares `found` with the lines that start with one of `kinds`.
#[track_caller]
fn expect_listed(kinds: &[&str], found: impl IntoIterator<Item = String>) {
    let is_of_kind = |line: &&str| line.split(' ').next().is_some_and(|kind| kinds.contains(&kind));
    let listed: BTreeSet<_> =
        include_str!("listed.txt").lines().filter(is_of_kind).map(String::from).collect();
    let found = BTreeSet::from_iter(found);
    let [gone, new] = [&listed - &found, &found - &listed].map(|lines| Vec::from_iter(lines).join("\n"));
    assert!(gone.is_empty(), "these were released, and are gone or changed; bring them back:\n{gone}\n");
    assert!(
        new.is_empty(),
        "if these are to stay for ever, add them to tests/suite/public_api/listed.txt:\n{new}\n"
    );
}

/// The whole help of the binary under `name`, with each flag's text on the flag's line.
fn help(name: &str, command: Option<&str>) -> String {
    let output = Command::new(BINARY).arg0(name).args(command).arg("--help").env("COLUMNS", "9999").output();
    let indent = " ".repeat(10);
    printed(output.unwrap()).replace(&format!("\n\n{indent}"), "  ").replace(&format!("\n{indent}"), "  ")
}

/// The flags that a command parses, and that its help omits because it rejects them or has no use for them.
const HIDDEN: [(&str, &str); 4] = [
    ("run", "concurrency"),
    (
        "php",
        "concurrency fork-per-request chroot clear-env stop-signal shared php-fpm restart-from-disk direct",
    ),
    ("cgi", "concurrency fork-per-request"),
    (
        "serve",
        "concurrency document-root processes max-processes idle-timeout threads fork-per-request start-delay \
         max-requests max-memory max-age queue-timeout max-params slow-after",
    ),
];

fn hidden_flags(command: &str) -> impl Iterator<Item = &'static str> {
    HIDDEN.into_iter().filter(move |(name, _)| *name == command).flat_map(|(_, keys)| keys.split(' '))
}

/// Whether `flag`, an item of [`flags`], has this long name.
fn is_named(flag: &str, key: &str) -> bool {
    flag.split([' ', '[']).any(|word| word.strip_prefix("--") == Some(key))
}

fn commands() -> Vec<String> {
    let overview = help("fcgi-pm", None);
    let lines = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = lines.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    names.map(String::from).collect()
}

fn short_help(command: Option<&str>) -> String {
    printed(Command::new(BINARY).args(command).arg("-h").env("COLUMNS", "100").output().unwrap())
}

#[test]
fn every_short_help_fits_fifty_lines_and_ends_with_examples() {
    let commands = commands();
    assert!(commands.len() > 10, "{commands:?}");
    for command in commands.iter().map(|name| Some(&**name)).chain([None]) {
        let help = short_help(command);
        assert!(help.lines().count() <= 50, "{help}");
        let (_, examples) = help.split_once("\nExamples:\n").expect(&help);
        let start = format!("  fcgi-pm {}", command.unwrap_or_default());
        assert!(!examples.is_empty() && examples.lines().all(|line| line.starts_with(&start)), "{help}");
    }
}

#[test]
fn the_short_help_leads_with_the_commands_own_flags() {
    let own = [
        ("run", "--env"),
        ("php", "--fpm-config"),
        ("cgi", "--root"),
        ("serve", "--listing"),
        ("check", "--config"),
    ];
    for (command, flag) in own {
        let help = short_help(Some(command));
        let first = help.split("\n\n").find(|part| part.contains("\n      --")).unwrap();
        assert!(first.starts_with("Options:") && first.contains(flag), "{help}");
    }
}

#[test]
fn a_flag_that_does_not_apply_is_in_no_help_or_manual_page_and_still_parses() {
    let dir = TestDir::new();
    printed(dir.fcgi_pm(&["manual", "."]));
    for (command, keys) in HIDDEN {
        let shown = flags(&help("fcgi-pm", Some(command)));
        let page = dir.read(&format!("fcgi-pm-{command}.1")).replace("\\-", "-");
        let is_in_page = |key| page.contains(&format!("\\fB--{key}\\fR"));
        assert!(shown.iter().any(|flag| is_named(flag, "listen")) && is_in_page("listen"));
        for key in keys.split(' ') {
            assert!(!shown.iter().any(|flag| is_named(flag, key)) && !is_in_page(key), "{command} --{key}");
            printed(dir.fcgi_pm(&[command, &format!("--{key}=1"), "--help"]));
        }
        assert_eq!(dir.fcgi_pm(&[command, "--no-such-flag=1", "--help"]).status.code(), Some(2));
    }
}

/// Each flag and argument of a help, with its aliases and choices.
fn flags(help: &str) -> BTreeSet<String> {
    let describe = |line: &str| {
        let (flag, text) = line.split_once("  ").unwrap_or((line, ""));
        let notes = text.split_inclusive(']').filter_map(|part| Some(&part[part.rfind(" [")?..]));
        let notes = notes.filter(|note| note.starts_with(" [alias") || note.starts_with(" [possible"));
        [flag].into_iter().chain(notes).collect()
    };
    help.lines().map(str::trim).filter(|line| line.starts_with(['-', '<', '['])).map(describe).collect()
}

#[test]
fn commands_and_flags_are_as_listed() {
    let commands = commands();
    let mut helps: Vec<_> = commands.iter().map(|name| (&**name, help("fcgi-pm", Some(name)))).collect();
    helps.extend(["fcgi-pm", "spawn-fcgi", "fcgiwrap"].map(|name| (name, help(name, None))));

    // Those of every program that uses the library are listed once.
    let pool =
        flags(&printed(Command::new(executable("hello")).arg("-h").env("COLUMNS", "9999").output().unwrap()));
    let mut found: Vec<_> = pool.iter().map(|flag| format!("pool-flag {flag}")).collect();
    // `check` hides no flag, so its help describes those that other commands hide.
    let every = flags(&help("fcgi-pm", Some("check")));
    for (name, help) in helps {
        let mut flags = flags(&help);
        flags.extend(every.iter().filter(|flag| hidden_flags(name).any(|key| is_named(flag, key))).cloned());
        if flags.is_superset(&pool) {
            flags = &flags - &pool;
            flags.insert("and every pool-flag".into());
        }
        found.extend(flags.iter().map(|flag| format!("command {name} {flag}")));
    }
    expect_listed(&["pool-flag", "command"], found);
}

#[test]
fn keys_and_defaults_are_as_listed() {
    let keys = settings::keys().into_iter().map(|(key, form)| format!("key {key} {form}"));
    let site_keys = settings::site_keys().into_iter().map(|(key, form)| format!("site-key {key} {form}"));
    let defaults = printed(TestDir::new().fcgi_pm(&["check"]));
    // That of `processes` depends on the machine.
    let defaults = defaults.lines().filter(|line| line.contains(" = ") && !line.starts_with("processes "));
    let found = keys.chain(site_keys).chain(defaults.map(|line| format!("default {line}")));
    expect_listed(&["key", "site-key", "default"], found);
}

/// The path and type of each value, as in `.workers[].pid integer`.
fn fields(path: &str, value: &Value) -> Vec<String> {
    let kind = match value {
        Value::Object(object) => {
            return object.iter().flat_map(|(name, it)| fields(&format!("{path}.{name}"), it)).collect();
        }
        Value::Array(items) => return items.iter().flat_map(|it| fields(&format!("{path}[]"), it)).collect(),
        Value::Null => return Vec::new(),
        Value::Bool(_) => "boolean",
        Value::String(_) => "text",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
    };
    vec![format!("{path} {kind}")]
}

#[test]
fn status_fields_log_fields_and_metrics_are_as_listed() {
    let dir = TestDir::new();
    let flags =
        "-n 1 --status-listen status.sock --log-format json --access-log access.log --die-timeout 0.1";
    let mut command = dir.command(executable("fixture-observability"));
    command.args(PATH_FLAGS).args(flags.split(' ')).args(["--task", "1h exec sleep 600"]);
    dir.write("pool.toml", "");
    command.args(["--config", "pool.toml", "--queue-timeout", "1h"]);
    let pool = Pool::spawn(dir, &mut command).ready();
    pool.get("");
    pool.reload();
    let mut held = pool.connect();
    held.send(&Request::get("hold").bytes());
    pool.wait_for_busy(1);
    pool.write("pool.toml", "canary = '1h'");
    pool.signal(nix::sys::signal::Signal::SIGUSR2);

    let json = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    let status = wait_for("a status with every field", || {
        let status = json(&printed(pool.control(&["status", "--json"])));
        let parts = ["/workers/0/current/0", "/workers/0/memory_bytes", "/tasks/0", "/canary"];
        parts.iter().all(|part| status.pointer(part).is_some_and(|it| !it.is_null())).then_some(status)
    });
    let first_line = |file| wait_for(file, || Some(json(pool.read(file).split_once('\n')?.0)));
    let page = |path| printed(pool.fcgi_pm(&["request", "status.sock", path]));
    let mut found = fields("status ", &status);
    found.extend(fields("fpm-status ", &json(&page("/status?json&full"))));
    found.extend(fields("log ", &first_line("log")));
    found.extend(fields("access-log ", &first_line("access.log")));
    for line in page("/metrics").lines() {
        let labelled = line.split_once("} ").filter(|_| !line.starts_with('#'));
        found.extend(labelled.map(|(series, _)| format!("series {series}}}")));
        found.extend(line.strip_prefix("# TYPE ").map(|metric| format!("metric {metric}")));
    }
    expect_listed(&["status", "fpm-status", "log", "access-log", "metric", "series"], found);
}
