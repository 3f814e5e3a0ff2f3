//! What each command's help shows. `-h` has its own flags, the common ones and examples, and `--help` every
//! flag that applies to it.

use clap::{Arg, Command};

/// The pool's flags that most users need.
const COMMON: &str = "listen socket-owner processes max-processes user request-timeout max-requests \
    document-root config control daemon log-file access-log status-listen";

/// A command that takes every flag of the pool. The lists are of long names.
struct PoolCommand {
    name: &'static str,
    /// The flags that lead its help.
    own: &'static str,
    /// The flags that follow those in `-h`.
    common: &'static str,
    /// The flags that it rejects or has no use for. They still parse, so that an error can say why.
    inapplicable: &'static str,
}

const POOL_COMMANDS: [PoolCommand; 5] = [
    PoolCommand {
        name: "run",
        own: "shared env ready-path direct",
        common: COMMON,
        inapplicable: "concurrency",
    },
    PoolCommand {
        name: "php",
        own: "fpm-config pool env ready-path",
        common: COMMON,
        inapplicable: "concurrency fork-per-request chroot clear-env stop-signal shared php-fpm \
            restart-from-disk direct",
    },
    PoolCommand {
        name: "cgi",
        own: "root env inherit-env forward-stderr ignore-client-abort",
        common: COMMON,
        inapplicable: "concurrency fork-per-request",
    },
    // Its one worker only responds with 404, so the flags that tune workers are of no use.
    PoolCommand {
        name: "serve",
        own: "listen listing tls-certificate tls-key config user access-log",
        common: "",
        inapplicable: "concurrency document-root processes max-processes idle-timeout threads \
            fork-per-request start-delay max-requests max-memory max-age queue-timeout max-params slow-after",
    },
    PoolCommand { name: "check", own: "config fpm-config pool", common: "", inapplicable: "" },
];

/// The arguments of each example. The first word is the command whose help has it.
const EXAMPLES: &str = "\
run --listen app.sock -n 4 -- ./app
run --shared --listen app.sock -n 8 -- plackup -s FCGI --nproc 8 app.psgi
php --listen http://8080 --document-root www
php --fpm-config /etc/php/8.2/fpm/php-fpm.conf
cgi --listen cgi.sock --root /usr/lib/cgi-bin
cgi --listen cgit.sock -- /usr/lib/cgit/cgit.cgi
serve www
serve --config sites.toml
request 9000 '/search?q=1' -i
request /run/app.sock /items -H 'Content-Type: application/json' -d @item.json
request /run/php/php-fpm.sock --script /var/www/index.php
status --config app.toml --watch
status --control control.sock --json
scale 8 --config app.toml
check --config app.toml
check --fpm-config /etc/php/8.2/fpm/php-fpm.conf
reload --config app.toml
stop --control control.sock
completions bash > /etc/bash_completion.d/fcgi-pm
manual /usr/local/share/man/man1";

/// The commands whose first example is also in the help of `fcgi-pm` itself.
const OVERVIEW: [&str; 4] = ["php", "run", "status", "reload"];

/// Returns the command built, with the help of it and of its subcommands arranged.
pub(crate) fn arrange(command: Command) -> Command {
    let overview = OVERVIEW.into_iter().filter_map(|name| examples_of(name).next());
    let mut command = command.after_help(examples_section(overview)).mut_subcommands(add_examples);
    // Some of the pool's flags are added only when the command is built.
    command.build();
    command.mut_subcommands(|command| {
        let Some(PoolCommand { own, common, inapplicable, .. }) = pool_command(&command) else {
            return command;
        };
        command.mut_args(|flag| {
            let flag = if is_in(inapplicable, &flag) { flag.hide(true) } else { flag };
            if is_in(own, &flag) || flag.get_id() == "help" {
                abridge(flag.help_heading(None))
            } else if is_in(common, &flag) {
                abridge(flag)
            } else {
                let is_hidden = !flag.is_positional();
                flag.hide_short_help(is_hidden)
            }
        })
    })
}

fn pool_command(command: &Command) -> Option<PoolCommand> {
    POOL_COMMANDS.into_iter().find(|it| it.name == command.get_name())
}

fn is_in(names: &str, flag: &Arg) -> bool {
    names.split(' ').any(|name| flag.get_long() == Some(name))
}

/// Cuts a flag's text in `-h` to its first sentence and its default.
fn abridge(flag: Arg) -> Arg {
    let whole = flag.get_help().map(ToString::to_string).unwrap_or_default();
    let (text, default) = whole.split_at(whole.find(" [default: ").unwrap_or(whole.len()));
    let first = text.split_once(". ").map_or(text, |(first, _)| first).trim_end_matches('.');
    let long = flag.get_long_help().cloned().unwrap_or_else(|| whole.clone().into());
    flag.help(format!("{first}{default}")).long_help(long)
}

fn add_examples(command: Command) -> Command {
    let examples = examples_section(examples_of(command.get_name()));
    let hint = if pool_command(&command).is_some() { "--help lists every flag.\n\n" } else { "" };
    let command = command.after_help(format!("{hint}{examples}"));
    match command.get_after_long_help().map(|text| format!("{text}\n\n{examples}")) {
        Some(both) => command.after_long_help(both),
        None if hint.is_empty() => command,
        None => command.after_long_help(examples),
    }
}

fn examples_of(name: &str) -> impl Iterator<Item = &'static str> {
    EXAMPLES.lines().filter(move |line| line.split(' ').next() == Some(name))
}

fn examples_section(examples: impl Iterator<Item = &'static str>) -> String {
    examples.fold("Examples:".into(), |text, example| format!("{text}\n  fcgi-pm {example}"))
}
