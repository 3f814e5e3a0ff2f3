//! Where settings come from, in rising precedence: the program's own calls, the file, the flags.

use super::{Entries, Settings};
use crate::error::Error;

/// The settings that a builder has collected. [`resolve`](Self::resolve) merges them with the file.
#[derive(Debug, Default)]
pub(crate) struct Layers {
    pub(crate) base: Settings,
    pub(crate) flags: Entries,
    /// The first value that a builder method could not read.
    pub(crate) error: Option<Error>,
}

impl Layers {
    /// The settings as they stand, unchecked, for choosing defaults that depend on them.
    pub(crate) fn merge(&self) -> Result<Settings, Error> {
        let mut settings = self.base.clone();
        settings.apply(&self.flags)?;
        drop(read_file(&mut settings, &self.flags)?);
        settings.apply(&self.flags).map(|()| settings)
    }

    /// The effective settings, and what `check` makes of them.
    pub(crate) fn resolve<T>(
        self,
        check: impl FnOnce(&Settings) -> Result<T, Error>,
    ) -> Result<(Settings, T), Error> {
        let Self { base: mut settings, flags, error } = self;
        error.map_or(Ok(()), Err)?;
        // The flags are applied once to learn which file to read, and again to override it.
        settings.apply(&flags)?;
        let locate = read_file(&mut settings, &flags)?;
        settings.apply(&flags)?;
        settings.processes = Some(settings.processes());
        let checked = settings.validate().and_then(|()| check(&settings)).map_err(locate)?;
        Ok((settings, checked))
    }

    /// The effective settings as TOML, with paths made absolute.
    #[cfg(feature = "cli")]
    pub(crate) fn render(
        mut self,
        check: impl FnOnce(&Settings) -> Result<(), Error>,
    ) -> Result<String, Error> {
        self.base.apply(&self.flags)?;
        self.flags.retain(|(key, _)| key != "config");
        self.base.config = self.base.config.map(|path| std::path::absolute(&path).unwrap_or(path));
        let (mut settings, ()) = self.resolve(check)?;
        super::file::resolve_all(&mut settings, &std::env::current_dir().unwrap_or_default());
        Ok(super::file::render(&settings))
    }
}

/// Applies the file, and returns what adds its name and line to an error.
#[cfg(feature = "cli")]
fn read_file(settings: &mut Settings, flags: &Entries) -> Result<impl Fn(Error) -> Error + use<>, Error> {
    let mut lines = settings.config.clone().map(|path| super::file::apply(settings, &path)).transpose()?;
    if let Some(lines) = &mut lines {
        flags.iter().for_each(|(key, _)| lines.forget(key));
    }
    Ok(move |error| match &lines {
        Some(lines) => lines.locate(error),
        None => error,
    })
}

#[cfg(not(feature = "cli"))]
fn read_file(settings: &mut Settings, _: &Entries) -> Result<impl Fn(Error) -> Error + use<>, Error> {
    match settings.config {
        Some(_) => Err(Error::setting("config", "this program was built without fcgi-pm's `cli` feature")),
        None => Ok(std::convert::identity),
    }
}
