//! `spawn-fcgi`: instances of a program on one socket, as `fcgi-pm run --direct` runs them.
//!
//! The program gets the socket itself because it may serve many requests at once, with threads or
//! children of its own. A relay would hand it one at a time.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode, Stdio};

use clap::{ArgAction, Parser, value_parser};
use fcgi_pm::{BoxError, ProcManager};
use nix::unistd::User;

use super::{Tool, masked, pool};

const VERSION: &str = concat!("(fcgi-pm) ", env!("CARGO_PKG_VERSION"));

/// Starts a FastCGI program and keeps it running. This is fcgi-pm, taking the flags of spawn-fcgi.
#[derive(Parser)]
#[command(name = SpawnFcgi::NAME, version = VERSION, args_override_self = true, arg_required_else_help = true)]
#[command(disable_help_flag = true, disable_version_flag = true)]
pub(super) struct SpawnFcgi {
    /// The program and its arguments, after --
    program: Vec<OsString>,
    /// The program, as a command for /bin/sh
    #[arg(short = 'f', value_name = "COMMAND")]
    command: Option<OsString>,
    /// Run the program in this directory
    #[arg(short = 'd', value_name = "DIR")]
    directory: Option<PathBuf>,
    /// The IP address for -p [default: 0.0.0.0]
    #[arg(short = 'a', value_name = "ADDRESS")]
    host: Option<OsString>,
    /// Listen on this TCP port
    #[arg(short = 'p', value_parser = value_parser!(u16).range(1..), conflicts_with = "socket")]
    port: Option<u16>,
    /// Listen on this Unix socket
    #[arg(short = 's', value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The socket's permissions, in octal [default: 0660, less the umask]
    #[arg(short = 'M', value_parser = octal)]
    mode: Option<u32>,
    /// Set PHP_FCGI_CHILDREN
    #[arg(short = 'C', value_name = "N")]
    php_children: Option<u32>,
    /// How many instances of the program to run
    #[arg(short = 'F', value_name = "N", default_value = "1", value_parser = value_parser!(u32).range(1..))]
    instances: u32,
    /// The listen backlog
    #[arg(short = 'b', value_name = "N", default_value = "1024")]
    backlog: u32,
    /// Write the manager's pid to this file
    #[arg(short = 'P', value_name = "FILE")]
    pid_file: Option<PathBuf>,
    /// Stay in the foreground
    #[arg(short = 'n')]
    foreground: bool,
    /// Chroot to this directory
    #[arg(short = 'c', value_name = "DIR")]
    chroot: Option<PathBuf>,
    /// The path of -s is outside the directory of -c
    #[arg(short = 'S')]
    socket_is_outside: bool,
    /// Run the program as this user
    #[arg(short = 'u')]
    user: Option<String>,
    /// Run the program in this group [default: the user's]
    #[arg(short = 'g')]
    group: Option<String>,
    /// The socket's owner [default: that of -u]
    #[arg(short = 'U', value_name = "USER")]
    socket_user: Option<String>,
    /// The socket's group [default: that of the user of -U, or else the program's]
    #[arg(short = 'G', value_name = "GROUP")]
    socket_group: Option<String>,
    /// Log to this file, or to syslog. It also gets what the program prints
    #[arg(long, value_name = "FILE")]
    log_file: Option<OsString>,
    /// Print the version
    #[arg(short = 'v', long, action = ArgAction::Version)]
    version: (),
    /// Print help
    #[arg(short = 'h', short_alias = '?', long, action = ArgAction::Help)]
    help: (),
    /// Set by [`launch`] for the process that becomes the daemon.
    #[arg(long, hide = true)]
    launched: bool,
}

impl Tool for SpawnFcgi {
    const NAME: &str = "spawn-fcgi";
    const FAILURE: u8 = 255;

    fn run(self) -> Result<ExitCode, BoxError> {
        if !self.foreground && !self.launched {
            return Ok(launch().map_err(|error| format!("cannot start the daemon: {error}"))?);
        }
        self.warn_of_ignored_flags();
        let mut pool =
            pool().direct(true).restart_from_disk(true).processes(self.instances).backlog(self.backlog);
        pool = self.with_socket(self.with_program(pool)?)?;
        pool = set_if_some(pool, self.pid_file, ProcManager::pid_file);
        pool = set_if_some(pool, self.log_file, ProcManager::log_file);
        pool = set_if_some(pool, self.chroot, ProcManager::chroot);
        pool = set_if_some(pool, self.directory, ProcManager::chdir);
        pool = set_if_some(pool, self.user, ProcManager::user);
        pool = set_if_some(pool, self.group, ProcManager::group);
        let php_children = self.php_children.map(|count| format!("PHP_FCGI_CHILDREN={count}"));
        pool = set_if_some(pool, php_children, ProcManager::env);
        if self.launched {
            pool = pool.daemon(true).managing_init(|_| Ok(writeln!(io::stdout(), "{}", process::id())?));
        }
        pool.run_program()?;
        Ok(ExitCode::SUCCESS)
    }
}

impl SpawnFcgi {
    /// The original accepts these combinations, so a script that has them must go on working.
    fn warn_of_ignored_flags(&self) {
        let is_tcp = self.port.is_some();
        let flags = [
            ("-f", self.command.is_some() && !self.program.is_empty(), "when a program is named too"),
            ("-a", self.host.is_some() && !is_tcp, "without -p"),
            ("-M", self.mode.is_some() && is_tcp, "without -s"),
            ("-U", self.socket_user.is_some() && is_tcp, "without -s"),
            ("-G", self.socket_group.is_some() && is_tcp, "without -s"),
            ("-S", self.socket_is_outside && self.chroot.is_none(), "without -c"),
        ];
        for (flag, _, when) in flags.into_iter().filter(|(_, is_ignored, _)| *is_ignored) {
            Self::print_error(format_args!("{flag} has no effect {when}"));
        }
    }

    /// Init scripts look for the program's path in the command line of the pid file's process, so
    /// that path is the title.
    fn with_program(&self, pool: ProcManager) -> Result<ProcManager, &'static str> {
        match (&self.program[..], &self.command) {
            ([program, arguments @ ..], _) => Ok(arguments
                .iter()
                .fold(pool.title(program).program(self.locate(program)), ProcManager::program)),
            ([], Some(command)) => {
                let name = command.as_bytes().split(u8::is_ascii_whitespace).find(|word| !word.is_empty());
                let pool = set_if_some(pool, name.map(OsStr::from_bytes), ProcManager::title);
                let line = [OsStr::new("exec"), command].join(OsStr::new(" "));
                Ok(pool.program("/bin/sh").program("-c").program(line))
            }
            ([], None) => Err("no FastCGI application given; name it after --"),
        }
    }

    /// A bare name means a file in the program's directory, if there is one, before any in PATH.
    fn locate(&self, program: &OsStr) -> PathBuf {
        let beside = self.directory.clone().unwrap_or_default().join(program);
        if self.seen_from_outside(&beside).is_file() { Path::new(".").join(program) } else { program.into() }
    }

    fn seen_from_outside(&self, path: &Path) -> PathBuf {
        self.chroot.as_ref().map_or(path.into(), |root| root.join(path.strip_prefix("/").unwrap_or(path)))
    }

    fn with_socket(&self, pool: ProcManager) -> Result<ProcManager, String> {
        let Some(socket) = &self.socket else { return Ok(pool.listen(self.tcp_address()?.to_string())) };
        let address = [OsStr::new("unix"), self.socket_path(socket)?.as_os_str()].join(OsStr::new(":"));
        let pool = pool.listen(address).socket_mode(self.mode.unwrap_or_else(|| masked(0o660)));
        Ok(set_if_some(pool, self.socket_owner(), ProcManager::socket_owner))
    }

    fn tcp_address(&self) -> Result<SocketAddr, String> {
        let port = self.port.ok_or("no socket given; give -s PATH or -p PORT")?;
        let Some(host) = &self.host else { return Ok((Ipv4Addr::UNSPECIFIED, port).into()) };
        let address = host.to_str().and_then(|text| text.parse::<IpAddr>().ok());
        Ok((address.ok_or(format!("-a takes an IP address, and {host:?} is not one"))?, port).into())
    }

    /// The manager stays outside the new root, where an absolute link leads somewhere else.
    fn socket_path(&self, socket: &Path) -> Result<PathBuf, String> {
        let (Some(root), false) = (&self.chroot, self.socket_is_outside) else { return Ok(socket.into()) };
        let path = self.seen_from_outside(socket);
        match (root.canonicalize(), path.parent().map(Path::canonicalize)) {
            (Ok(root), Some(Ok(directory))) if !directory.starts_with(&root) => Err(format!(
                "cannot listen on {socket:?} inside {root:?}: a symlink points outside it; give the real path"
            )),
            _ => Ok(path),
        }
    }

    fn socket_owner(&self) -> Option<String> {
        let user = self.socket_user.clone().or(self.user.clone());
        let group = self.socket_group.clone().or_else(|| self.socket_user.as_deref().and_then(primary_group));
        let group = group.or(self.group.clone()).or_else(|| self.user.as_deref().and_then(primary_group));
        Some(format!("{}:{}", user.unwrap_or_default(), group.unwrap_or_default()))
            .filter(|owner| owner != ":")
    }
}

/// Runs this command again as the daemon, and announces it as the original does once it serves.
///
/// Becoming the daemon in this process would leave nobody to do that: it would exit in the library.
fn launch() -> io::Result<ExitCode> {
    let mut arguments = env::args_os();
    let name = arguments.next().unwrap_or_default();
    let mut starter = Command::new(env::current_exe()?);
    let mut starter = starter.arg0(name).arg("--launched").args(arguments).stdout(Stdio::piped()).spawn()?;
    let mut output = starter.stdout.take().map(BufReader::new).ok_or(io::ErrorKind::BrokenPipe)?;
    let mut pid = String::new();
    output.read_line(&mut pid)?;
    if !starter.wait()?.success() {
        return Ok(SpawnFcgi::FAILURE.into());
    }
    let _ = write!(io::stdout(), "spawn-fcgi: child spawned successfully: PID: {pid}");
    Ok(ExitCode::SUCCESS)
}

type Setter<T> = fn(ProcManager, T) -> ProcManager;

fn set_if_some<T>(pool: ProcManager, value: Option<T>, set: Setter<T>) -> ProcManager {
    match value {
        Some(value) => set(pool, value),
        None => pool,
    }
}

fn primary_group(user: &str) -> Option<String> {
    let found = user.parse::<u32>().map_or_else(|_| User::from_name(user), |id| User::from_uid(id.into()));
    Some(found.ok()??.gid.to_string())
}

fn octal(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777).ok_or("write it in octal, up to 0777")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(flags: &str) -> SpawnFcgi {
        SpawnFcgi::parse_from(["spawn-fcgi"].into_iter().chain(flags.split(' ')))
    }

    #[test]
    fn a_port_is_on_every_interface_unless_an_address_is_given() {
        assert_eq!(parse("-p9000").tcp_address().unwrap().to_string(), "0.0.0.0:9000");
        assert_eq!(parse("-a ::1 -p 1 -p 9000").tcp_address().unwrap().to_string(), "[::1]:9000");
    }

    #[test]
    fn the_socket_belongs_to_the_programs_user_and_group_unless_others_are_given() {
        let cases = [
            ("-n", None),
            ("-u root", Some("root:0")),
            ("-g web", Some(":web")),
            ("-u app -g web", Some("app:web")),
            ("-u app -g web -U 0", Some("0:0")),
            ("-u app -g web -U root -G front", Some("root:front")),
        ];
        for (flags, owner) in cases {
            assert_eq!(parse(flags).socket_owner().as_deref(), owner, "{flags}");
        }
    }

    #[test]
    fn the_socket_is_inside_the_new_root_unless_it_is_made_first() {
        let path = |flags| parse(flags).socket_path("/run/app.sock".as_ref()).unwrap();
        assert_eq!(path("-c /jail"), Path::new("/jail/run/app.sock"));
        assert_eq!(path("-c /jail -S"), Path::new("/run/app.sock"));
    }
}
