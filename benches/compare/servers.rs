//! Starting and stopping what is measured, and the nginx in front of it.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::client::{Client, Job, TIMEOUT, Target};
use crate::{apps, meter};

pub(crate) const FCGI_PM: &str = env!("CARGO_BIN_EXE_fcgi-pm");
pub(crate) const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers");
/// The core for what is measured, and the one for the clients and nginx.
pub(crate) const POOL_CORE: &str = "1";
pub(crate) const CLIENT_CORE: &str = "0";
pub(crate) const BOTH_CORES: &str = "0,1";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    Library,
    Libfcgi,
    ProcManager,
    Floor,
    RunPhp,
    /// php-cgi as it comes, which exits after every 500 requests.
    RunPhpRestarting,
    DirectPhp,
    Php,
    Shared,
    PhpFpm,
    Uwsgi,
    Cgi,
    Fcgiwrap,
    AxumInPool,
    /// It speaks HTTP.
    AxumOnHyper,
}

impl Subject {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Library => "library",
            Self::Libfcgi => "libfcgi",
            Self::ProcManager => "FCGI::ProcManager",
            Self::Floor => "floor",
            Self::RunPhp => "run php-cgi",
            Self::RunPhpRestarting => "run php-cgi, restarting",
            Self::DirectPhp => "run --direct php-cgi",
            Self::Php => "php",
            Self::Shared => "run --shared",
            Self::PhpFpm => "PHP-FPM",
            Self::Uwsgi => "uWSGI",
            Self::Cgi => "cgi",
            Self::Fcgiwrap => "fcgiwrap",
            Self::AxumInPool => "serve_async",
            Self::AxumOnHyper => "hyper",
        }
    }

    pub(crate) fn is_ours(self) -> bool {
        matches!(self, Self::Library | Self::Cgi | Self::AxumInPool | Self::Php | Self::Shared)
            || self.runs_php_cgi()
    }

    fn runs_php_cgi(self) -> bool {
        matches!(self, Self::RunPhp | Self::RunPhpRestarting | Self::DirectPhp)
    }
}

/// Compiles the C programs into a directory.
pub(crate) fn compile_peers() -> io::Result<TempDir> {
    let directory = TempDir::new()?;
    for (name, libraries) in [("app", &["-lfcgi"][..]), ("script", &[])] {
        let mut compiler = Command::new("cc");
        compiler.args(["-O2", "-o"]).arg(directory.path().join(name)).arg(format!("{PEERS}/{name}.c"));
        if !compiler.args(libraries).status()?.success() {
            return Err(io::Error::other(format!(
                "cannot compile {name}.c; benches/run installs what it needs"
            )));
        }
    }
    Ok(directory)
}

/// Processes that are killed, with all their descendants, when it is dropped.
pub(crate) struct Server {
    children: Vec<Child>,
    directory: TempDir,
    cores: &'static str,
    pub(crate) target: Target,
}

impl Server {
    pub(crate) fn new(cores: &'static str, script: Option<PathBuf>) -> io::Result<Self> {
        let directory = TempDir::new()?;
        let target = Target {
            socket: directory.path().join("socket"),
            script,
            is_keep_alive: false,
            timeout: TIMEOUT,
        };
        Ok(Self { children: Vec::new(), directory, cores, target })
    }

    /// A pool on a core of its own. `programs` is from [`compile_peers`].
    pub(crate) fn pool(subject: Subject, workers: usize, programs: &Path) -> io::Result<Self> {
        Self::pool_with(subject, workers, programs, POOL_CORE, &[])
    }

    pub(crate) fn pool_with(
        subject: Subject,
        workers: usize,
        programs: &Path,
        cores: &'static str,
        flags: &[&str],
    ) -> io::Result<Self> {
        let is_cgi = matches!(subject, Subject::Cgi | Subject::Fcgiwrap);
        let script = if is_cgi { programs.join("script") } else { Path::new(PEERS).join("app.php") };
        let server = Self::new(cores, (subject != Subject::AxumOnHyper).then_some(script))?;
        let (count, myself) = (workers.to_string(), env::current_exe()?);
        let mut command = match subject {
            Subject::Library | Subject::Floor | Subject::AxumInPool | Subject::AxumOnHyper => {
                server.command(myself)
            }
            Subject::RunPhp | Subject::RunPhpRestarting | Subject::DirectPhp | Subject::Cgi => {
                server.command(FCGI_PM)
            }
            Subject::Php | Subject::Shared => server.command(FCGI_PM),
            Subject::Libfcgi => server.command(programs.join("app")),
            Subject::ProcManager => server.command(format!("{PEERS}/app.pl")),
            Subject::PhpFpm => server.command(php_fpm()?),
            Subject::Uwsgi => server.uwsgi(workers, "psgi.pl"),
            Subject::Fcgiwrap => server.command("/usr/sbin/fcgiwrap"),
        };
        match subject {
            Subject::Library | Subject::Floor | Subject::AxumInPool | Subject::AxumOnHyper => {
                command.env(apps::ROLE, subject.name())
            }
            Subject::RunPhp => command.args(["run", "--env", "PHP_FCGI_MAX_REQUESTS=0"]),
            Subject::Php => command.arg("php"),
            Subject::Shared => command.args(["run", "--shared"]),
            Subject::RunPhpRestarting => command.arg("run"),
            Subject::DirectPhp => command.args(["run", "--direct", "--env", "PHP_FCGI_MAX_REQUESTS=0"]),
            Subject::Cgi => command.args(["cgi", "--root"]).arg(programs),
            Subject::ProcManager => command.arg(&count),
            Subject::PhpFpm => command.args(["-F", "-R", "-y"]).arg(server.configure_php_fpm(workers)?),
            Subject::Fcgiwrap => command.args(["-c", &count]),
            Subject::Libfcgi | Subject::Uwsgi => &mut command,
        };
        if subject.is_ours() {
            command.args(["-n", &count, "--listen"]).arg(&server.target.socket).args(flags);
        } else if !matches!(subject, Subject::PhpFpm | Subject::Uwsgi) {
            command.stdin(OwnedFd::from(UnixListener::bind(&server.target.socket)?));
        }
        if subject.runs_php_cgi() {
            command.args(["--", "php-cgi"]);
        }
        let instances = if matches!(subject, Subject::Libfcgi | Subject::Floor) { workers } else { 1 };
        server.start(command, instances, Job::Small)
    }

    /// uWSGI serving FastCGI with a PSGI application from `benches/peers`.
    pub(crate) fn uwsgi(&self, workers: usize, application: &str) -> Command {
        let mut command = self.command("uwsgi");
        command.args(["--master", "--need-app", "--disable-logging", "--listen", "1024"]);
        command.args(["--processes", &workers.to_string(), "--fastcgi-socket"]).arg(&self.target.socket);
        command.args(["--plugin", "psgi", "--psgi"]).arg(Path::new(PEERS).join(application));
        command
    }

    pub(crate) fn configure_php_fpm(&self, workers: usize) -> io::Result<PathBuf> {
        let (directory, socket) = (self.directory.path().display(), self.target.socket.display());
        self.write(format!(
            "[global]\nerror_log = {directory}/log\nprocess_control_timeout = 10\n\
             [app]\nlisten = {socket}\npm = static\npm.max_children = {workers}\n"
        ))
    }

    /// nginx in front of `pool`, keeping up to `keepalive` idle connections to it. With a `port`, it
    /// listens there too and has both cores.
    pub(crate) fn nginx(pool: &Self, keepalive: usize, port: Option<u16>) -> io::Result<Self> {
        let mut server = Self::new(if port.is_some() { BOTH_CORES } else { CLIENT_CORE }, None)?;
        server.target.is_keep_alive = true;
        let (directory, socket) = (server.directory.path().display(), server.target.socket.display());
        let upstream = pool.target.socket.display();
        let (directive, keep_conn) =
            if keepalive > 0 { (format!("keepalive {keepalive};"), "on") } else { (String::new(), "off") };
        let listen = port.map(|port| format!("listen 127.0.0.1:{port};")).unwrap_or_default();
        let temp_paths = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
            .map(|it| format!("{it}_temp_path {directory};"));
        let temp_paths = temp_paths.concat();
        let pass = match &pool.target.script {
            Some(script) => format!(
                "include /etc/nginx/fastcgi_params; fastcgi_param SCRIPT_FILENAME {};
                 fastcgi_keep_conn {keep_conn}; fastcgi_pass app;",
                script.display()
            ),
            // The headers are those of Debian's `proxy_params`, which tell what the FastCGI params do.
            None => format!(
                "include /etc/nginx/proxy_params; proxy_http_version 1.1;
                 proxy_set_header Connection '{}'; proxy_pass http://app;",
                if keepalive > 0 { "" } else { "close" }
            ),
        };
        let configuration = server.write(format!(
            "daemon off; master_process off; pid {directory}/pid; events {{ worker_connections 4096; }}
             http {{
                 access_log off; keepalive_requests 10000; {temp_paths}
                 upstream app {{ server unix:{upstream}; {directive} }}
                 server {{
                     listen unix:{socket}; {listen}
                     location / {{ {pass} }}
                 }}
             }}"
        ))?;
        let mut command = server.command("/usr/sbin/nginx");
        command.args(["-e", "stderr", "-c"]).arg(configuration);
        server.start(command, 1, Job::Small)
    }

    fn write(&self, configuration: String) -> io::Result<PathBuf> {
        let path = self.directory.path().join("configuration");
        fs::write(&path, configuration).map(|()| path)
    }

    pub(crate) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new("taskset");
        command.args(["-c", self.cores]).arg(program.as_ref()).stdin(Stdio::null());
        command
    }

    pub(crate) fn path(&self) -> &Path {
        self.directory.path()
    }

    pub(crate) fn spawn(&mut self, command: &mut Command) -> io::Result<()> {
        let log = File::options().create(true).append(true).open(self.path().join("log"))?;
        self.children.push(command.stdout(Stdio::null()).stderr(log).spawn()?);
        Ok(())
    }

    /// Waits up to 30 seconds for `attempt` to succeed on what `command` has started.
    pub(crate) fn wait_until(
        &self,
        command: &Command,
        attempt: impl Fn(&Target) -> io::Result<()>,
    ) -> io::Result<()> {
        let began = Instant::now();
        while let Err(error) = attempt(&self.target) {
            if began.elapsed() > Duration::from_secs(30) {
                let log = fs::read_to_string(self.path().join("log"))?;
                return Err(io::Error::other(format!("{command:?}: {error}\n{log}")));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Returns once the server responds to `job`, and has stopped starting processes.
    pub(crate) fn start(mut self, mut command: Command, instances: usize, job: Job) -> io::Result<Self> {
        (0..instances).try_for_each(|_| self.spawn(&mut command))?;
        self.wait_until(&command, |target| {
            Client::new(target, 1).send(&target.encode_request(job)).map(drop)
        })?;
        let mut before = Vec::new();
        while std::mem::replace(&mut before, self.process_tree()) != before {
            thread::sleep(Duration::from_millis(50));
        }
        Ok(self)
    }

    pub(crate) fn process_tree(&self) -> Vec<u32> {
        meter::process_tree(&self.children.iter().map(Child::id).collect::<Vec<_>>())
    }

    pub(crate) fn signal(&self, signal: Signal) -> io::Result<()> {
        Ok(kill(Pid::from_raw(self.children[0].id().cast_signed()), signal)?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Stopped first, so that no manager replaces what is being killed.
        let _ = self.children.first().map(|_| self.signal(Signal::SIGSTOP));
        for pid in self.process_tree() {
            let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
        }
        for child in &mut self.children {
            let _ = child.wait();
        }
    }
}

/// Debian puts the version in its name.
pub(crate) fn php_fpm() -> io::Result<PathBuf> {
    let programs = fs::read_dir("/usr/sbin")?.flatten().map(|entry| entry.path());
    let found = programs.filter(|path| path.to_string_lossy().starts_with("/usr/sbin/php-fpm")).max();
    found.ok_or_else(|| io::Error::other("there is no php-fpm; benches/run installs it"))
}
