//! Where a program becomes a manager, a template and workers. Only workers return from here.

use std::env;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::unistd::Pid;
use socket2::{SockRef, Socket, Type};

use crate::child::{self, ChildContext};
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::host;
use crate::ipc::ChildKind;
use crate::logging::builtin;
use crate::manager::sockets::socket_activation;
use crate::manager::systemd::Notifier;
use crate::manager::{Manager, ManagerHooks, TemplateChannel, single_process};
use crate::privileges;
use crate::process::{CHANNEL_VARIABLE, Process, ProcessRole, SYSTEMD_VARIABLES};
use crate::settings::{LoopKind, PeerFilter, Settings};
use crate::sync::lock;
use crate::sys::{self, SingleThreaded, descriptor};
use crate::task::{self, Periodic};
use crate::template::{Template, single_threaded};
use crate::worker::modes::shedder;
use crate::worker::{WorkerContext, WorkerHooks};

type SupervisorHook = Box<dyn FnOnce(&ChildContext) + Send>;

/// All that the application has given besides its settings.
#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) manager: ManagerHooks,
    pub(crate) preload: Option<InitHook>,
    pub(crate) handling_init: Option<InitHook>,
    pub(crate) worker: WorkerHooks,
    pub(crate) tasks: Vec<Periodic>,
    pub(crate) no_signals: bool,
    /// Each worker starts a tokio runtime.
    pub(crate) starts_runtime: bool,
    /// Runs in the supervisor of a shared program, and does not return.
    pub(crate) supervisor: Option<SupervisorHook>,
}

/// The validated settings and the hooks of a pool.
struct LaunchConfig {
    settings: Settings,
    kind: LoopKind,
    peers: PeerFilter,
    hooks: Hooks,
}

/// Starts the pool, or joins the one that has run this program for a reload.
pub(crate) fn launch(
    settings: Result<(Settings, LoopKind), Error>,
    hooks: Hooks,
) -> Result<WorkerContext, Error> {
    static IS_MANAGED: AtomicBool = AtomicBool::new(false);
    if IS_MANAGED.swap(true, Ordering::SeqCst) {
        return Err(Error::AlreadyManaged);
    }
    let config = settings.and_then(|(settings, kind)| {
        refuse_runtime(&settings, &hooks)?;
        Ok(LaunchConfig { peers: PeerFilter::new(&settings)?, settings, kind, hooks })
    });
    builtin::start(config.as_ref().ok().map(|config| &config.settings));
    let launched = start_or_join(config);
    IS_MANAGED.store(launched.is_ok(), Ordering::SeqCst);
    launched
}

/// Refuses `#[tokio::main]` wherever it would fail later, with a panic or with advice about threads.
fn refuse_runtime(settings: &Settings, hooks: &Hooks) -> Result<(), Error> {
    #[cfg(any(feature = "http", feature = "tower"))]
    if tokio::runtime::Handle::try_current().is_ok() {
        let has_gateway =
            settings.listen.iter().chain(&settings.status_listen).any(|address| address.is_web());
        if hooks.starts_runtime || has_gateway || !settings.is_single_process() && single_threaded().is_err()
        {
            return Err(Error::Runtime {});
        }
    }
    // The program may have tokio without this crate's having it.
    let has_threads = || sys::process::has_thread_named("tokio-r") && single_threaded().is_err();
    if !hooks.starts_runtime && !settings.is_single_process() && has_threads() {
        return Err(Error::Runtime {});
    }
    Ok(())
}

fn start_or_join(config: Result<LaunchConfig, Error>) -> Result<WorkerContext, Error> {
    descriptor::fill_standard().trying_to("open /dev/null")?;
    if let Some(channel) = inherited_channel()? {
        return Ok(run_reloaded_template(channel, config));
    }
    let config = config?;
    if config.settings.is_single_process() { run_single_process(config) } else { start(config) }
}

/// The channel that a reloading manager left open for this process.
fn inherited_channel() -> Result<Option<OwnedFd>, Error> {
    let Some(number) = env::var(CHANNEL_VARIABLE).ok().and_then(|text| text.parse().ok()) else {
        return Ok(None);
    };
    let is_channel = |fd: &OwnedFd| SockRef::from(fd).r#type().is_ok_and(|kind| kind == Type::SEQPACKET);
    descriptor::adopt(number, is_channel).trying_to("take over the manager's channel")
}

/// Forks the first template, and becomes the manager.
///
/// The fork comes before anything is opened, so the template holds nothing of the manager's, and
/// gets the sockets by the same handshake as every later one.
fn start(config: LaunchConfig) -> Result<WorkerContext, Error> {
    let proof = single_threaded()?;
    let inherited = socket_activation::inherit(&config.settings)?;
    let mut notifier = init_notifier(&config.settings, Some(&proof))?;
    fork_template(config, inherited, &proof, &mut notifier).map_err(|error| notifier.startup_pipe.fail(error))
}

/// Takes over systemd's notification socket, and daemonizes if the settings say so.
fn init_notifier(settings: &Settings, proof: Option<&SingleThreaded>) -> Result<Notifier, Error> {
    let mut notifier = Notifier::from_environment();
    if let Some(proof) = proof {
        for name in SYSTEMD_VARIABLES {
            proof.remove_variable(name);
        }
    }
    if settings.daemon {
        notifier.startup_pipe.daemonize(&single_threaded()?, settings)?;
    }
    Ok(notifier)
}

fn fork_template(
    config: LaunchConfig,
    inherited: Vec<Socket>,
    proof: &SingleThreaded,
    notifier: &mut Notifier,
) -> Result<WorkerContext, Error> {
    let (channel, template_end) = TemplateChannel::pair().trying_to("open a channel")?;
    sys::signal::keep_zombies().trying_to("restore SIGCHLD")?;
    let old_mask =
        sys::signal::managed().thread_swap_mask(SigmaskHow::SIG_BLOCK).trying_to("block signals")?;
    let manager = Pid::this();
    let error = match proof.fork().trying_to("fork the template") {
        Ok(None) => {
            drop((channel, inherited, std::mem::take(notifier)));
            if sys::process::die_with(manager).is_err() || SigSet::empty().thread_set_mask().is_err() {
                std::process::exit(1);
            }
            return Ok(run_template(Template::connect(template_end), config));
        }
        Ok(Some(template)) => {
            drop(template_end);
            match Manager::open(config.settings, inherited, config.kind, config.hooks.manager, notifier) {
                Ok(manager) => manager.run(template, channel),
                Err(error) => {
                    host::kill(template, Signal::SIGKILL);
                    sys::process::reap(template);
                    error
                }
            }
        }
        Err(error) => error,
    };
    let _ = old_mask.thread_set_mask();
    Err(error)
}

/// Becomes the next generation's template. Errors go to the manager, which reports them.
fn run_reloaded_template(channel: OwnedFd, config: Result<LaunchConfig, Error>) -> WorkerContext {
    let template = Template::connect(channel);
    let config = config.unwrap_or_else(|error| template.fail(&error));
    single_threaded().unwrap_or_else(|error| template.fail(&error)).remove_variable(CHANNEL_VARIABLE);
    run_template(template, config)
}

/// Serves as a template, and returns in each worker once that has run its start-up hook.
fn run_template(template: Template, config: LaunchConfig) -> WorkerContext {
    let LaunchConfig { mut settings, kind, peers, hooks } = config;
    let signals = !hooks.no_signals;
    let tasks: Vec<_> = settings.task.iter().map(Periodic::command).chain(hooks.tasks).collect();
    let (shared, child) = template.run(&mut settings, kind, task::schedule(&tasks), hooks.preload);
    // A program's or script's handler starts the fresh process itself.
    settings.fork_per_request &= !settings.runs_programs();
    let context = ChildContext::new(shared, child.slot, child.channel, settings, peers);
    if context.settings.is_php_fpm() && child.kind != ChildKind::Supervisor {
        privileges::drop_privileges(&context.settings).unwrap_or_else(|error| context.fail(&error));
    }
    let context = match child.kind {
        ChildKind::Supervisor => {
            hooks.supervisor.into_iter().for_each(|run| run(&context));
            context.fail(&"there is no shared program")
        }
        ChildKind::Worker { .. } => WorkerContext::new(context, hooks.worker),
        ChildKind::Task { index } => task::run(&context, tasks.into_iter().nth(index as usize), signals),
        ChildKind::Shedder => shedder::run(context),
        ChildKind::Status => task::serve_status(&context, child.sockets),
        #[cfg(feature = "http")]
        ChildKind::Gateway { .. } | ChildKind::HttpStatus => {
            crate::gateway::run(context, child.kind, child.sockets)
        }
        #[cfg(not(feature = "http"))]
        _ => context.fail(&"the program lacks fcgi-pm's `http` feature"),
    };
    let started = context.init(signals).and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    if let Err(error) = started {
        context.fail(&error);
    }
    context
}

/// Serves in the calling process, with a thread in place of the manager.
fn run_single_process(config: LaunchConfig) -> Result<WorkerContext, Error> {
    let LaunchConfig { settings, kind, peers, hooks } = config;
    let inherited = socket_activation::inherit(&settings)?;
    if !hooks.tasks.is_empty() {
        let reason = "a periodic task needs a manager; set processes to 1 or more";
        return Err(Error::setting("processes", reason));
    }
    let proof = SingleThreaded::check().ok();
    let mut notifier = init_notifier(&settings, proof.as_ref())?;
    let process = Process::assume(ProcessRole::Worker, 1, 1);
    if let Some(proof) = &proof {
        privileges::name_user(&settings, proof);
        process.show_title(&settings);
    }
    let parts = single_process::start(settings.clone(), inherited, kind, !hooks.no_signals, &mut notifier);
    let parts = parts.map_err(|error| notifier.startup_pipe.fail(error))?;
    let context = ChildContext::new(parts.shared, single_process::SLOT, parts.channel, settings, peers);
    *lock(&context.manager_thread) = Some(parts.manager_thread);
    let context = WorkerContext::new(context, hooks.worker);
    let started = child::init_wake_signal()
        .and_then(|()| privileges::confine(&context.settings))
        .and_then(|()| hooks::run_init("preload", hooks.preload))
        .and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    match started {
        // Only the manager thread can tell the command that is waiting for the daemon to start.
        Err(error) if context.settings.daemon => context.fail(&error),
        started => started.map(|()| context),
    }
}
