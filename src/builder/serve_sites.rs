//! `fcgi-pm serve`: files and sites, with no application.

use std::io::Write;
use std::path::PathBuf;

use super::ProcManager;
use crate::error::Error;
use crate::settings::sites::{Table, VirtualHost};
use crate::settings::{Address, Endpoint, Flags, LoopKind, Settings};
use crate::worker::{self, Request};

/// The pool's flags together with those of [`ProcManager::serve_sites`].
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
#[command(mut_arg("listen", |flag| {
    flag.help("Where to listen: http://HOST:PORT or https://HOST:PORT [default: http://127.0.0.1:8080]")
}))]
pub struct ServeFlags {
    /// The directory to serve, unless the settings file has sites [default: the current one]
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,
    /// List the directories in DIR that have no index file
    #[arg(long)]
    listing: bool,
    #[command(flatten)]
    pool: Flags,
}

/// # Files alone
impl ProcManager {
    /// Serves a directory, or the sites of the settings file, with no application. This is
    /// `fcgi-pm serve`, and it listens on `http://127.0.0.1:8080` unless told otherwise.
    ///
    /// ```no_run
    /// use clap::Parser;
    ///
    /// #[derive(Parser)]
    /// struct Arguments {
    ///     #[command(flatten)]
    ///     files: fcgi_pm::ServeFlags,
    /// }
    ///
    /// fcgi_pm::ProcManager::new().serve_sites(Arguments::parse().files)?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`serve`](Self::serve), and if the directory is not one, or there are sites as well.
    pub fn serve_sites(mut self, flags: ServeFlags) -> Result<(), Error> {
        let ServeFlags { directory, listing, pool } = flags;
        let is_asked_for = directory.is_some() || listing;
        // The path stays as it was written, since the gateway opens it after `chroot` and `chdir`.
        let root = directory.unwrap_or_else(|| ".".into());
        let table = Table { root: Some(root.clone()), listing: Some(listing), ..Table::default() };
        let sites = vec![VirtualHost { table, locations: Vec::new() }];

        let base = &mut self.layers.base;
        base.site.clone_from(&sites);
        base.processes.get_or_insert(1);
        if base.listen.is_empty() {
            base.listen.push(Address(Endpoint::Http { is_tls: false, host: "127.0.0.1".into(), port: 8080 }));
        }
        let check = |settings: &Settings| {
            settings.refuse_programs()?;
            if let Some(address) = settings.listen.iter().find(|address| !address.is_web()) {
                let reason = "is a FastCGI address, and there is no application; write http://HOST:PORT";
                return Err(Error::setting("listen", format_args!("{address} {reason}")));
            }
            if settings.site != sites && is_asked_for {
                return Err(Error::setting("site", "DIR and --listing cannot be used with [[site]] tables"));
            }
            let root = settings.chdir.clone().unwrap_or_default().join(&root);
            if settings.site == sites && settings.chroot.is_none() && !root.is_dir() {
                return Err(Error::setting("DIR", format_args!("{} is not a directory", root.display())));
            }
            Ok(LoopKind::Native)
        };
        // What a site sends to the pool, such as a PHP script, has nothing to run it.
        let not_found = |request: &mut Request| {
            request.set_status(404)?;
            request.add_header("Content-Type", "text/plain; charset=utf-8")?;
            Ok(request.write_all(b"404 Not Found\n")?)
        };
        worker::serve(self.flags(pool).launch(check)?, |_| Ok(not_found))
    }
}
