//! The real PHP-FPM, to compare with.

use std::fs;

use nix::sys::signal::Signal;

use super::pool::{Pool, TestDir};

/// Its workers overwrite the mark by which a test directory finds processes, so it must stop them itself.
pub(crate) struct Fpm(pub(crate) Pool);

impl Fpm {
    /// Starts it on `socket` with one worker, `/status` and `/ping`, and waits until it serves.
    pub(crate) fn start(socket: &str) -> Self {
        let mut programs = fs::read_dir("/usr/sbin").unwrap().map(|entry| entry.unwrap().path());
        let program = programs.find(|path| path.to_string_lossy().contains("php-fpm")).expect("no php-fpm");
        let settings = format!(
            "[global]\nerror_log = log\n[test]\nlisten = {socket}\npm = static\npm.max_children = 1\n\
             pm.status_path = /status\nping.path = /ping\n"
        );
        let dir = TestDir::new();
        let mut command = dir.command(program);
        command.args(["-n", "-F", "-R", "-p"]).arg(dir.root()).arg("-y").arg(dir.write("fpm.conf", settings));
        let fpm = Self(Pool::spawn(dir, &mut command));
        fpm.0.wait_for_log("ready to handle connections");
        fpm
    }
}

impl Drop for Fpm {
    fn drop(&mut self) {
        self.0.signal(Signal::SIGTERM);
        let _ = self.0.manager.wait();
    }
}
