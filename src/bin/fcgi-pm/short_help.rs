//! `-h` for the commands that have every flag of the pool: their own flags, the common ones, and examples.

use clap::{Arg, Command};

/// The pool's flags that most users need.
const COMMON: &str = "listen socket-owner processes max-processes user request-timeout max-requests \
    document-root config control pid-file daemon log-file access-log status-listen help";

/// Each command's name, the flags that lead its help, whether the common ones follow, and its examples.
const COMMANDS: [(&str, &str, bool, &str); 5] = [
    (
        "run",
        "shared env ready-path direct",
        true,
        "fcgi-pm run --listen app.sock -n 4 -- ./app\n  \
         fcgi-pm run --shared --listen app.sock -n 8 -- plackup -s FCGI --nproc 8 app.psgi",
    ),
    (
        "php",
        "fpm-config pool env ready-path",
        true,
        "fcgi-pm php --listen http://8080 --document-root www\n  \
         fcgi-pm php --fpm-config /etc/php/8.2/fpm/php-fpm.conf",
    ),
    (
        "cgi",
        "root env inherit-env forward-stderr ignore-client-abort",
        true,
        "fcgi-pm cgi --listen cgi.sock --root /usr/lib/cgi-bin\n  \
         fcgi-pm cgi --listen cgit.sock -- /usr/lib/cgit/cgit.cgi",
    ),
    (
        "serve",
        "listen listing tls-certificate tls-key config user access-log help",
        false,
        "fcgi-pm serve www\n  fcgi-pm serve --config sites.toml",
    ),
    (
        "check",
        "config fpm-config pool help",
        false,
        "fcgi-pm check --config app.toml\n  fcgi-pm check --fpm-config /etc/php/8.2/fpm/php-fpm.conf",
    ),
];

pub(crate) fn shorten(command: Command) -> Command {
    let entry = |command: &Command| COMMANDS.into_iter().find(|(name, ..)| *name == command.get_name());
    let mut command = command.mut_subcommands(|command| {
        let Some((.., examples)) = entry(&command) else { return command };
        let examples = format!("Examples:\n  {examples}");
        command.after_help(format!("--help lists every flag.\n\n{examples}")).after_long_help(examples)
    });
    // Some of the pool's flags are added only when the command is built.
    command.build();
    command.mut_subcommands(|command| {
        let Some((_, own, has_common, _)) = entry(&command) else { return command };
        command.mut_args(|flag| {
            let is_in = |names: &str, flag: &Arg| names.split(' ').any(|name| flag.get_long() == Some(name));
            if is_in(own, &flag) {
                flag.help_heading(None)
            } else {
                let is_shown = flag.is_positional() || has_common && is_in(COMMON, &flag);
                flag.hide_short_help(!is_shown)
            }
        })
    })
}
