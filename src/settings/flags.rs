//! The settings as command-line flags.

use std::cell::RefCell;
use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use super::{Arity, DECLARATIONS, Declaration, Entries, Settings};

/// The settings of version 0.1. Programs may name their flags by id, as in `mut_arg("listen", …)`. Any later
/// setting may have the name of a flag that a program has already, and its flag then gives way to that one.
const FIRST_SETTINGS: &str = "\
    listen backlog socket_mode socket_owner allow processes max_processes idle_timeout threads \
    fork_per_request start_delay start_timeout task max_tasks pid_file die_timeout stop_delay on_hup \
    exit_with_parent daemon user group chdir chroot umask open_files max_requests max_memory max_age \
    request_timeout read_timeout write_timeout keepalive_timeout max_params max_body max_connections \
    document_root tls_certificate tls_key http_max_header http_header_timeout http_keepalive_timeout \
    http_max_requests http_max_connections http_max_buffer http_max_spool config title control \
    status_listen log_file log_format access_log slow_after program env clear_env stop_signal ready_path \
    direct root forward_stderr inherit_env";

thread_local! {
    /// The program's own defaults, while its help may be made.
    static DEFAULTS: RefCell<Option<Settings>> = const { RefCell::new(None) };
}

/// Calls `parse`, in which the help of the pool's flags shows these defaults.
pub(crate) fn with_defaults_in_help<T>(defaults: &Settings, parse: impl FnOnce() -> T) -> T {
    DEFAULTS.set(Some(defaults.clone()));
    let parsed = parse();
    DEFAULTS.set(None);
    parsed
}

/// The pool's flags, to flatten into a program's own parser, which must be on clap 4.
///
/// If a later version adds a setting with the name of one of the program's own flags, the program's flag wins,
/// and the setting is available only as a method and in the settings file. That uses the parser's
/// `Command::defer`.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "example.org");
/// use clap::Parser;
///
/// #[derive(Parser)]
/// struct Arguments {
///     #[arg(long, default_value = "https://example.org/")]
///     home: String,
///     #[command(flatten)]
///     pool: fcgi_pm::Flags,
/// }
///
/// let Arguments { home, pool } = Arguments::parse();
/// fcgi_pm::ProcManager::new().flags(pool).serve(|request| Ok(request.add_header("Location", &home)?))?;
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Flags {
    /// Only the flags that were given.
    pub(crate) entries: Entries,
}

/// The pool's flags together with those of [`ProcManager::run_program`](crate::ProcManager::run_program).
#[derive(Clone, Debug, Default)]
pub struct RunFlags {
    entries: Entries,
}

/// The pool's flags together with those of [`ProcManager::run_cgi`](crate::ProcManager::run_cgi).
#[derive(Clone, Debug, Default)]
pub struct CgiFlags {
    entries: Entries,
}

/// Makes each type the flags of every group but those that are named.
macro_rules! flags_without {
    ($($type:ty: $groups:expr;)+) => {$(
        impl Args for $type {
            fn augment_args(command: Command) -> Command {
                // The program's own flags are all there only when the command is built.
                let command = command.defer(|command| add_later_flags(command, &$groups));
                command.args(all_but(&$groups).filter(|declaration| is_first(declaration)).map(flag))
            }

            fn augment_args_for_update(command: Command) -> Command {
                Self::augment_args(command)
            }
        }

        impl FromArgMatches for $type {
            fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
                Ok(Self { entries: given(&$groups, matches) })
            }

            fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
                self.entries.extend(given(&$groups, matches));
                Ok(())
            }
        }
    )+};
}

flags_without! {
    Flags: super::PROGRAM_GROUPS;
    RunFlags: ["CGI scripts"];
    CgiFlags: ["FastCGI programs"];
}

impl From<RunFlags> for Flags {
    fn from(flags: RunFlags) -> Self {
        Self { entries: flags.entries }
    }
}

impl From<CgiFlags> for Flags {
    fn from(flags: CgiFlags) -> Self {
        Self { entries: flags.entries }
    }
}

fn all_but(groups: &[&str]) -> impl Iterator<Item = &'static Declaration> {
    DECLARATIONS.iter().filter(|it| !groups.contains(&it.group) && it.field != "site")
}

fn is_first(declaration: &Declaration) -> bool {
    FIRST_SETTINGS.split(' ').any(|field| field == declaration.field)
}

/// The id of a setting's flag. That of a later setting cannot be one of the program's.
fn id(declaration: &Declaration) -> String {
    if is_first(declaration) { declaration.key() } else { format!("fcgi-pm:{}", declaration.key()) }
}

fn add_later_flags(command: Command, without: &[&str]) -> Command {
    let is_taken = |key: &str| {
        let has_name = |arg: &Arg| {
            arg.get_long() == Some(key) || arg.get_all_aliases().is_some_and(|it| it.contains(&key))
        };
        command.get_arguments().any(has_name)
    };
    let later =
        all_but(without).filter(|declaration| !is_first(declaration) && !is_taken(&declaration.key()));
    let flags: Vec<_> = later.map(flag).collect();
    command.args(flags)
}

fn given(without: &[&str], matches: &ArgMatches) -> Entries {
    let entry = |declaration: &Declaration| {
        let id = id(declaration);
        // This is the one query that does not panic for a flag that has given way.
        let texts = matches.try_get_raw(&id).ok()??.map(OsString::from).collect();
        (matches.value_source(&id) == Some(ValueSource::CommandLine)).then(|| (declaration.key(), texts))
    };
    all_but(without).filter_map(entry).collect()
}

fn flag(declaration: &'static Declaration) -> Arg {
    let (key, id) = (declaration.key(), id(declaration));
    let mut help = declaration.help.concat().trim().replace('`', "");
    let ours = (declaration.get)(&Settings::default());
    let default =
        DEFAULTS.with_borrow(|defaults| defaults.as_ref().map_or_else(|| ours.clone(), declaration.get));
    if !default.is_empty() && (declaration.arity == Arity::One || default != ours) {
        help = format!("{help} [default: {}]", default.join(", ".as_ref()).display());
    }
    if key == "program" {
        let words = Arg::new(key).help(help).value_name(declaration.value_name);
        let words = words.value_parser(OsStringValueParser::new());
        return words.num_args(1..).trailing_var_arg(true);
    }
    let flag = Arg::new(&id).long(&key).short((key == "processes").then_some('n'));
    let flag = flag.help(help).help_heading(declaration.group);
    let checked = OsStringValueParser::new().try_map(|text| {
        (declaration.set)(&mut Settings::default(), std::slice::from_ref(&text)).map(|()| text)
    });
    let flag = flag.value_name(declaration.value_name).value_parser(checked).allow_negative_numbers(true);
    // A later flag overrides an earlier one, so that a unit's defaults can be amended.
    match declaration.arity {
        // `--daemon=false` overrules a settings file.
        Arity::Switch => {
            let flag = flag.value_name("BOOL").num_args(0..=1).require_equals(true);
            flag.default_missing_value("true").overrides_with(id)
        }
        Arity::One => flag.overrides_with(id),
        Arity::Many => flag.action(ArgAction::Append),
    }
}
