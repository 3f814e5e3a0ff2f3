//! [`ProcManager`]: the settings and hooks of a pool, and the calls that start it.

#[cfg(feature = "cli")]
mod check;
#[cfg(feature = "cli")]
mod command_line;
mod programs;
#[cfg(all(feature = "cli", feature = "http"))]
pub(crate) mod serve_sites;

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::error::{BoxError, Error};
use crate::hooks::{Peer, WorkerDeath};
use crate::launch::{self, Hooks};
use crate::process::Process;
use crate::settings::{
    self, Address, Group, Layers, LogFormat, LogTarget, LoopKind, Mode, Network, OnHup, Owner, Settings,
    Size, TaskCommand, ToAddress, User, Variable, for_each_setting,
};
use crate::task::Periodic;
use crate::worker::{self, Request, Worker, WorkerContext};

/// Describes a pool, and starts it.
///
/// Each setting is a method here, and a flag and a key of the settings file by the same name. A flag
/// wins over the file and the file over the method, so the methods are a program's defaults.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "worker");
/// use std::io::Write;
/// use std::time::Duration;
///
/// use fcgi_pm::{Process, ProcManager};
///
/// ProcManager::new()
///     .processes(2)
///     .max_processes(16)
///     .request_timeout(Duration::from_secs(30))
///     .on_worker_died(|death| eprintln!("worker {} has ended: {}", death.number, death.status))
///     .serve(|request| {
///         request.add_header("Content-Type", "text/plain")?;
///         Ok(writeln!(request, "this is worker {}", Process::current().number())?)
///     })?;
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
#[derive(Default)]
#[must_use = "nothing happens until `manage` or `serve` is called"]
pub struct ProcManager {
    pub(crate) layers: Layers,
    pub(crate) hooks: Hooks,
    #[cfg(feature = "cli")]
    pending_help: Option<command_line::PendingHelp>,
}

impl ProcManager {
    /// A pool with the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts the pool, and returns in each of its workers.
    ///
    /// The calling process becomes the manager, and exits when the pool has stopped. Whatever the program has
    /// loaded so far is shared with the workers, copy-on-write. A reload runs the program again from the top,
    /// so do nothing before this call that two instances cannot both do. Random generators, connections and
    /// values with destructors are copied too, so create those afterwards.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "204");
    /// let mut worker = fcgi_pm::ProcManager::new().manage()?;
    /// while let Some(mut request) = worker.accept()? {
    ///     request.set_status(204)?;
    ///     request.finish()?;
    /// }
    /// # Ok::<(), fcgi_pm::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// A wrong setting, a socket or pid file that cannot be opened, or another thread running. After
    /// that point, a failure to start is logged and the manager exits with status 1.
    pub fn manage(self) -> Result<Worker, Error> {
        let reason = "this program runs its own request loop, on one thread; threads need `serve`";
        let check = |settings: &Settings| match settings.threads {
            1 => settings.refuse_programs().map(|()| LoopKind::Native),
            _ => Err(Error::setting("threads", reason)),
        };
        self.launch(check).map(Worker::new)
    }

    /// Starts the pool with `handler` as its request loop, and returns in each worker that is done.
    ///
    /// The response is finished when the handler returns `Ok`. An `Err` or a panic is logged and becomes a
    /// 500, or resets the connection if the response had begun; the worker keeps running.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/old", "Location: /new");
    /// fcgi_pm::ProcManager::new().serve(|request| {
    ///     request.set_status(301)?;
    ///     request.add_header("Location", "/new")?;
    ///     Ok(())
    /// })?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`manage`](Self::manage) and [`Worker::accept`].
    pub fn serve(
        self,
        handler: impl Fn(&mut Request) -> Result<(), BoxError> + Send + Sync,
    ) -> Result<(), Error> {
        let context = self.launch(|settings| settings.refuse_programs().map(|()| LoopKind::Native))?;
        worker::serve(context, |_| Ok(&handler))
    }

    /// Starts the pool once `check` has accepted the settings and said who reads the requests.
    pub(crate) fn launch(
        self,
        check: impl FnOnce(&Settings) -> Result<LoopKind, Error>,
    ) -> Result<WorkerContext, Error> {
        self.launch_any(|settings| settings.refuse_concurrency().and_then(|()| check(settings)))
    }

    /// As [`launch`](Self::launch), and the workers may be asynchronous.
    pub(crate) fn launch_any(
        self,
        check: impl FnOnce(&Settings) -> Result<LoopKind, Error>,
    ) -> Result<WorkerContext, Error> {
        #[cfg(feature = "cli")]
        self.pending_help.iter().for_each(|help| help.show(&self.layers.base));
        // The check of the settings may log warnings.
        crate::logging::builtin::start(None);
        let has_flags = !self.layers.flags.is_empty();
        let check = |settings: &Settings| {
            let kind = check(settings)?;
            settings.validate_for(kind)?;
            crate::host::check(settings).map(|()| kind)
        };
        let launched = launch::launch(self.layers.resolve(check), self.hooks);
        // A program that returns this error from `main` would exit with 1, and wrong flags mean 2.
        if has_flags && let Err(error @ (Error::Setting { .. } | Error::Config { .. })) = &launched {
            crate::logging::log_at!(Error, "{error}");
            std::process::exit(error.exit_code().into());
        }
        launched
    }

    /// Reads a value that was given as text; a wrong one is reported when the pool starts.
    fn read<T: settings::Value>(&mut self, field: &str, text: &OsStr) -> Option<T> {
        settings::parse(field, text).map_err(|error| self.layers.error.get_or_insert(error)).ok()
    }
}

/// # Hooks
///
/// Setting a hook again replaces it. A start-up hook that fails, panics or outlasts the start
/// timeout fails the start of its process; a panic in any other is logged.
impl ProcManager {
    /// Runs once in the manager, when the sockets and the pid file are there and before anything
    /// is preloaded. Workers do not see what it does.
    pub fn managing_init(
        mut self,
        hook: impl FnOnce(Process) -> Result<(), BoxError> + Send + 'static,
    ) -> Self {
        self.hooks.manager.init = Some(Box::new(hook));
        self
    }

    /// Runs once in each generation's template. Its workers share what it loads, and the manager does not
    /// hold it in memory. It must leave no thread running.
    pub fn preload(mut self, hook: impl FnOnce(Process) -> Result<(), BoxError> + Send + 'static) -> Self {
        self.hooks.preload = Some(Box::new(hook));
        self
    }

    /// Runs once in each worker, before it is ready. Open database connections and start threads here.
    pub fn handling_init(
        mut self,
        hook: impl FnOnce(Process) -> Result<(), BoxError> + Send + 'static,
    ) -> Self {
        self.hooks.handling_init = Some(Box::new(hook));
        self
    }

    /// Runs once on each thread that [`serve`](Self::serve) serves on, with its number from 1, before
    /// the worker is ready.
    pub fn thread_init(mut self, hook: impl Fn(u32) -> Result<(), BoxError> + Send + Sync + 'static) -> Self {
        self.hooks.worker.thread_init = Some(Box::new(hook));
        self
    }

    /// With `fork-per-request`, runs in the worker before each fork.
    pub fn before_fork(mut self, hook: impl Fn(Process) + Send + Sync + 'static) -> Self {
        self.hooks.worker.before_fork = Some(Box::new(hook));
        self
    }

    /// With `fork-per-request`, runs in each child before its request. Reseed random generators here.
    pub fn after_fork(mut self, hook: impl Fn(Process) + Send + Sync + 'static) -> Self {
        self.hooks.worker.after_fork = Some(Box::new(hook));
        self
    }

    /// Adds a task: `job` runs once the pool is serving and then every `period`, each time in a new
    /// process forked from the template. A run is stopped, reloaded and timed like a request, and at
    /// most [`max_tasks`](Self::max_tasks) runs of it overlap. An error is logged.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "204");
    /// use std::time::Duration;
    ///
    /// fcgi_pm::ProcManager::new()
    ///     .periodic("heartbeat", Duration::from_secs(60), |_| Ok(std::fs::write("alive", "")?))
    ///     .serve(|request| Ok(request.set_status(204)?))?;
    /// # Ok::<(), fcgi_pm::Error>(())
    /// ```
    pub fn periodic(
        mut self,
        name: impl Into<String>,
        period: Duration,
        job: impl FnOnce(Process) -> Result<(), BoxError> + Send + 'static,
    ) -> Self {
        if period.is_zero() {
            self.layers.error.get_or_insert(Error::setting("task", "its period must be more than 0"));
        }
        self.hooks.tasks.push(Periodic { name: name.into(), every: period, job: Box::new(job) });
        self
    }

    /// Runs once for each new connection, in the worker that first takes it. Later requests on a keep-alive
    /// connection may go to any worker.
    pub fn on_connection(mut self, hook: impl Fn(Peer) + Send + Sync + 'static) -> Self {
        self.hooks.worker.connection = Some(Box::new(hook));
        self
    }

    /// Runs in the worker before each request.
    pub fn pre_dispatch(mut self, hook: impl Fn(Process) + Send + Sync + 'static) -> Self {
        self.hooks.worker.pre_dispatch = Some(Box::new(hook));
        self
    }

    /// Runs in the worker after each request.
    pub fn post_dispatch(mut self, hook: impl Fn(Process) + Send + Sync + 'static) -> Self {
        self.hooks.worker.post_dispatch = Some(Box::new(hook));
        self
    }

    /// Runs in a worker that is exiting normally, when its [`Worker`] is dropped.
    pub fn on_worker_exit(mut self, hook: impl FnOnce(Process) + Send + 'static) -> Self {
        self.hooks.worker.exit = Mutex::new(Some(Box::new(hook)));
        self
    }

    /// Runs in the manager after each worker's exit, whatever the cause. Keep it short: the manager does
    /// nothing else meanwhile. A reload does not replace it.
    pub fn on_worker_died(mut self, hook: impl FnMut(&WorkerDeath) + Send + 'static) -> Self {
        self.hooks.manager.worker_died = Some(Box::new(hook));
        self
    }

    /// Leaves the workers' handling of TERM, HUP and the other usual signals to the application,
    /// which can call [`Process::request_stop`]. The manager still stops and reloads them; it wakes
    /// an idle worker with `SIGRTMAX-3`, which stays reserved.
    pub fn no_signals(mut self, no_signals: bool) -> Self {
        self.hooks.no_signals = no_signals;
        self
    }
}

/// Defines one setting's method, with the signature that suits its kind.
macro_rules! method {
    ($(#[$help:meta])+ $field:ident number $type:ty) => { method!($(#[$help])+ $field takes u32, Into::into); };
    ($(#[$help:meta])+ $field:ident size $type:ty) => { method!($(#[$help])+ $field takes u64, Size); };
    ($(#[$help:meta])+ $field:ident mode $type:ty) => { method!($(#[$help])+ $field takes u32, |mode| Mode(mode & 0o777).into()); };
    ($(#[$help:meta])+ $field:ident path $type:ty) => { method!($(#[$help])+ $field takes impl Into<PathBuf>, |path| Some(Into::into(path))); };
    ($(#[$help:meta])+ listen list $type:ty) => {
        $(#[$help])+
        pub fn listen<Kind>(mut self, value: impl ToAddress<Kind>) -> Self {
            let addresses = self.read::<$type>("listen", &value.into_text());
            self.layers.base.listen.extend(addresses.unwrap_or_default());
            self
        }
    };
    ($(#[$help:meta])+ status_listen text $type:ty) => {
        $(#[$help])+
        pub fn status_listen<Kind>(mut self, value: impl ToAddress<Kind>) -> Self {
            self.layers.base.status_listen = self.read::<$type>("status_listen", &value.into_text()).flatten();
            self
        }
    };
    ($(#[$help:meta])+ $field:ident text $type:ty) => {
        $(#[$help])+
        pub fn $field(mut self, value: impl AsRef<OsStr>) -> Self {
            self.layers.base.$field = self.read::<$type>(stringify!($field), value.as_ref()).unwrap_or_default();
            self
        }
    };
    ($(#[$help:meta])+ $field:ident list $type:ty) => {
        $(#[$help])+
        pub fn $field(mut self, value: impl AsRef<OsStr>) -> Self {
            let items = self.read::<$type>(stringify!($field), value.as_ref());
            self.layers.base.$field.extend(items.unwrap_or_default());
            self
        }
    };
    ($(#[$help:meta])+ $field:ident takes $argument:ty, $convert:expr) => {
        $(#[$help])+
        pub fn $field(mut self, value: $argument) -> Self {
            self.layers.base.$field = $convert(value);
            self
        }
    };
    // Only the settings file can hold tables.
    ($(#[$help:meta])+ $field:ident tables $type:ty) => {};
    // Durations, switches and choices are given as they are stored.
    ($(#[$help:meta])+ $field:ident $kind:ident $type:ty) => { method!($(#[$help])+ $field takes $type, std::convert::identity); };
}

macro_rules! methods {
    ($($group:literal { $(
        $(#[$help:meta])+ $field:ident($kind:ident $($value_name:literal)?): $type:ty = $default:expr, $takes:ident;
    )+ })+) => {$(
        #[doc = concat!("# Settings: ", $group)]
        impl ProcManager {
            $(method!($(#[$help])+ $field $kind $type);)+
        }
    )+};
}
for_each_setting!(methods);

impl fmt::Debug for ProcManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProcManager").field("settings", &self.layers).finish_non_exhaustive()
    }
}

/// Starts a pool around a request loop that uses another FastCGI library, and returns in each worker.
///
/// The loop brackets each request with [`pm_pre_dispatch`](crate::pm_pre_dispatch) and
/// [`pm_post_dispatch`](crate::pm_post_dispatch), or holds a [`pm_dispatch`](crate::pm_dispatch) guard. If the pool
/// has a listener, each worker finds it on
/// descriptor 0, where FastCGI libraries look. With none, the loop can use a socket that the program
/// opened earlier, but a reload would then have to open it a second time.
///
/// The other library holds its own connections, so less is promised: a worker that is retired while outside
/// the two calls exits, and drops any connection that it keeps alive or has just accepted.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/support/doctest.rs"))("/", "hello");
/// use std::io::Write;
///
/// use fcgi_pm::{ProcManager, pm_manage, pm_post_dispatch, pm_pre_dispatch};
///
/// pm_manage(ProcManager::new().processes(2))?;
/// fastcgi::run(|mut request| {
///     pm_pre_dispatch();
///     let _ = request.stdout().write_all(b"Content-Type: text/plain\r\n\r\nhello\n");
///     drop(request);
///     pm_post_dispatch();
/// });
/// # Ok::<(), fcgi_pm::Error>(())
/// ```
///
/// # Errors
///
/// As for [`ProcManager::manage`].
pub fn pm_manage(manager: ProcManager) -> Result<(), Error> {
    let context = manager.launch(|settings| settings.refuse_programs().map(|()| LoopKind::Foreign))?;
    worker::modes::external_loop::start(context)
}
