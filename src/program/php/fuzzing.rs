//! Properties of the reader of PHP-FPM's configuration, for the fuzz targets.

use std::ffi::OsStr;
use std::fs;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::config_file::{Directive, PoolConfig};
use super::{Fpm, Purpose, SOCKET_NAME, defaults, with_origin};
use crate::error::Error;
use crate::settings::{Settings, text_file};

const NAMES: [&str; 2] = ["main.conf", "pool.conf"];

static DIRECTORY: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().expect("cannot make a directory"));

/// `files` are the texts of `main.conf` and `pool.conf`. They read the same however an editor saves them, an
/// error points at a line that exists, and PHP-FPM gets no directive that the pool has taken over.
pub fn fpm_config(files: [&[u8]; 2]) {
    let texts = save(files);
    // An include with no slash and no variable cannot leave the directory.
    let may_leave = |line: &str| line.to_ascii_lowercase().contains("include") && line.contains(['/', '$']);
    if texts.iter().flat_map(|text| text.lines()).any(may_leave) {
        return;
    }
    let outcome = read(None);
    if let Err(Error::Config { path, line: Some(line), .. }) = &outcome {
        let text = &texts[usize::from(path.ends_with(NAMES[1]))];
        assert!((1..=text.lines().count()).contains(line), "there is no line {line}");
    }
    if !texts.iter().any(|text| text.contains(['\0', '\u{1a}'])) {
        let [main, pool] = texts.each_ref().map(|text| {
            let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
            text_file::to_utf16(&windows)
        });
        save([&main, &pool]);
        assert_eq!(format!("{:?}", read(None)), format!("{outcome:?}"));
    }
    if let Ok(config) = outcome.or_else(|_| read(Some("www".as_ref()))) {
        check_pool(config, &texts[1]);
    }
}

/// Writes the files, and returns their decoded texts.
fn save(files: [&[u8]; 2]) -> [String; 2] {
    [0, 1].map(|index| {
        let path = DIRECTORY.path().join(NAMES[index]);
        fs::write(&path, files[index]).expect("cannot write a file");
        text_file::read(&path).expect("cannot read a file")
    })
}

fn read(pool: Option<&OsStr>) -> Result<PoolConfig, Error> {
    PoolConfig::read(&DIRECTORY.path().join(NAMES[0]), pool, DIRECTORY.path())
}

/// `message` stands for an error that PHP-FPM has printed.
fn check_pool(config: PoolConfig, message: &str) {
    // These would look up accounts, or bind a socket to see whether the host has IPv6.
    let uses_host = |directive: &Directive| match &*directive.key {
        "user" | "group" | "listen.owner" | "listen.group" => true,
        "listen" | "pm.status_listen" => directive.value.bytes().all(|byte| byte.is_ascii_digit()),
        _ => false,
    };
    let directives = config.global.iter().chain(&config.pool);
    let pool = directives.filter(|directive| !uses_host(directive)).cloned().collect();
    let (portable, mut settings) = (PoolConfig { pool, ..PoolConfig::empty() }, Settings::default());
    match defaults::apply(&portable, DIRECTORY.path(), &Settings::default(), &mut settings) {
        Ok(()) => {}
        Err(Error::Config { line: Some(_), .. }) => return,
        Err(error) => panic!("the error names no line: {error}"),
    }
    if let Some(directive) = config.get("pm.max_children") {
        let most = settings.max_processes.or(settings.processes);
        assert_eq!(most, directive.value.parse().ok());
        assert!(settings.processes <= most);
    }

    let fpm = Fpm {
        command: Vec::new(),
        config,
        logs_times: false,
        times_finished_requests: false,
        status_path: None,
        ping_path: None,
    };
    let (text, origins) = fpm.render(&settings, 4, Purpose::Run);
    assert_eq!(text.lines().count(), origins.len());
    for (line, origin) in text.lines().zip(&origins) {
        assert!(origin.is_none_or(|directive| directive.line == line), "{line:?} has the wrong origin");
    }
    let located = with_origin(message, &origins);
    assert!(located == message || located.contains(".conf, line "), "{located}");

    // The reader stands in for PHP-FPM here. Quotes and variables in a name would be read a second time.
    if !fpm.config.name.contains(['"', '\'', '$']) {
        save([text.as_bytes(), b""]);
        let again = read(None).unwrap_or_else(|error| panic!("{error} in:\n{text}"));
        assert_eq!(again.name, fpm.config.name);
        let values = |key| {
            let directives = again.global.iter().chain(&again.pool).filter(|directive| directive.key == key);
            directives.map(|directive| &directive.value).collect::<Vec<_>>()
        };
        assert_eq!(values("listen"), [SOCKET_NAME]);
        assert_eq!(["pm.max_children", "pm.max_requests", "pid"].map(|key| values(key).len()), [1, 0, 0]);
    }
}
