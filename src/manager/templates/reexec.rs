//! Running the program again, as it was started the first time.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use nix::libc;
use nix::unistd::Pid;

use crate::process::{CHANNEL_VARIABLE, SYSTEMD_VARIABLES};
use crate::sys::descriptor::file_id;
use crate::sys::{self, origin};

/// The program's path, arguments and directory, with links left unresolved so that a release link
/// that moves is followed.
#[derive(Debug)]
pub(crate) struct Reexec {
    pub(crate) path: PathBuf,
    arguments: Vec<OsString>,
    directory: Option<PathBuf>,
}

impl Reexec {
    pub(crate) fn new() -> Self {
        let origin = origin::get();
        // The kernel knows the directory only by its real name; the shell's name for it is in PWD.
        let by_shell =
            origin.environment.iter().find(|(name, _)| name == "PWD").map(|(_, value)| PathBuf::from(value));
        // A service manager sets no PWD, but the program's path may lead through the directory.
        let by_program = origin.program.iter().flat_map(|path| path.ancestors()).map(PathBuf::from);
        let mut names = by_shell.into_iter().chain(by_program).filter(|name| name.is_absolute());
        let directory =
            origin.directory.clone().map(|real| names.find(|name| same_file(name, &real)).unwrap_or(real));
        let given = origin.program.as_ref().map(|path| directory.clone().unwrap_or_default().join(path));
        // Started through a descriptor or as a script's interpreter, the given path is not ours.
        let running = Path::new("/proc/self/exe");
        let given = given
            .filter(|path| !path.starts_with("/dev/fd") && !path.starts_with("/proc") && !is_script(path));
        let path = given.or_else(|| fs::read_link(running).ok()).unwrap_or_else(|| running.into());
        Self { path, arguments: env::args_os().collect(), directory }
    }

    /// Starts the program, or `executable` in its place, with its end of a channel.
    ///
    /// The program gets a process group of its own until it has loaded: signals meant for the pool would kill
    /// it, and if it hangs, whatever it has started can be killed with it.
    pub(crate) fn spawn(&self, executable: Option<&File>, channel: BorrowedFd<'_>) -> io::Result<Pid> {
        let by_descriptor = executable.map(|file| format!("/proc/self/fd/{}", file.as_raw_fd()).into());
        let mut command = Command::new(by_descriptor.unwrap_or_else(|| self.path.clone()));
        if let Some((name, arguments)) = self.arguments.split_first() {
            command.arg0(name).args(arguments);
        }
        let is_inherited = |name: &OsString| !SYSTEMD_VARIABLES.iter().any(|variable| name == variable);
        let environment = origin::get().environment.iter().filter(|(name, _)| is_inherited(name));
        command.env_clear().envs(environment.cloned());
        command.env(CHANNEL_VARIABLE, channel.as_raw_fd().to_string()).process_group(0);
        // An old release's directory may be gone. The program then starts where the manager is.
        if let Some(directory) = self.directory.as_ref().filter(|directory| directory.is_dir()) {
            command.current_dir(directory);
        }
        origin::get().restore_in(&mut command);
        sys::process::spawn_tied(command, Some(channel))
    }
}

/// Opens the file that `pid` is running, so that it can be run again whatever becomes of its name.
pub(crate) fn open_executable(pid: Pid) -> Option<File> {
    File::options().read(true).custom_flags(libc::O_PATH).open(format!("/proc/{pid}/exe")).ok()
}

fn same_file(one: &Path, other: &Path) -> bool {
    matches!((fs::metadata(one), fs::metadata(other)), (Ok(one), Ok(other)) if file_id(&one) == file_id(&other))
}

fn is_script(path: &Path) -> bool {
    let mut start = [0; 2];
    File::open(path).and_then(|mut file| io::Read::read_exact(&mut file, &mut start)).is_ok()
        && &start == b"#!"
}
