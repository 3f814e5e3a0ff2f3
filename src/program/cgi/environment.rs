//! A script's environment: the request's params, less those that could hijack the script.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::{LazyLock, Once};

use fcgi_pm_protocol::Params;

use super::script::Script;
use crate::logging::log_at;
use crate::program::child::Environment;
use crate::program::executable::DEFAULT_PATH;
use crate::program::response::Failure;

/// Variables with which loaders, shells and interpreters are told to run other code, or to send
/// their traffic elsewhere. A `*` stands for any ending, and case does not matter.
const DANGEROUS: &str = "\
    HTTP_PROXY HTTPS_PROXY FTP_PROXY ALL_PROXY NO_PROXY CGI_HTTP_PROXY \
    LD_* GLIBC_TUNABLES GCONV_PATH GETCONF_DIR LOCPATH NLSPATH MALLOC_* HOSTALIASES LOCALDOMAIN \
    RES_OPTIONS RESOLV_HOST_CONF OPENSSL_CONF* OPENSSL_ENGINES OPENSSL_MODULES \
    CDPATH IFS ENV BASH* SHELL SHELLOPTS GLOBIGNORE PS4 PROMPT_COMMAND ZDOTDIR FPATH \
    PERL5* PERLLIB PERLIO* PERLDB_OPTS PERL_* PYTHON* RUBY* GEM_* BUNDLE_* NODE_OPTIONS NODE_PATH \
    PHPRC PHP_INI_SCAN_DIR LUA_* TCLLIBPATH TCL_LIBRARY AWKPATH AWKLIBPATH GUILE_* R_PROFILE* \
    JAVA_TOOL_OPTIONS _JAVA_OPTIONS JDK_JAVA_OPTIONS CLASSPATH DOTNET_STARTUP_HOOKS \
    GIT_EXEC_PATH GIT_SSH* GIT_ASKPASS GIT_EXTERNAL_DIFF GIT_PROXY_COMMAND GIT_CONFIG_PARAMETERS";

/// Where interpreters look for modules. These pass if a request may run any file anyway.
const MODULE_PATHS: &str = "PERL5LIB PERLLIB PYTHONPATH RUBYLIB GEM_HOME GEM_PATH NODE_PATH LUA_PATH LUA_CPATH \
    TCLLIBPATH CLASSPATH";

/// The prefixes of our own variables that a script would take for part of a request, or for a message from
/// systemd.
const WITHHELD: &str = "\
    AUTH_TYPE CONTENT_ DOCUMENT_ GATEWAY_INTERFACE HTTP PATH_INFO PATH_TRANSLATED QUERY_STRING REMOTE_ \
    REQUEST_ SCRIPT_ SERVER_ LISTEN_ NOTIFY_SOCKET WATCHDOG_";

/// What scripts may inherit of this process's environment.
pub(super) fn inheritable() -> Environment {
    let is_withheld = |name: &OsStr| WITHHELD.split(' ').any(|it| name.as_bytes().starts_with(it.as_bytes()));
    env::vars_os().filter(|(name, _)| !is_withheld(name)).collect()
}

pub(super) fn build(
    params: &Params,
    script: &Script,
    inherited: &Environment,
    runs_any_file: bool,
) -> Result<Environment, Failure> {
    let mut environment = Environment::new();
    for (name, value) in params {
        let is_module_path = || MODULE_PATHS.split(' ').any(|it| it.as_bytes() == name);
        if !(is_allowed(name) || runs_any_file && is_module_path()) {
            log_dropped_param(name);
            continue;
        }
        if value.contains(&0) {
            return Err(Failure::Status(400, format!("the param {} holds a NUL byte", name.escape_ascii())));
        }
        let held = environment.entry(OsStr::from_bytes(name).into()).or_default();
        // RFC 3875 has repeated headers joined. Any other repeat is a configuration's override.
        match name {
            _ if held.is_empty() => {}
            b"HTTP_COOKIE" => held.push("; "),
            _ if name.starts_with(b"HTTP_") && name != b"HTTP_HOST" => held.push(", "),
            _ => held.clear(),
        }
        held.push(OsStr::from_bytes(value));
    }
    for (name, value) in inherited {
        environment.entry(name.clone()).or_insert_with(|| value.clone());
    }
    for (name, default) in [("GATEWAY_INTERFACE", "CGI/1.1"), ("QUERY_STRING", ""), ("PATH", DEFAULT_PATH)] {
        environment.entry(name.into()).or_insert_with(|| default.into());
    }
    environment.insert("SCRIPT_FILENAME".into(), script.name.clone().into());
    if !script.path_info.is_empty() {
        split_path(&mut environment, &script.path_info);
    }
    // The gateway leaves PATH_TRANSLATED to the worker, which knows what kind of program will run.
    let is_from_gateway = params.get("SERVER_SOFTWARE").is_some_and(|it| it.starts_with(b"fcgi-pm/"));
    if !script.path_info.is_empty() || is_from_gateway && params.get("SCRIPT_FILENAME").is_some() {
        add_path_translated(&mut environment, script);
    }
    Ok(environment)
}

/// Moves `path_info` from the end of the script's name to a variable of its own.
fn split_path(environment: &mut Environment, path_info: &OsStr) {
    if let Some(name) = environment.get_mut(OsStr::new("SCRIPT_NAME"))
        && let Some(start) = name.as_bytes().strip_suffix(path_info.as_bytes())
    {
        *name = OsStr::from_bytes(start).into();
    }
    environment.insert("PATH_INFO".into(), path_info.into());
}

/// Sets PATH_TRANSLATED as RFC 3875 describes it, unless the web server has.
///
/// PHP does not get it. With `cgi.fix_pathinfo` off or REDIRECT_URL set, PHP would run that file, which
/// the client has chosen and nobody has checked, instead of the script.
fn add_path_translated(environment: &mut Environment, script: &Script) {
    let get = |name: &str| environment.get(OsStr::new(name)).map(|value| value.as_bytes());
    let (Some(root), Some(path_info), None) =
        (get("DOCUMENT_ROOT"), get("PATH_INFO"), get("PATH_TRANSLATED"))
    else {
        return;
    };
    let has_dot_dot = path_info.split(|&byte| byte == b'/').any(|part| part == b"..");
    if !has_dot_dot && !script.may_be_php() {
        let translated = [root.strip_suffix(b"/").unwrap_or(root), path_info].concat();
        environment.insert("PATH_TRANSLATED".into(), OsString::from_vec(translated));
    }
}

fn is_allowed(name: &[u8]) -> bool {
    static PATTERNS: LazyLock<Vec<&str>> = LazyLock::new(|| DANGEROUS.split(' ').collect());
    let matches = |pattern: &str| match pattern.strip_suffix('*') {
        Some(start) => name.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes())),
        None => name.eq_ignore_ascii_case(pattern.as_bytes()),
    };
    !name.is_empty()
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(byte))
        && !PATTERNS.iter().copied().any(matches)
}

/// Such a param comes from a web server's configuration unless it starts with `HTTP_`, so the operator is
/// warned.
fn log_dropped_param(name: &[u8]) {
    static ONCE: Once = Once::new();
    let text = String::from_utf8_lossy(name);
    log_at!(Debug, "omitted the param {text:.100} from a script's environment");
    if !name.starts_with(b"HTTP_") {
        let advice = "if it is needed, give it with --env";
        ONCE.call_once(|| log_at!(Warn, "a request cannot set {text:.100} for a script; {advice}"));
    }
}
