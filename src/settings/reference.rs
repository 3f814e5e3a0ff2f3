//! The list of settings in the manual, and the test that keeps it true.

use super::{AppliesOn, DECLARATIONS, Declaration, Settings};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/settings.md");
const COMMAND: &str = "UPDATE_DOCS=1 cargo test --lib reference";

fn row(declaration: &Declaration) -> String {
    let value = if declaration.value_name.is_empty() { "BOOL" } else { declaration.value_name };
    let default = match &(declaration.get)(&Settings::default())[..] {
        [] => String::new(),
        texts => format!("`{}`", texts.join(" ".as_ref()).display()),
    };
    let mark = if declaration.applies_on == AppliesOn::Restart { " (restart)" } else { "" };
    let help = declaration.help.concat().trim().replace('|', "\\|");
    let value = value.trim_matches('\'');
    format!("| `{}`{mark} | {value} | {default} | {help} |\n", declaration.key())
}

fn tables() -> String {
    let table = |group: &[Declaration]| {
        let head = "| Key | Value | Default | Meaning |\n|---|---|---|---|";
        format!("\n### {}\n\n{head}\n{}", group[0].group, group.iter().map(row).collect::<String>())
    };
    DECLARATIONS.chunk_by(|a, b| a.group == b.group).map(table).collect()
}

#[test]
fn the_manual_lists_every_setting_with_its_default() {
    let mark = format!("<!-- The rest is written by `{COMMAND}`. -->\n");
    let page = std::fs::read_to_string(PAGE).unwrap();
    let (prose, listed) = page.split_once(&mark).expect("the page has lost its mark");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(PAGE, [prose, &mark, &tables()].concat()).unwrap();
    }
    let stale: Vec<_> =
        DECLARATIONS.iter().filter(|it| !listed.contains(&row(it))).map(Declaration::key).collect();
    assert!(listed == tables(), "docs/settings.md is out of date {stale:?}; run `{COMMAND}`");
}
