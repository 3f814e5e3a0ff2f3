//! What is shipped: manual pages, completions, the Debian package and the container's files.
//!
//! The package is unpacked into a test's own directory, and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::support::BINARY;
use crate::support::pool::{PATH_FLAGS, Pool, TestDir};

/// What a command prints. It must succeed and complain of nothing.
#[track_caller]
fn quietly(command: &mut Command) -> String {
    let output = command.stdout(Stdio::piped()).stderr(Stdio::piped()).output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && stderr.is_empty(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into()
}

fn packaging(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging").join(name)
}

/// What follows `prefix` on each line of `text` that starts with it.
fn values<'a>(text: &'a str, prefix: &str) -> Vec<&'a str> {
    text.lines().filter_map(|line| line.trim().strip_prefix(prefix)).collect()
}

#[track_caller]
fn duration(text: &str, prefix: &str) -> Duration {
    humantime::parse_duration(values(text, prefix)[0].trim_matches('"')).unwrap()
}

/// Each subcommand with its long flags, as `--help` lists them.
fn commands() -> Vec<(String, Vec<String>)> {
    let help = quietly(Command::new(BINARY).arg("--help"));
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|it| !it.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let with_flags = |name: &str| {
        let help = quietly(Command::new(BINARY).args([name, "--help"]));
        let flags = values(&help, "--").into_iter().filter_map(|line| line.split([' ', '[']).next());
        (name.into(), flags.filter(|flag| !flag.is_empty()).map(String::from).collect())
    };
    let commands: Vec<_> = names.filter(|name| !["", "help"].contains(name)).map(with_flags).collect();
    assert!(commands.iter().any(|(name, flags): &(_, Vec<_>)| name == "run" && flags.len() > 30));
    commands
}

#[test]
fn the_manual_has_every_command_and_flag() {
    let dir = TestDir::new();
    quietly(dir.command(BINARY).args(["manual", "new/man1"]));
    let page = |name: &str| dir.read(&format!("new/man1/{name}.1")).replace("\\-", "-");
    for (command, flags) in commands() {
        let name = format!("fcgi-pm-{command}");
        assert!(page("fcgi-pm").contains(&name), "{name}");
        let text = page(&name);
        assert!(text.contains(".SH SYNOPSIS"), "{name}");
        flags.iter().for_each(|flag| assert!(text.contains(&format!("--{flag}")), "{name} lacks --{flag}"));
    }
}

#[test]
fn a_manual_that_cannot_be_written_names_the_path() {
    let dir = TestDir::new();
    dir.write("taken", "");
    let output = dir.fcgi_pm(&["manual", "taken"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).starts_with("fcgi-pm: cannot write taken/fcgi-pm.1: "));
}

#[test]
fn bash_completes_commands_and_flags() {
    let dir = TestDir::new();
    dir.write("completions", quietly(Command::new(BINARY).args(["completions", "bash"])));
    let script = r#"source ./completions; function=$(complete -p fcgi-pm | sed -E 's/.* -F ([^ ]+).*/\1/')
        COMP_WORDS=(fcgi-pm "$@") COMP_CWORD=$#; $function fcgi-pm "${@: -1}" "${COMP_WORDS[-2]}"
        echo -n "${COMPREPLY[@]}""#;
    let complete = |words: &[&str]| quietly(dir.command("bash").args(["-c", script, "bash"]).args(words));
    assert_eq!(complete(&["rel"]), "reload");
    assert_eq!(complete(&["run", "--die"]), "--die-timeout");
    assert_eq!(complete(&["cgi", "--ro"]), "--root");
}

#[test]
fn supervisors_wait_longer_than_the_pool_does() {
    let read = |name| fs::read_to_string(packaging(name)).unwrap();
    let defaults = quietly(Command::new(BINARY).arg("check"));
    let unit = read("systemd/fcgi-pm@.service");
    assert!(duration(&unit, "TimeoutStartSec=") > duration(&defaults, "start-timeout = "));
    assert!(duration(&unit, "TimeoutStopSec=") > duration(&defaults, "die-timeout = "));

    let manifest = read("container/kubernetes.yaml");
    let grace = Duration::from_secs(values(&manifest, "terminationGracePeriodSeconds: ")[0].parse().unwrap());
    assert!(grace > duration(&manifest, "- --stop-delay=") + duration(&manifest, "- --die-timeout="));
}

#[test]
#[ignore = "needs php-fpm; run tests/run"]
fn the_containers_pool_passes_the_manifests_probes() {
    let (dir, settings) = (TestDir::new(), packaging("container/pool.toml"));
    let manifest = fs::read_to_string(packaging("container/kubernetes.yaml")).unwrap();
    let address = values(&fs::read_to_string(&settings).unwrap(), "status-listen = ").concat();
    let mut command = dir.command(BINARY);
    command.args(["php", "--status-listen", "status.sock", "--config"]).arg(settings).args(PATH_FLAGS);
    let mut pool = Pool::spawn(dir, &mut command).ready();
    let probes = values(&manifest, "command: [fcgi-pm, ");
    assert_eq!(probes.len(), 3);
    for probe in probes {
        let probe = probe.trim_end_matches(']').replace(&address, "status.sock");
        assert!(probe.contains("status.sock"), "{probe} is not aimed at {address}");
        quietly(pool.command(BINARY).args(probe.split(", ")));
    }
    pool.stop();
}

/// One test, since building the package is most of the work.
#[test]
#[ignore = "needs dpkg-dev, lintian, logrotate, man-db, systemd and zsh; run tests/run"]
fn the_debian_package_is_whole_and_every_tool_accepts_its_part() {
    let dir = TestDir::new();
    let mut build = dir.command(packaging("build-deb"));
    build.args(["--binary", BINARY, "--output", "a directory"]).env("DPKG_DEB_COMPRESSOR_TYPE", "gzip");
    build.env("DEBFULLNAME", "Test build").env("DEBEMAIL", "test@fcgi-pm.example");
    let built = build.stdout(Stdio::piped()).output().unwrap();
    assert!(built.status.success());
    let package = String::from_utf8(built.stdout).unwrap().trim_end().to_owned();
    quietly(dir.command("dpkg-deb").args(["--raw-extract", &package, "root"]));

    check_contents(&dir);
    check_units(&dir);
    quietly(dir.command("root/usr/bin/fcgi-pm").args(["check", "--config", "root/etc/fcgi-pm/php.toml"]));
    quietly(dir.command("zsh").args(["-n", "root/usr/share/zsh/vendor-completions/_fcgi-pm"]));
    let page = ["--warnings", "--local-file", "root/usr/share/man/man1/fcgi-pm.1.gz"];
    assert!(quietly(dir.command("man").args(page).env("LC_ALL", "C.UTF-8")).contains("SIGNALS"));

    // It exits with 0 after some mistakes in its configuration.
    let rotation = ["--debug", "--state", "state", "root/etc/logrotate.d/fcgi-pm"];
    assert!(dir.command("logrotate").args(rotation).status().unwrap().success());
    assert_eq!(dir.lines_with("rotating pattern: /var/log/fcgi-pm/*.log").len(), 1);
    assert_eq!(dir.lines_with("error:"), [""; 0]);

    let lintian = dir.command("lintian").args(["--fail-on=error,warning", &package]).status();
    assert!(lintian.unwrap().success());
}

fn check_contents(dir: &TestDir) {
    let control = dir.read("root/DEBIAN/control");
    assert_eq!(values(&control, "Version: "), [env!("CARGO_PKG_VERSION").replace('-', "~")]);
    assert!(values(&control, "Depends: ")[0].contains("libc6 (>= "));
    assert_eq!(dir.read("root/DEBIAN/conffiles"), "/etc/fcgi-pm/php.toml\n/etc/logrotate.d/fcgi-pm\n");
    for name in
        ["bash-completion/completions/fcgi-pm", "doc/fcgi-pm/docs/install.md", "doc/fcgi-pm/copyright"]
    {
        assert_ne!(dir.read(&format!("root/usr/share/{name}")), "", "{name}");
    }
    for (name, of_debian) in [("spawn-fcgi", "usr/bin"), ("fcgiwrap", "usr/sbin")] {
        let help = quietly(dir.command(dir.path(&format!("root/usr/libexec/fcgi-pm/{name}"))).arg("-h"));
        assert!(help.contains(&format!("Usage: {name}")), "{help}");
        assert!(dir.path("root").join(of_debian).join(name).symlink_metadata().is_err());
    }
}

/// `systemd-analyze` wants the commands to exist, so it gets copies that name the unpacked binary.
fn check_units(dir: &TestDir) {
    let binary = format!("={}", dir.path("root/usr/bin/fcgi-pm").display());
    for kind in ["service", "socket"] {
        let unit = dir.read(&format!("root/lib/systemd/system/fcgi-pm@.{kind}"));
        dir.write(&format!("fcgi-pm@.{kind}"), unit.replace("=/usr/bin/fcgi-pm", &binary));
    }
    let mut verify = dir.command("systemd-analyze");
    verify.args(["verify", "./fcgi-pm@php.service", "./fcgi-pm@php.socket"]);
    assert_eq!(quietly(verify.env("MANPATH", dir.path("root/usr/share/man"))), "");
}
