//! The settings as a TOML file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};

use super::text_file::read;
use super::{AppliesOn, Arity, DECLARATIONS, Declaration, Settings, find, sites};
use crate::error::Error;

pub(super) const NOT_UTF8: &str = "it is not valid text; save the file as UTF-8";

/// What other process managers call some of the settings.
const SYNONYMS: [(&str, &[&str]); 8] = [
    ("processes", &["workers", "children", "n-processes", "nproc", "start-servers", "min-processes"]),
    ("max-processes", &["max-workers", "max-children"]),
    ("listen", &["bind", "socket", "address", "port"]),
    ("program", &["command", "exec"]),
    ("user", &["uid"]),
    ("group", &["gid"]),
    ("request-timeout", &["timeout", "harakiri", "request-terminate-timeout"]),
    ("die-timeout", &["graceful-timeout", "stop-timeout"]),
];

/// Where each setting was found, so that a later error message can point at it.
#[derive(Debug)]
pub(super) struct KeyLines {
    path: PathBuf,
    by_key: Vec<(String, usize)>,
}

impl KeyLines {
    /// Adds the file and line to an error message about a setting that came from there.
    pub(super) fn locate(&self, error: Error) -> Error {
        let Error::Setting { key, .. } = &error else { return error };
        let Some(&(_, line)) = self.by_key.iter().find(|(known, _)| known == key) else { return error };
        Error::Config { path: self.path.clone(), line: Some(line), reason: error.to_string() }
    }

    pub(super) fn forget(&mut self, key: &str) {
        self.by_key.retain(|(known, _)| known != key);
    }
}

/// Applies the file at `path`. Relative paths in it start from its directory.
pub(super) fn apply(settings: &mut Settings, path: &Path) -> Result<KeyLines, Error> {
    let config_error = |line, reason| Error::Config { path: path.into(), line, reason };
    let text = read(path).map_err(|reason| config_error(None, reason))?;
    let line_at = |offset: usize| text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
    let table = DeTable::parse(&text).map_err(|error| {
        let line = error.span().map(|span| line_at(span.start));
        config_error(line, explain_syntax(error.message(), line.and_then(|line| text.lines().nth(line - 1))))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut lines = KeyLines { path: path.into(), by_key: Vec::new() };
    for (written, value) in entries {
        let (key, line) = (written.get_ref().replace('_', "-"), line_at(written.span().start));
        let declaration = find(&key)
            .filter(|declaration| {
                declaration.field != "config" && !(declaration.field == "pool" && value.get_ref().is_table())
            })
            .ok_or_else(|| config_error(Some(line), unknown(written.get_ref(), value.get_ref())))?;
        if let Some((_, first)) = lines.by_key.iter().find(|(known, _)| *known == key) {
            return Err(config_error(Some(line), format!("{key} is set already, on line {first}")));
        }
        lines.by_key.push((key.clone(), line));
        if key == "site" {
            settings.site = sites::file::read(value, path)
                .map_err(|(at, reason)| config_error(Some(line_at(at)), reason))?;
            continue;
        }
        let set = texts(declaration, value.get_ref()).and_then(|texts| (declaration.set)(settings, &texts));
        set.map_err(|reason| lines.locate(Error::setting(&key, reason)))?;
    }
    let directory = path.parent().unwrap_or(path);
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    for declaration in lines.by_key.iter().filter_map(|(key, _)| find(key)) {
        // The manager's own paths stay short, as a socket's must. The rest are used after `chdir`.
        let base = match absolute.parent() {
            Some(parent) if declaration.applies_on != AppliesOn::Restart => parent,
            _ => directory,
        };
        resolve_setting(settings, declaration, base);
    }
    Ok(lines)
}

/// Makes one setting's relative paths start from `directory`.
fn resolve_setting(settings: &mut Settings, declaration: &Declaration, directory: &Path) {
    match (declaration.field, settings.program.first_mut()) {
        ("chdir" | "program" | "root" | "document_root" | "follow_links" | "sendfile_root", _)
            if settings.chroot.is_some() => {}
        // Only the program is a path, and only if it has a slash: a bare name is searched for in PATH.
        ("program", Some(program)) if program.as_encoded_bytes().contains(&b'/') => {
            *program = directory.join(&program).components().collect::<PathBuf>().into();
        }
        _ => (declaration.resolve_paths)(settings, directory),
    }
}

/// Makes the paths that flags gave absolute, so that they mean the same in a file.
pub(super) fn resolve_all(settings: &mut Settings, working_directory: &Path) {
    for declaration in DECLARATIONS {
        let follows_chdir =
            matches!(declaration.field, "program" | "root" | "follow_links" | "sendfile_root");
        let entered = if follows_chdir { settings.chdir.clone() } else { None };
        resolve_setting(settings, declaration, entered.as_deref().unwrap_or(working_directory));
    }
}

/// The `control` key alone, whatever else is wrong with the file.
pub(crate) fn control_socket(path: &Path) -> Result<PathBuf, Error> {
    let config_error = |reason| Error::Config { path: path.into(), line: None, reason };
    let text = read(path).map_err(config_error)?;
    let (table, _errors) = DeTable::parse_recoverable(&text);
    let control = table.get_ref().iter().find(|(key, _)| key.get_ref() == "control");
    let socket = control.and_then(|(_, value)| value.get_ref().as_str());
    let socket = socket.ok_or_else(|| config_error("it names no control socket".into()))?;
    Ok(path.parent().unwrap_or(path).join(socket))
}

/// The settings as a file that gives the same again.
pub(super) fn render(settings: &Settings) -> String {
    let mut out = String::new();
    let mut group = "";
    for declaration in DECLARATIONS.iter().filter(|it| !["config", "site"].contains(&it.field)) {
        let is_bare = declaration.arity == Arity::Switch || declaration.value_name == "N";
        let quoted = |text: &OsString| toml::Value::String(text.to_string_lossy().into()).to_string();
        let item = |text: &OsString| if is_bare { text.to_string_lossy().into() } else { quoted(text) };
        let items: Vec<_> = (declaration.get)(settings).iter().map(item).collect();
        let value = match (declaration.arity, &items[..]) {
            (_, []) => continue,
            // Other commands refuse these, even when they are off.
            (Arity::Switch, [off]) if off == "false" && declaration.is_for_programs() => continue,
            // Scripts may read this key as the one value that it used to be limited to.
            (_, [one]) if declaration.field == "ready_path" => one.clone(),
            (Arity::Many, _) => format!("[{}]", items.join(", ")),
            _ => items.concat(),
        };
        if std::mem::replace(&mut group, declaration.group) != declaration.group {
            out += &format!("{}# {group}\n", if out.is_empty() { "" } else { "\n" });
        }
        out += &format!("{} = {value}\n", declaration.key());
    }
    out + &sites::file::render(&settings.site)
}

/// A value in the syntax of the flags.
fn texts(declaration: &Declaration, value: &DeValue<'_>) -> Result<Vec<OsString>, String> {
    let is_mode = declaration.value_name == "MODE";
    let is_literal = matches!(declaration.field, "env" | "program");
    let takes_booleans = declaration.arity == Arity::Switch || declaration.field == "env";
    let scalar = |value: &DeValue<'_>| match value {
        DeValue::String(text) if text.contains('\u{fffd}') => Err(NOT_UTF8.into()),
        DeValue::String(text) if text.starts_with("~/") && !is_literal => {
            Err("only a shell expands ~; write the full path".into())
        }
        DeValue::String(text) => Ok(text.to_string()),
        // A mode's digits are octal however they are written.
        DeValue::Integer(it) if it.radix() == 10 || is_mode && it.radix() == 8 => Ok(it.as_str().into()),
        DeValue::Integer(number) if !is_mode => u64::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|error| error.to_string()),
        DeValue::Float(number) => Ok(number.as_str().into()),
        DeValue::Boolean(flag) if takes_booleans => Ok(flag.to_string()),
        other => Err(format!("it cannot be this {}", other.type_str())),
    };
    let texts: Result<Vec<String>, String> = match value {
        DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
        DeValue::Table(variables) if declaration.field == "env" => variables
            .iter()
            .map(|(name, value)| Ok(format!("{}={}", name.get_ref(), scalar(value.get_ref())?)))
            .collect(),
        one => scalar(one).map(|text| vec![text]),
    };
    Ok(texts?.into_iter().map(OsString::from).collect())
}

fn unknown(key: &str, value: &DeValue<'_>) -> String {
    let typed = key.replace('_', "-");
    if value.is_table() {
        return format!(
            "there is no section {key:?}; keys go at the top level, except in [env] and [[site]]"
        );
    }
    if sites::file::has_key(&typed) && !SYNONYMS.iter().any(|(_, theirs)| theirs.contains(&&*typed)) {
        return format!("there is no setting {key:?} here; it belongs to a [[site]]");
    }
    if key == "config" {
        return "a settings file cannot include another".into();
    }
    let known = DECLARATIONS.iter().map(Declaration::key).filter(|known| known != "config");
    format!("there is no setting {key:?}; the nearest is {:?}", nearest(key, known))
}

pub(super) fn nearest(key: &str, known: impl Iterator<Item = String>) -> String {
    let typed = key.to_lowercase().replace('_', "-");
    let known: Vec<_> = known.collect();
    if let Some((ours, _)) = SYNONYMS.iter().find(|(_, theirs)| theirs.contains(&&*typed))
        && known.iter().any(|key| key == ours)
    {
        return ours.to_string();
    }
    let similarity = |known: &String| {
        strsim::normalized_damerau_levenshtein(&typed, known) + strsim::jaro_winkler(&typed, known)
    };
    known.into_iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b))).unwrap_or_default()
}

fn explain_syntax(message: &str, line: Option<&str>) -> String {
    let Some(line) = line.map(str::trim).filter(|line| !line.is_empty()) else { return message.into() };
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let hint = match value.chars().next() {
        _ if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
        _ if line.contains('\u{a0}') => "; it has a non-breaking space",
        Some('"' | '\'' | '[' | '{') | None => "",
        Some(_) if message.contains("duplicate") => "",
        Some(_) => "; put text, durations, sizes and modes in quotes",
    };
    format!("{message} in `{line:.100}`{hint}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(bytes: impl AsRef<[u8]>) -> Result<Settings, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let mut settings = Settings::default();
        let loaded = apply(&mut settings, file.path()).map(|_| settings);
        loaded.map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "FILE"))
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let clean = "# é\nprocesses = 3\ndie-timeout = \"5s\"\nlisten = [\"/run/é.sock\"]\n";
        let windows = clean.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let expected = load(clean).unwrap();
        assert_eq!(expected.processes, Some(3));
        for saved in [
            marked.clone().into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            clean.replace("die-timeout", "die_timeout").into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&windows, u16::to_le_bytes),
        ] {
            assert_eq!(load(saved).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_only_where_it_matters() {
        assert!(load(b"# caf\xe9\nprocesses = 1").is_ok());
        let error = load(b"\npid-file = 'caf\xe9'").unwrap_err();
        assert!(error.starts_with("FILE, line 2: invalid pid-file: it is not valid text"));
    }

    #[test]
    fn a_mistake_names_the_line_and_the_key() {
        for (text, expected) in [
            (
                "\nprocceses = 2",
                r#"FILE, line 2: there is no setting "procceses"; the nearest is "processes""#,
            ),
            ("\n\nmax_age = 'soon'", r#"FILE, line 3: invalid max-age: "soon" is not a duration"#),
            ("max-age = 1\nmax_age = 2", "FILE, line 2: max-age is set already, on line 1"),
            ("[pool]\nprocesses = 2", r#"FILE, line 1: there is no section "pool""#),
            ("workers = 2", r#"the nearest is "processes""#),
            ("pid-file = '~/a.pid'", "invalid pid-file: only a shell expands ~"),
            ("processes = [1, 2]", "FILE, line 1: invalid processes: it takes one value"),
            ("pid-file = true", "FILE, line 1: invalid pid-file: it cannot be this boolean"),
            ("die-timeout = 30s", "in `die-timeout = 30s`; put text, durations, sizes and modes in quotes"),
        ] {
            let error = load(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_mode_is_octal_in_every_spelling() {
        for value in ["640", "0o640", "'0640'"] {
            assert_eq!(load(format!("socket-mode = {value}")).unwrap().socket_mode.0, 0o640);
        }
    }

    #[test]
    fn paths_start_from_the_file_and_a_bare_program_name_does_not() {
        let directory = std::env::temp_dir();
        let settings =
            load("pid-file = 'a.pid'\nlisten = ['a.sock', '9000']\nprogram = ['bin/app', 'x/y']").unwrap();
        assert_eq!(settings.pid_file, Some(directory.join("a.pid")));
        assert_eq!(settings.listen[0].to_string(), directory.join("a.sock").to_str().unwrap());
        assert_eq!(settings.listen[1].to_string(), "127.0.0.1:9000");
        assert_eq!(settings.program, [directory.join("bin/app").into_os_string(), "x/y".into()]);
        assert_eq!(load("program = 'php-cgi'").unwrap().program, ["php-cgi"]);
    }

    #[test]
    fn paths_inside_a_chroot_stay_as_they_are() {
        let settings = load("chdir = 'www'\nprogram = './app'\nchroot = 'jail'").unwrap();
        assert_eq!(settings.chroot, Some(std::env::temp_dir().join("jail")));
        assert_eq!((settings.chdir, settings.program), (Some("www".into()), vec!["./app".into()]));
    }

    #[test]
    fn what_is_printed_reads_back_the_same() {
        let text =
            "processes = 2\nprogram = ['/bin/a', '\"q\"\\']\nenv = { A = 1 }\numask = 27\ndaemon = true";
        let settings = load(text).unwrap();
        assert_eq!(load(render(&settings)), Ok(settings));
    }
}
