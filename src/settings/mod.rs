//! The settings: declared once, and read from builder calls, a file, flags and the reload handshake.

mod accounts;
mod address;
mod certificates;
mod created_files;
mod declaration;
#[cfg(feature = "cli")]
mod file;
#[cfg(feature = "cli")]
mod flags;
#[cfg(all(fuzzing, feature = "cli"))]
pub(crate) mod fuzzing;
mod layers;
mod outputs;
mod peers;
#[cfg(all(test, feature = "cli"))]
mod reference;
mod rules;
#[cfg_attr(not(feature = "http"), path = "sites/absent.rs")]
pub(crate) mod sites;
pub(crate) mod text_file;
mod to_address;
mod value;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::signal::Signal;

pub(crate) use accounts::{Group, Owner, User};
pub(crate) use address::Endpoint;
pub use address::{Address, AddressError};
pub(crate) use declaration::for_each_setting;
#[cfg(feature = "cli")]
pub(crate) use file::control_socket;
#[cfg(feature = "cli")]
pub(crate) use flags::with_defaults_in_help;
#[cfg(feature = "cli")]
pub use flags::{CgiFlags, Flags, RunFlags};
pub(crate) use layers::Layers;
pub use outputs::LogFormat;
pub(crate) use outputs::LogTarget;
pub(crate) use peers::{Network, PeerFilter};
#[cfg(feature = "tower")]
pub(crate) use rules::DEFAULT_CONCURRENCY;
pub(crate) use rules::{LoopKind, MAX_ASYNC_REQUESTS, MAX_CONCURRENCY, MAX_PROCESSES};
pub use to_address::ToAddress;
pub use value::OnHup;
pub(crate) use value::{Arity, Mode, Size, TaskCommand, Value, Variable};

use crate::error::Error;

/// Settings as text: each key with its values, in the syntax of the flags.
pub(crate) type Entries = Vec<(String, Vec<OsString>)>;

/// The groups of settings that only `run` and `cgi` have.
const PROGRAM_GROUPS: [&str; 3] = ["Programs", "FastCGI programs", "CGI scripts"];

/// When a changed value takes effect.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AppliesOn {
    Reload,
    Restart,
}

/// What is known of a setting at run time.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
struct Declaration {
    field: &'static str,
    group: &'static str,
    value_name: &'static str,
    help: &'static [&'static str],
    arity: Arity,
    applies_on: AppliesOn,
    get: fn(&Settings) -> Vec<OsString>,
    set: fn(&mut Settings, &[OsString]) -> Result<(), String>,
    resolve_paths: fn(&mut Settings, &Path),
}

impl Declaration {
    fn key(&self) -> String {
        self.field.replace('_', "-")
    }

    fn is_for_programs(&self) -> bool {
        PROGRAM_GROUPS.contains(&self.group)
    }
}

macro_rules! define {
    ($($group:literal { $(
        $(#[doc = $help:literal])+
        $field:ident($kind:ident $($value_name:literal)?): $type:ty = $default:expr, $applies_on:ident;
    )+ })+) => {
        /// The value of every setting.
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) struct Settings {
            $($(pub(crate) $field: $type,)+)+
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($($field: $default,)+)+ }
            }
        }

        const DECLARATIONS: &[Declaration] = &[$($(Declaration {
            field: stringify!($field),
            group: $group,
            value_name: concat!($($value_name)?),
            help: &[$($help),+],
            arity: <$type>::ARITY,
            applies_on: AppliesOn::$applies_on,
            get: |settings| settings.$field.texts(),
            set: |settings, texts| {
                let texts = created_files::screen(stringify!($field), texts)?;
                Value::from_texts(texts).map(|value| settings.$field = value)
            },
            resolve_paths: |settings, directory| Value::resolve_paths(&mut settings.$field, directory),
        },)+)+];
    };
}
for_each_setting!(define);

impl Settings {
    /// Sets each of `entries`, replacing the whole of a list.
    pub(crate) fn apply(&mut self, entries: &Entries) -> Result<(), Error> {
        for (key, texts) in entries {
            let declaration = find(key).ok_or_else(|| Error::setting(key, "there is no such setting"))?;
            (declaration.set)(self, texts).map_err(|reason| Error::setting(key, reason))?;
        }
        Ok(())
    }

    pub(crate) fn entries(&self) -> Entries {
        DECLARATIONS.iter().map(|declaration| (declaration.key(), (declaration.get)(self))).collect()
    }

    /// The settings that a running manager has after a reload to `entries`, and the old values
    /// that stay because their change must wait for a restart.
    pub(crate) fn reloaded(&self, entries: Entries) -> Result<(Self, Entries), Error> {
        let (mut accepted, mut deferred) = (Entries::new(), Vec::new());
        for (key, texts) in entries {
            match find(&key) {
                Some(known) if known.applies_on == AppliesOn::Restart && (known.get)(self) != texts => {
                    deferred.push((key, (known.get)(self)))
                }
                Some(_) => accepted.push((key, texts)),
                // A newer program's setting; what the manager must know of raises the handshake version.
                None => {}
            }
        }
        let mut settings = self.clone();
        settings.apply(&accepted)?;
        if settings.is_single_process() {
            (settings.processes, settings.max_processes) = (self.processes, self.max_processes);
            deferred.push(("processes".into(), self.processes.texts()));
        }
        // By default the socket files are the workers' user's.
        if self.listen.iter().any(|address| matches!(address.0, Endpoint::File(_)))
            && settings.with_socket_owner().socket_owner != self.with_socket_owner().socket_owner
        {
            deferred.push(("socket-owner".into(), self.socket_owner.texts()));
        }
        settings.validate()?;
        Ok((settings, deferred))
    }
}

fn find(key: &str) -> Option<&'static Declaration> {
    DECLARATIONS.iter().find(|declaration| declaration.key() == key)
}

/// Reads one value that a builder method was given as text.
pub(crate) fn parse<T: Value>(field: &str, text: &OsStr) -> Result<T, Error> {
    let value = created_files::screen(field, &[text.into()]).and_then(T::from_texts);
    value.map_err(|reason| Error::setting(&field.replace('_', "-"), reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(pairs: &[(&str, &str)]) -> Entries {
        pairs.iter().map(|&(key, value)| (key.into(), vec![value.into()])).collect()
    }

    #[test]
    fn every_setting_round_trips_through_text() {
        let mut settings = Settings::default();
        let changes = [
            ("listen", "unix:9000"),
            ("socket-mode", "600"),
            ("socket-owner", "root:root"),
            ("allow", "::1"),
            ("die-timeout", "1.5s"),
            ("max-body", "1000001"),
            ("on-hup", "reload"),
            ("exit-with-parent", "true"),
        ];
        settings.apply(&entries(&changes)).unwrap();
        let mut copy = Settings::default();
        copy.apply(&settings.entries()).unwrap();
        assert_eq!(copy, settings);
        assert_ne!(copy, Settings::default());
    }

    #[test]
    fn a_reload_defers_what_needs_a_restart_and_takes_the_rest() {
        let changes = entries(&[("listen", "9001"), ("processes", "7"), ("from-the-future", "1")]);
        let (settings, deferred) = Settings::default().reloaded(changes).unwrap();
        assert_eq!((settings.processes(), settings.listen.len()), (7, 0));
        assert_eq!(deferred, [("listen".into(), vec![])]);
    }

    #[test]
    fn a_limit_that_needs_a_manager_is_refused_without_one() {
        let mut settings = Settings::default();
        settings.apply(&entries(&[("processes", "0"), ("max-requests", "5")])).unwrap();
        let error = settings.validate().unwrap_err().to_string();
        assert!(error.starts_with("invalid max-requests: it needs a manager"));
    }
}
