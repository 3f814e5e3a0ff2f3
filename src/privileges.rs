//! Giving up root, and the other surroundings that the application runs in.

use std::ffi::CString;
use std::io;
use std::path::Path;

use nix::sys::prctl;
use nix::sys::signal::kill;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{
    Gid, Pid, Uid, getgrouplist, getgroups, getresgid, getresuid, setgroups, setresgid, setresuid, setuid,
};

use crate::error::Error;
use crate::settings::Settings;
use crate::sys::{SingleThreaded, descriptor};

/// Applies `open-files`, `umask`, `chroot`, `user`, `group` and `chdir` to this process, for good.
pub(crate) fn confine(settings: &Settings) -> Result<(), Error> {
    let (parent, parent_death_signal) = (Pid::parent(), prctl::get_pdeathsig().ok().flatten());
    if let Some(wanted) = settings.open_files {
        attempt(format_args!("set the open-files limit to {wanted}"), descriptor::set_limit(wanted))?;
    }
    if let Some(mask) = settings.umask {
        umask(Mode::from_bits_truncate(mask.0));
    }
    // The user database is outside the new root.
    let groups = attempt(format_args!("look up the user's groups"), groups(settings))?;
    if let Some(root) = &settings.chroot {
        let entered = std::os::unix::fs::chroot(root).and_then(|()| std::env::set_current_dir("/"));
        attempt(format_args!("chroot to {}", root.display()), entered)?;
        if settings.max_memory.0 != 0 && !Path::new("/proc/self/smaps_rollup").exists() {
            return Err(Error::setting("max-memory", "it needs /proc to be mounted inside the chroot"));
        }
    }
    if let Some(groups) = groups {
        let keeps_user = settings.user.as_ref().is_none_or(|user| user.uid == Uid::effective());
        let whom = settings.user.as_ref().map(|user| format!("user {} and ", user.name)).unwrap_or_default();
        attempt(format_args!("change to {whom}group {}", groups[0]), set_groups(&groups, keeps_user))?;
    }
    if let Some(account) = &settings.user {
        attempt(format_args!("change to user {}", account.name), set_user(account.uid))?;
    }
    // A change of user or group has cleared the parent-death signal.
    if let Some(signal) = parent_death_signal {
        attempt(format_args!("set the parent-death signal"), prctl::set_pdeathsig(signal))?;
        if Pid::parent() != parent {
            attempt(format_args!("exit with the parent process"), kill(Pid::this(), signal))?;
        }
    }
    // This runs as the new user, so that a directory which that user cannot enter fails now.
    let Some(directory) = &settings.chdir else { return Ok(()) };
    let entered = std::env::set_current_dir(directory);
    attempt(format_args!("change to the directory {}", directory.display()), entered)
}

/// As [`confine`], less the change of user, which [`drop_privileges`] makes later.
pub(crate) fn confine_as_root(settings: &Settings) -> Result<(), Error> {
    confine(&Settings { user: None, group: None, ..settings.clone() })
}

pub(crate) fn drop_privileges(settings: &Settings) -> Result<(), Error> {
    confine(&Settings { user: settings.user.clone(), group: settings.group.clone(), ..Settings::default() })
}

/// Makes HOME, USER and LOGNAME those of `user`.
pub(crate) fn name_user(settings: &Settings, proof: &SingleThreaded) {
    let Some(account) = &settings.user else { return };
    // A bare number has no home, and must not be left with root's.
    let (home, name) =
        account.entry.as_ref().map_or((Path::new("/"), &account.name), |it| (&it.dir, &it.name));
    proof.set_variable("HOME", home);
    ["USER", "LOGNAME"].into_iter().for_each(|variable| proof.set_variable(variable, name));
}

fn attempt<T>(action: std::fmt::Arguments<'_>, result: Result<T, impl Into<io::Error>>) -> Result<T, Error> {
    result.map_err(|source| Error::Confine { action: action.to_string(), source: source.into() })
}

/// The groups to have, the primary one first, if they are to change.
fn groups(settings: &Settings) -> io::Result<Option<Vec<Gid>>> {
    let Some(primary) = settings.primary_group() else { return Ok(None) };
    let listed = match settings.user.as_ref().and_then(|account| account.entry.as_ref()) {
        Some(user) => getgrouplist(&CString::new(user.name.as_str())?, primary)?,
        None => Vec::new(),
    };
    Ok(Some([primary].into_iter().chain(listed.into_iter().filter(|&group| group != primary)).collect()))
}

fn set_groups(groups: &[Gid], keeps_user: bool) -> io::Result<()> {
    let primary = groups[0];
    if let Err(error) = setgroups(groups) {
        // A process that was started as the user already may not, and need not, set them again.
        let is_the_user = keeps_user && !Uid::effective().is_root();
        if !is_the_user && !getgroups()?.iter().all(|group| groups.contains(group)) {
            return Err(error.into());
        }
    }
    setresgid(primary, primary, primary)?;
    let now = getresgid()?;
    if [now.real, now.effective, now.saved] != [primary; 3] {
        return Err(io::Error::other("the change had no effect"));
    }
    Ok(())
}

fn set_user(uid: Uid) -> io::Result<()> {
    setresuid(uid, uid, uid)?;
    let now = getresuid()?;
    // Capabilities can outlive the change, if the starter has set secure bits.
    if [now.real, now.effective, now.saved] != [uid; 3] || !uid.is_root() && setuid(Uid::from_raw(0)).is_ok()
    {
        return Err(io::Error::other("the process could become root again"));
    }
    Ok(())
}
