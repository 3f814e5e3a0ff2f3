//! A running pool in a directory of its own.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::wire::{Client, Reply, Request};
use super::{BINARY, executable, printed, processes, wait_for, wait_until};

/// A test's directory. Every process started through it is killed when it is dropped, and its log is
/// printed if the test has failed.
pub(crate) struct TestDir {
    directory: TempDir,
}

impl TestDir {
    pub(crate) fn new() -> Self {
        let directory =
            tempfile::Builder::new().prefix("fcgi-pm-").permissions(Permissions::from_mode(0o755)).tempdir();
        Self { directory: directory.unwrap() }
    }

    pub(crate) fn root(&self) -> &Path {
        self.directory.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// The file's text; empty if there is none.
    pub(crate) fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    /// Puts a copy of `program` at `name` by a rename, as a deploy does.
    pub(crate) fn install(&self, program: &Path, name: &str) -> PathBuf {
        // Written by another process: a descriptor of ours could slip into another test's fork, and
        // the file would then be too busy to run.
        let staged = self.path(&format!("{name}.staged"));
        assert!(Command::new("install").arg("-m755").arg(program).arg(&staged).status().unwrap().success());
        fs::rename(staged, self.path(name)).unwrap();
        self.path(name)
    }

    /// Installs an executable file with this text.
    pub(crate) fn script(&self, name: &str, text: &str) -> PathBuf {
        self.install(&self.write("script.source", text), name)
    }

    /// A command that runs here, in a process group of its own, with its output in the file `log`.
    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut command = Command::new(program);
        command
            .current_dir(self.root())
            .env("PWD", self.root())
            .env("TEST_DIR", self.root())
            .env_remove("RUST_LOG");
        command.process_group(0).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        command
    }

    /// Runs `fcgi-pm` here to its end, with its output captured.
    pub(crate) fn fcgi_pm(&self, arguments: &[&str]) -> Output {
        self.command(BINARY).args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).output().unwrap()
    }

    /// Runs git here, whatever the user's own settings. No argument has a space in it.
    #[track_caller]
    pub(crate) fn git(&self, arguments: &str) {
        let mut git = self.command("git");
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("no_proxy", "*");
        git.args(["-c", "user.name=Tester", "-c", "user.email=tester@example.com"])
            .args(arguments.split(' '));
        assert!(git.status().expect("cannot run git; run tests/run").success(), "git {arguments}");
    }

    /// Every live process that descends from a [`command`](Self::command) and has kept its environment.
    pub(crate) fn processes(&self) -> Vec<u32> {
        processes::marked(&format!("TEST_DIR={}", self.root().display()))
    }

    #[track_caller]
    pub(crate) fn wait_for_all_to_exit(&self) {
        wait_until("every process to exit", || self.processes().is_empty());
    }

    #[track_caller]
    pub(crate) fn wait_for_file(&self, name: &str) {
        wait_until(&format!("the file {name}"), || self.path(name).exists());
    }

    pub(crate) fn log(&self) -> String {
        self.read("log")
    }

    /// The lines of the log that hold `text`.
    pub(crate) fn lines_with(&self, text: &str) -> Vec<String> {
        self.log().lines().filter(|line| line.contains(text)).map(String::from).collect()
    }

    /// The warnings, less the one that depends on who runs the tests.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.lines_with(" WARN ").into_iter().filter(|line| !line.contains("workers run as root")).collect()
    }

    /// Waits for a line that holds `text`, and returns it.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) -> String {
        wait_for(&format!("{text:?} in the log"), || self.lines_with(text).pop())
    }
}

impl Drop for TestDir {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- log ----\n{}", self.log());
        }
        for _ in 0..1000 {
            let left = self.processes();
            if left.is_empty() {
                break;
            }
            left.into_iter().for_each(|pid| processes::send(pid, Signal::SIGKILL));
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
    }
}

/// The flags that put a pool's socket, pid file and control socket where [`Pool`] looks for them.
pub(crate) const PATH_FLAGS: [&str; 6] =
    ["--listen", "app.sock", "--pid-file", "app.pid", "--control", "control.sock"];

pub(crate) struct Pool {
    pub(crate) manager: Child,
    pub(crate) dir: TestDir,
}

impl Pool {
    /// Starts an example or fixture with [`PATH_FLAGS`] and `flags`, and waits until it is ready.
    #[track_caller]
    pub(crate) fn start(name: &str, flags: &[&str]) -> Self {
        let dir = TestDir::new();
        let mut command = dir.command(executable(name));
        Self::spawn(dir, command.args(PATH_FLAGS).args(flags)).ready()
    }

    /// Starts `command` as it is, and does not wait.
    pub(crate) fn spawn(dir: TestDir, command: &mut Command) -> Self {
        Self { manager: command.spawn().unwrap(), dir }
    }

    /// Waits until every worker is serving.
    #[track_caller]
    pub(crate) fn ready(mut self) -> Self {
        wait_until("the pool to be ready", || {
            assert_eq!(self.manager.try_wait().unwrap(), None, "the manager has exited");
            self.log().contains("ready: serving")
        });
        self
    }

    pub(crate) fn pid(&self) -> u32 {
        self.manager.id()
    }

    pub(crate) fn signal_group(&self, signal: Signal) {
        killpg(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub(crate) fn signal(&self, signal: Signal) {
        processes::send(self.pid(), signal);
    }

    /// The live processes whose title holds `text`, such as `: worker` or `(busy)`.
    pub(crate) fn titled(&self, text: &str) -> Vec<u32> {
        self.processes().into_iter().filter(|&pid| processes::title(pid).contains(text)).collect()
    }

    /// A worker's child has its title until it runs a program, and is left out.
    pub(crate) fn workers(&self) -> Vec<u32> {
        let titled = self.titled(": worker ");
        let is_own = |&pid: &u32| processes::parent(pid).is_some_and(|parent| !titled.contains(&parent));
        titled.iter().copied().filter(is_own).collect()
    }

    /// Waits until `count` workers have a request in flight, and returns them.
    #[track_caller]
    pub(crate) fn wait_for_busy(&self, count: usize) -> Vec<u32> {
        wait_for("busy workers", || Some(self.titled("(busy)")).filter(|busy| busy.len() == count))
    }

    #[track_caller]
    pub(crate) fn connect(&self) -> Client {
        Client::unix(self.path("app.sock")).unwrap()
    }

    /// One GET on a new connection.
    #[track_caller]
    pub(crate) fn get(&self, query: &str) -> Reply {
        self.connect().ask(&Request::get(query)).unwrap()
    }

    /// Runs `fcgi-pm COMMAND… --control control.sock`.
    pub(crate) fn control(&self, command: &[&str]) -> Output {
        self.fcgi_pm(&[command, &["--control", "control.sock"]].concat())
    }

    /// What `fcgi-pm status --json` prints.
    #[track_caller]
    pub(crate) fn status(&self) -> serde_json::Value {
        serde_json::from_str(&printed(self.control(&["status", "--json"]))).unwrap()
    }

    /// Reloads, and expects that to succeed.
    #[track_caller]
    pub(crate) fn reload(&self) {
        let outcome = printed(self.control(&["reload"]));
        assert!(outcome.contains("reloaded"), "{outcome}");
    }

    #[track_caller]
    pub(crate) fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the manager's exit", || self.manager.try_wait().unwrap())
    }

    /// Waits for the exit, and checks that it was clean and left nothing behind.
    #[track_caller]
    pub(crate) fn expect_clean_exit(&mut self) {
        assert_eq!(self.wait_for_exit().code(), Some(0));
        assert_eq!(self.processes(), [0; 0], "processes are left");
        for name in ["app.sock", "app.pid", "control.sock"] {
            assert!(!self.path(name).exists(), "{name} is left");
        }
    }

    /// Sends TERM, and expects a clean exit.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        self.expect_clean_exit();
    }
}

impl std::ops::Deref for Pool {
    type Target = TestDir;

    fn deref(&self) -> &TestDir {
        &self.dir
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let _ = self.manager.kill();
        let _ = self.manager.wait();
    }
}
