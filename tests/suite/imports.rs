//! Imports point one way.

use crate::support::rust_files;

/// The modules of `src`, from the top down. Each may use only those in later rows.
const LAYERS: [&[&str]; 15] = [
    &["testing"],
    &["web"],
    &["builder"],
    &["launch", "program"],
    &["gateway", "template"],
    &["manager", "task", "worker"],
    &["child", "control", "host", "privileges"],
    &["ipc", "status"],
    &["hooks"],
    &["logging"],
    &["process"],
    &["settings"],
    &["error"],
    &["sys"],
    &["clock", "sync"],
];

/// The first name of each path in `code` that starts from the crate's root.
fn named_from<'a>(root: &str, code: &'a str) -> Vec<&'a str> {
    let first = |path: &'a str| path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next();
    let paths = code.split(root).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => group.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.filter_map(first).filter(|name| !name.is_empty()).collect()
}

#[test]
fn each_module_uses_only_those_below_it() {
    let layer = |module: &str| LAYERS.iter().position(|layer| layer.contains(&module));
    let (mut seen, mut wrong) = (0, Vec::new());
    for (path, source) in rust_files("src") {
        let parts: Vec<_> = path.trim_end_matches(".rs").trim_end_matches("/mod").split('/').collect();
        let module = parts[0];
        // The command is a crate of its own, so the compiler holds it to the public interface.
        if ["bin", "lib"].contains(&module) {
            continue;
        }
        let own = layer(module).unwrap_or_else(|| panic!("give {module} a place in LAYERS"));
        let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let code = code.join("\n");
        let outside_tests = code.split("mod tests {").next().unwrap();
        let climbing = named_from(&"super::".repeat(parts.len()), outside_tests);
        for used in named_from("crate::", &code).into_iter().chain(climbing).filter(|used| *used != module) {
            seen += 1;
            wrong.extend(layer(used).is_none_or(|it| it <= own).then(|| format!("src/{path} uses {used}")));
        }
    }
    assert!(seen > 100, "only {seen} imports were found");
    assert!(wrong.is_empty(), "{wrong:#?}");
}
