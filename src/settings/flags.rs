//! The settings as command-line flags.

use std::ffi::OsString;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use super::{Arity, DECLARATIONS, Declaration, Entries, Settings};

/// The pool's flags, to flatten into a program's own clap parser.
///
/// ```no_run
/// use clap::Parser;
///
/// #[derive(Parser)]
/// struct Arguments {
///     #[arg(long)]
///     database: String,
///     #[command(flatten)]
///     pool: fcgi_pm::Flags,
/// }
///
/// let arguments = Arguments::parse();
/// let worker = fcgi_pm::ProcManager::new().flags(arguments.pool).manage()?;
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Flags {
    /// Only the flags that were given.
    pub(crate) entries: Entries,
}

impl Args for Flags {
    fn augment_args(command: Command) -> Command {
        command.args(DECLARATIONS.iter().map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Self::default();
        flags.update_from_arg_matches(matches)?;
        Ok(flags)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for key in DECLARATIONS.iter().map(Declaration::key) {
            if matches.value_source(&key) == Some(ValueSource::CommandLine) {
                let texts = matches.get_raw(&key).into_iter().flatten().map(OsString::from).collect();
                self.entries.push((key, texts));
            }
        }
        Ok(())
    }
}

fn flag(declaration: &'static Declaration) -> Arg {
    let key = declaration.key();
    let mut help = declaration.help.concat().trim().replace('`', "");
    if let ([default], Arity::One) = (&(declaration.get)(&Settings::default())[..], declaration.arity) {
        help = format!("{help} [default: {}]", default.display());
    }
    let flag = Arg::new(&key).long(&key).short((key == "processes").then_some('n'));
    let flag = flag.help(help).help_heading(declaration.group);
    let checked = OsStringValueParser::new().try_map(|text| {
        (declaration.set)(&mut Settings::default(), std::slice::from_ref(&text)).map(|()| text)
    });
    let with_value = |flag: Arg| {
        flag.value_name(declaration.value_name).value_parser(checked).allow_negative_numbers(true)
    };
    // A later flag overrides an earlier one, so that a unit's defaults can be amended.
    match declaration.arity {
        Arity::Switch => flag.action(ArgAction::SetTrue).overrides_with(key),
        Arity::One => with_value(flag).overrides_with(key),
        Arity::Many => with_value(flag).action(ArgAction::Append),
    }
}
