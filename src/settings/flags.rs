//! The settings as command-line flags.

use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use super::{Arity, DECLARATIONS, Declaration, Entries, Settings};

/// The pool's flags, to flatten into a program's own parser, which must be on clap 4.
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
                command.args(all_but(&$groups).map(flag))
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

fn given(without: &[&str], matches: &ArgMatches) -> Entries {
    let is_given = |key: &String| matches.value_source(key) == Some(ValueSource::CommandLine);
    let texts = |key: &str| matches.get_raw(key).into_iter().flatten().map(OsString::from).collect();
    all_but(without).map(Declaration::key).filter(is_given).map(|key| (key.clone(), texts(&key))).collect()
}

fn flag(declaration: &'static Declaration) -> Arg {
    let key = declaration.key();
    let mut help = declaration.help.concat().trim().replace('`', "");
    if let ([default], Arity::One) = (&(declaration.get)(&Settings::default())[..], declaration.arity) {
        help = format!("{help} [default: {}]", default.display());
    }
    if key == "program" {
        let words = Arg::new(key).help(help).value_name(declaration.value_name);
        let words = words.value_parser(OsStringValueParser::new());
        return words.num_args(1..).trailing_var_arg(true);
    }
    let flag = Arg::new(&key).long(&key).short((key == "processes").then_some('n'));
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
            flag.default_missing_value("true").overrides_with(key)
        }
        Arity::One => flag.overrides_with(key),
        Arity::Many => flag.action(ArgAction::Append),
    }
}
