//! Where a program becomes a manager, a template and workers. Only workers return from here.

use std::env;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::Pid;
use socket2::{SockRef, Socket, Type};

use crate::error::{Context, Error};
use crate::hooks::{self, InitHook};
use crate::ipc::message::Duty;
use crate::logging::builtin;
use crate::manager::sockets::listeners;
use crate::manager::systemd::{Herald, NOTIFY_VARIABLES};
use crate::manager::{Manager, ManagerHooks, TemplateChannel, single_process};
use crate::privileges;
use crate::process::{CHANNEL_VARIABLE, Process, ProcessRole};
use crate::settings::{LogFormat, LoopKind, PeerFilter, Settings};
use crate::sys::process::SingleThreaded;
use crate::sys::{self, descriptor};
use crate::task::{self, Periodic};
use crate::template::{Newborn, Template, single_threaded};
use crate::worker::{Site, WorkerHooks};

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
pub(crate) fn launch(settings: Result<(Settings, LoopKind), Error>, hooks: Hooks) -> Result<Site, Error> {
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
                recipe if recipe.settings.is_solo() => alone(recipe),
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
fn start(recipe: Recipe) -> Result<Site, Error> {
    let proof = single_threaded()?;
    let inherited = listeners::inherit(&recipe.settings)?;
    let mut herald = introduce(&recipe.settings, Some(&proof))?;
    fork_template(recipe, inherited, &proof, &mut herald).map_err(|error| herald.refuse(error))
}

/// Learns who is to hear of the pool, and makes it a daemon if it should be one.
fn introduce(settings: &Settings, proof: Option<&SingleThreaded>) -> Result<Herald, Error> {
    let mut herald = Herald::from_environment();
    if let Some(proof) = proof {
        listeners::ACTIVATION_VARIABLES
            .iter()
            .chain(&NOTIFY_VARIABLES)
            .for_each(|name| proof.remove_variable(name));
    }
    if settings.daemon {
        herald.daemonize(&single_threaded()?, settings)?;
    }
    Ok(herald)
}

fn fork_template(
    recipe: Recipe,
    inherited: Vec<Socket>,
    proof: &SingleThreaded,
    herald: &mut Herald,
) -> Result<Site, Error> {
    let (channel, far) = TemplateChannel::pair().trying_to("open a channel")?;
    sys::signal::keep_zombies().trying_to("restore SIGCHLD")?;
    let old_mask =
        sys::signal::managed().thread_swap_mask(SigmaskHow::SIG_BLOCK).trying_to("block signals")?;
    let manager = Pid::this();
    let error = match proof.fork().trying_to("fork the template") {
        Ok(None) => {
            drop((channel, inherited, std::mem::take(herald)));
            if sys::process::die_with(manager).is_err() || SigSet::empty().thread_set_mask().is_err() {
                std::process::exit(1);
            }
            return Ok(bear(Template::greet(far), recipe));
        }
        Ok(Some(template)) => {
            drop(far);
            match Manager::open(recipe.settings, inherited, recipe.kind, recipe.hooks.manager, herald) {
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
fn rejoin(channel: OwnedFd, recipe: Result<Recipe, Error>) -> Site {
    let template = Template::greet(channel);
    let recipe = recipe.unwrap_or_else(|error| template.fail(&error));
    single_threaded().unwrap_or_else(|error| template.fail(&error)).remove_variable(CHANNEL_VARIABLE);
    bear(template, recipe)
}

/// Serves as a template, and returns in each worker once that has run its start-up hook.
fn bear(template: Template, Recipe { mut settings, kind, peers, hooks }: Recipe) -> Site {
    let mut tasks: Vec<_> = settings.task.iter().map(Periodic::command).chain(hooks.tasks).collect();
    let schedule = task::schedule(&tasks);
    let Newborn { pool, channel, seat, duty, sockets } =
        template.run(&mut settings, kind, schedule, hooks.preload);
    // A program's or script's handler starts the fresh process itself.
    settings.fork_per_request &= !settings.runs_programs();
    let site = Site::new(pool, seat, channel, settings, peers, hooks.worker);
    match duty {
        Duty::Serve { .. } => {}
        Duty::Task { index } => task::run(&site, tasks.drain(..).nth(index as usize), !hooks.no_signals),
        Duty::Status => task::answer_status(&site, sockets),
        #[cfg(feature = "http")]
        Duty::Gateway { .. } | Duty::WebStatus => crate::gateway::run(site, duty, sockets),
        #[cfg(not(feature = "http"))]
        Duty::Gateway { .. } | Duty::WebStatus => site.fail(&"the program lacks fcgi-pm's `http` feature"),
    }
    let started = site
        .settle_in(!hooks.no_signals)
        .and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    if let Err(error) = started {
        site.fail(&error);
    }
    site
}

/// Serves in the calling process.
fn alone(Recipe { settings, kind, peers, hooks }: Recipe) -> Result<Site, Error> {
    let inherited = listeners::inherit(&settings)?;
    if !hooks.tasks.is_empty() {
        return Err(Error::setting(
            "processes",
            "a periodic task needs a manager, and with processes 0 there is none",
        ));
    }
    let proof = SingleThreaded::check().ok();
    let mut herald = introduce(&settings, proof.as_ref())?;
    let process = Process::assume(ProcessRole::Worker, 1, 1);
    if let Some(proof) = &proof {
        privileges::name_user(&settings, proof);
        process.show_title(&settings);
    }
    let solo = single_process::start(settings.clone(), inherited, kind, !hooks.no_signals, &mut herald)
        .map_err(|error| herald.refuse(error))?;
    let site = Site::new(solo.pool, single_process::SEAT, solo.channel, settings, peers, hooks.worker)
        .with_steward(solo.steward);
    let started = site
        .listen_for_wake()
        .and_then(|()| privileges::confine(&site.settings))
        .and_then(|()| hooks::run_init("preload", hooks.preload))
        .and_then(|()| hooks::run_init("handling_init", hooks.handling_init));
    match started {
        // Only the steward can tell the command that is waiting.
        Err(error) if site.settings.daemon => site.fail(&error),
        started => started.map(|()| site),
    }
}
