//! The directives of PHP-FPM that the pool takes over, and the settings that they become.

use std::ffi::OsString;
use std::path::Path;

use nix::unistd::Uid;

use super::config_file::{Directive, PoolConfig};
use crate::error::Error;
use crate::logging::log_at;
use crate::settings::{Settings, Size};

/// These become settings of the pool, or are implemented by it. PHP-FPM does not see them.
const TAKEN_OVER: &str = "listen listen.backlog listen.owner listen.group listen.mode listen.allowed_clients user \
    group pm pm.max_children pm.start_servers pm.min_spare_servers pm.max_spare_servers pm.process_idle_timeout \
    pm.max_requests pm.status_path pm.status_listen ping.path ping.response request_terminate_timeout \
    request_terminate_timeout_track_finished process_control_timeout";

/// The directives that are not honoured, with the reason or with what to do instead.
const UNUSED: [(&str, &str); 9] = [
    ("pid", "give --pid-file"),
    ("daemonize", "give --daemon"),
    ("listen.acl_users", "give the socket a group with --socket-owner"),
    ("listen.acl_groups", "give the socket a group with --socket-owner"),
    ("emergency_restart_threshold", "crashed processes are replaced one by one"),
    ("emergency_restart_interval", "crashed processes are replaced one by one"),
    ("process.max", "give --max-processes"),
    ("pm.max_spawn_rate", "workers start as soon as requests wait"),
    ("systemd_interval", "systemd is told of each change"),
];

pub(super) fn is_passed_on(directive: &Directive) -> bool {
    let ours = TAKEN_OVER.split(' ').chain(UNUSED.map(|(key, _)| key));
    !ours.into_iter().any(|key| key == directive.key)
}

pub(super) fn log_unused(config: &PoolConfig) {
    for (key, advice) in UNUSED {
        // Staying in the foreground is what the pool does anyway.
        if let Some(directive) = config.get(key).filter(|it| it.key != "daemonize" || it.is_on()) {
            let (file, line) = (directive.file.display(), directive.number);
            log_at!(Warn, "{file}, line {line}: {key} is not honoured; {advice}");
        }
    }
}

/// Sets in `base` what `config` says, except where the user's `given` settings say something themselves.
pub(super) fn apply(
    config: &PoolConfig,
    prefix: &Path,
    given: &Settings,
    base: &mut Settings,
) -> Result<(), Error> {
    // PHP enforces post_max_size itself, and takes a PUT of any size.
    if given.max_body == Settings::default().max_body {
        base.max_body = Size(0);
    }
    let (given_entries, unset) = (given.entries(), Settings::default().entries());
    let mut set = |key: &str, directive: &Directive, value: String| {
        if given_entries.iter().any(|entry| entry.0 == key && !unset.contains(entry)) {
            return Ok(());
        }
        base.apply(&vec![(key.into(), vec![OsString::from(value)])]).map_err(|error| match error {
            Error::Setting { reason, .. } => directive.error(reason),
            other => other,
        })
    };
    let get = |key| config.get(key).filter(|directive| !directive.value.is_empty());
    let prefix = get("prefix").map_or(prefix.into(), |own| prefix.join(&own.value));
    for (theirs, ours) in [("listen", "listen"), ("pm.status_listen", "status-listen")] {
        if let Some(directive) = get(theirs) {
            set(ours, directive, address(&directive.value, &prefix))?;
        }
    }
    // PHP-FPM's 0, in any unit, and -1 mean what our defaults do.
    let is_default = |value: &str| ["0", "0s", "0m", "0h", "0d", "-1", "any"].contains(&value);
    for (theirs, ours) in [
        ("listen.backlog", "backlog"),
        ("listen.mode", "socket-mode"),
        ("pm.max_requests", "max-requests"),
        ("pm.process_idle_timeout", "idle-timeout"),
        ("request_terminate_timeout", "request-timeout"),
        ("request_slowlog_timeout", "slow-after"),
        ("process_control_timeout", "die-timeout"),
        ("listen.allowed_clients", "allow"),
    ] {
        if let Some(directive) = get(theirs).filter(|it| !is_default(&it.value)) {
            set(ours, directive, directive.value.clone())?;
        }
    }
    // As for PHP-FPM, these apply only when it is started as root.
    if Uid::effective().is_root() {
        for directive in [get("user"), get("group").filter(|_| given.user.is_none())].into_iter().flatten() {
            set(&directive.key, directive, directive.value.clone())?;
        }
        let (user, group) = (get("listen.owner"), get("listen.group"));
        if let Some(directive) = user.or(group) {
            let group = group.map(|group| format!(":{}", group.value)).unwrap_or_default();
            set("socket-owner", directive, format!("{}{group}", user.map_or("", |user| &user.value)))?;
        }
    }
    if let Some((min, max)) = size(config)? {
        let max =
            given.max_processes.unwrap_or(if min == max { given.processes.unwrap_or(max) } else { max });
        let min = given.processes.unwrap_or(min.min(max));
        base.processes = Some(min);
        base.max_processes = (max > min).then_some(max);
    }
    Ok(())
}

/// The fewest and the most processes that the pool's `pm` directives ask for.
fn size(config: &PoolConfig) -> Result<Option<(u32, u32)>, Error> {
    let number = |key| {
        let parse =
            |it: &Directive| it.value.parse::<u32>().map_err(|_| it.error("it must be a whole number"));
        config.get(key).map(parse).transpose()
    };
    let Some(pm) = config.get("pm") else {
        let reason = "it needs `pm = static`, `dynamic` or `ondemand` beside it";
        return config.get("pm.max_children").map_or(Ok(None), |directive| Err(directive.error(reason)));
    };
    let Some(max @ 1..) = number("pm.max_children")? else {
        return Err(pm.error("it needs a pm.max_children of at least 1"));
    };
    let min = match &*pm.value.to_ascii_lowercase() {
        "static" => max,
        "ondemand" => 0,
        "dynamic" => {
            let (least, most) =
                (number("pm.min_spare_servers")?.unwrap_or(1), number("pm.max_spare_servers")?);
            let middle = least.midpoint(most.unwrap_or(least));
            number("pm.start_servers")?.filter(|&start| start > 0).unwrap_or(middle).min(max)
        }
        _ => return Err(pm.error("it must be static, dynamic or ondemand")),
    };
    Ok(Some((min, max)))
}

/// To PHP-FPM a bare port means every address, and a path may be relative to its prefix.
fn address(value: &str, prefix: &Path) -> String {
    if value.bytes().all(|byte| byte.is_ascii_digit()) {
        let has_ipv6 = std::net::UdpSocket::bind("[::]:0").is_ok();
        format!("{}:{value}", if has_ipv6 { "[::]" } else { "0.0.0.0" })
    } else if value.contains(':') && !value.starts_with('/') {
        value.replace("*:", "0.0.0.0:")
    } else {
        format!("unix:{}", prefix.join(value).display())
    }
}
