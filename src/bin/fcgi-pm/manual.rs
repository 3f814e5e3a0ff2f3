//! Manual pages and shell completions, made from the definitions that parse the command line.

use std::fs;
use std::path::PathBuf;

use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;
use fcgi_pm::BoxError;

/// What the first page says besides the command line, in roff.
const OVERVIEW: &str = r".SH SIGNALS
Send them to the manager.
.TP
TERM, HUP, QUIT, INT
Stop gracefully.
A second INT kills everything now.
.TP
USR2, and HUP with \fB\-\-on\-hup reload\fR
Reload.
If the new workers fail to start, the old ones keep serving.
.TP
USR1
Reopen the log files.
.TP
TTIN, TTOU
Add a worker, remove a worker.
.SH EXIT STATUS
A pool exits with 0 after a clean stop, 1 after a failure or a forced kill,
and 2 for invalid flags or settings.
.SH FILES
.TP
.I /etc/fcgi\-pm/NAME.toml
The settings of the systemd unit \fBfcgi\-pm@NAME.service\fR.
Each key is a flag without its dashes.
.TP
.I /usr/share/doc/fcgi\-pm/
The full manual.
";

#[derive(Args)]
pub(crate) struct Completions {
    /// The shell to print the script for
    shell: Shell,
}

impl Completions {
    pub(crate) fn script(&self, mut command: Command) -> Result<String, BoxError> {
        let (name, mut script) = (command.get_name().to_owned(), Vec::new());
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        // For bash, clap_complete 4.6 spells a name with a hyphen in two ways, and no subcommand matches.
        Ok(String::from_utf8(script)?.replace("fcgi__subcmd__pm", "fcgi__pm"))
    }
}

#[derive(Args)]
pub(crate) struct Pages {
    /// Where to put them, such as /usr/local/share/man/man1; it is created if it is missing
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

impl Pages {
    /// Writes a page for the command and one for each subcommand, and returns their paths.
    pub(crate) fn write(&self, command: Command) -> Result<String, BoxError> {
        let command = crate::help::arrange(command.disable_help_subcommand(true));
        let source = format!("{} {}", command.get_name(), env!("CARGO_PKG_VERSION"));
        let see_also = format!(".SH SEE ALSO\n.BR {} (1)\n", command.get_name());
        let subcommands = command.get_subcommands().filter(|it| !it.is_hide_set());
        let mut paths = String::new();
        let pages = [(&command, OVERVIEW)].into_iter().chain(subcommands.map(|it| (it, &*see_also)));
        for (command, ending) in pages {
            let page = Man::new(command.clone()).source(&source).manual("User Commands");
            let (path, mut text) = (self.directory.join(page.get_filename()), Vec::new());
            page.render(&mut text)?;
            text.extend(ending.as_bytes());
            fs::create_dir_all(&self.directory)
                .and_then(|()| fs::write(&path, text))
                .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
            paths += &format!("{}\n", path.display());
        }
        Ok(paths)
    }
}
