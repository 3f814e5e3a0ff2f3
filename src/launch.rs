//! Where a program becomes a manager, a template and workers. Only workers return from here.

use std::env;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::Pid;
use socket2::{SockRef, Socket, Type};

use crate::child::{self, ChildContext};
use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::ipc::message::ChildKind;
use crate::logging::builtin;
use crate::manager::sockets::listeners;
use crate::manager::systemd::{NOTIFY_VARIABLES, Notifier};
use crate::manager::{Manager, ManagerHooks, TemplateChannel, single_process};
use crate::privileges;
use crate::process::{CHANNEL_VARIABLE, Process, ProcessRole};
use crate::settings::{LogFormat, LoopKind, PeerFilter, Settings};
use crate::sync::lock;
use crate::sys::process::SingleThreaded;
use crate::sys::{self, descriptor};
use crate::task::{self, Periodic};
use crate::template::{Newborn, Template, single_threaded};
use crate::worker::{WorkerContext, WorkerHooks};

/// All that the application has said besides its settings.
#[derive(Default)]
pub(crate) struct Hooks {
    pub(crate) manager: ManagerHooks,
    pub(crate) preload: Option<InitHook>,
    pub(crate) handling_init: Option<InitHook>,
    pub(crate) worker: WorkerHooks,
    pub(crate) tasks: Vec<Periodic>,
    pub(crate) no_signals: bool,
}

/// All that goes into a pool, checked.
struct Recipe {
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
    let recipe = settings.and_then(|(settings, kind)| {
        Ok(Recipe { peers: PeerFilter::new(&settings)?, settings, kind, hooks })
    });
    if let Ok(Recipe { settings, .. }) = &recipe {
        builtin::set_format(settings.log_format);
        if settings.log_file.is_some() || settings.log_format != LogFormat::Text {
            builtin::install();
        }
    }
    let launched =
        descriptor::fill_standard().trying_to("open /dev/null").and_then(|()| match inherited_channel()? {
            Some(channel) => Ok(rejoin(channel, recipe)),
            None => match recipe? {
                recipe if recipe.settings.is_single_process() => alone(recipe),
                recipe => start(recipe),
            },
        });
    IS_MANAGED.store(launched.is_ok(), Ordering::SeqCst);
    launched
}

/// The channel that a reloading manager left open for us.
fn inherited_channel() -> Result<Option<OwnedFd>, Error> {
    let Some(number) = env::var(CHANNEL_VARIABLE).ok().and_then(|text| text.parse().ok()) else {
        return Ok(None);
    };
    let is_channel =
        |descriptor: &OwnedFd| SockRef::from(descriptor).r#type().is_ok_and(|kind| kind == Type::SEQPACKET);
    descriptor::adopt(number, is_channel).trying_to("take over the manager's channel")
}

/// Forks the first template, and becomes the manager.
///
/// The fork comes before anything is opened, so the template holds nothing of the manager's, and
/// gets the sockets by the same handshake as every later one.
fn start(recipe: Recipe) -> Result<WorkerContext, Error> {
    let proof = single_threaded()?;
    let inherited = listeners::inherit(&recipe.settings)?;
    let mut notifier = introduce(&recipe.settings, Some(&proof))?;
    fork_template(recipe, inherited, &proof, &mut notifier).map_err(|error| notifier.refuse(error))
}

/// Learns who is to hear of the pool, and makes it a daemon if it should be one.
fn introduce(settings: &Settings, proof: Option<&SingleThreaded>) -> Result<Notifier, Error> {
    let mut notifier = Notifier::from_environment();
    if let Some(proof) = proof {
        listeners::ACTIVATION_VARIABLES
            .iter()
            .chain(&NOTIFY_VARIABLES)
            .for_each(|name| proof.remove_variable(name));
    }
    if settings.daemon {
        notifier.daemonize(&single_threaded()?, settings)?;
    }
    Ok(notifier)
}

fn fork_template(
    recipe: Recipe,
    inherited: Vec<Socket>,
    proof: &SingleThreaded,
    notifier: &mut Notifier,
) -> Result<WorkerContext, Error> {
    let (channel, far) = TemplateChannel::pair().trying_to("open a channel")?;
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
            return Ok(bear(Template::greet(far), recipe));
        }
        Ok(Some(template)) => {
            drop(far);
            match Manager::open(recipe.settings, inherited, recipe.kind, recipe.hooks.manager, notifier) {
                Ok(manager) => manager.run(template, channel),
                Err(error) => {
                    let _ = kill(template, Signal::SIGKILL);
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
fn rejoin(channel: OwnedFd, recipe: Result<Recipe, Error>) -> WorkerContext {
    let template = Template::greet(channel);
    let recipe = recipe.unwrap_or_else(|error| template.fail(&error));
    single_threaded().unwrap_or_else(|error| template.fail(&error)).remove_variable(CHANNEL_VARIABLE);
    bear(template, recipe)
}

/// Serves as a template, and returns in each worker once that has run its start-up hook.
fn bear(template: Template, Recipe { mut settings, kind, peers, hooks }: Recipe) -> WorkerContext {
    let mut tasks: Vec<_> = settings.task.iter().map(Periodic::command).chain(hooks.tasks).collect();
    let schedule = task::schedule(&tasks);
    let Newborn { shared, channel, slot, child_kind, sockets } =
        template.run(&mut settings, kind, schedule, hooks.preload);
    // A program's or script's handler starts the fresh process itself.
    settings.fork_per_request &= !settings.runs_programs();
    let context = ChildContext::new(shared, slot, channel, settings, peers);
    match child_kind {
        ChildKind::Worker { .. } => {}
        ChildKind::Task { index } => {
            task::run(&context, tasks.drain(..).nth(index as usize), !hooks.no_signals)
        }
        ChildKind::Status => task::answer_status(&context, sockets),
        #[cfg(feature = "http")]
        ChildKind::Gateway { .. } | ChildKind::HttpStatus => {
            crate::gateway::run(context, child_kind, sockets)
        }
        #[cfg(not(feature = "http"))]
        ChildKind::Gateway { .. } | ChildKind::HttpStatus => {
            context.fail(&"the program lacks fcgi-pm's `http` feature")
        }
    }
    let context = WorkerContext::new(context, hooks.worker);
    let started =
        context.init(!hooks.no_signals).and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    if let Err(error) = started {
        context.fail(&error);
    }
    context
}

/// Serves in the calling process.
fn alone(Recipe { settings, kind, peers, hooks }: Recipe) -> Result<WorkerContext, Error> {
    let inherited = listeners::inherit(&settings)?;
    if !hooks.tasks.is_empty() {
        return Err(Error::setting(
            "processes",
            "a periodic task needs a manager, and with processes 0 there is none",
        ));
    }
    let proof = SingleThreaded::check().ok();
    let mut notifier = introduce(&settings, proof.as_ref())?;
    let process = Process::assume(ProcessRole::Worker, 1, 1);
    if let Some(proof) = &proof {
        privileges::name_user(&settings, proof);
        process.show_title(&settings);
    }
    let single_process =
        single_process::start(settings.clone(), inherited, kind, !hooks.no_signals, &mut notifier)
            .map_err(|error| notifier.refuse(error))?;
    let context = ChildContext::new(
        single_process.shared,
        single_process::SLOT,
        single_process.channel,
        settings,
        peers,
    );
    *lock(&context.manager_thread) = Some(single_process.manager_thread);
    let context = WorkerContext::new(context, hooks.worker);
    let started = child::init_wake_signal()
        .and_then(|()| privileges::confine(&context.settings))
        .and_then(|()| hooks::run_init("preload", hooks.preload))
        .and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    match started {
        // Only the steward can tell the command that is waiting.
        Err(error) if context.settings.daemon => context.fail(&error),
        started => started.map(|()| context),
    }
}
