//! Users and groups, by name or number.

use std::ffi::{OsStr, OsString};

use nix::unistd::{self, Gid, Uid};

use super::value::{Item, read};

/// To the kernel this id means "leave it as it is", so it must never be asked for.
fn id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct User {
    /// As it was given.
    pub(crate) name: String,
    pub(crate) uid: Uid,
    /// A bare number need not be in the user database.
    pub(crate) entry: Option<unistd::User>,
}

impl Item for User {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let name = read(text, "a user", |text| Some(text.to_owned()))?;
        let number = id(&name).map(Uid::from_raw);
        let entry =
            unistd::User::from_name(&name).ok().flatten().or_else(|| unistd::User::from_uid(number?).ok()?);
        let uid = entry.as_ref().map(|it| it.uid).or(number).ok_or(format!("there is no user {name:?}"))?;
        Ok(Self { name, uid, entry })
    }

    fn text(&self) -> OsString {
        self.name.clone().into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Group {
    name: String,
    pub(crate) gid: Gid,
}

impl Item for Group {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let name = read(text, "a group", |text| Some(text.to_owned()))?;
        let by_name = unistd::Group::from_name(&name).ok().flatten().map(|group| group.gid);
        let gid = by_name.or(id(&name).map(Gid::from_raw)).ok_or(format!("there is no group {name:?}"))?;
        Ok(Self { name, gid })
    }

    fn text(&self) -> OsString {
        self.name.clone().into()
    }
}

/// A user, a group or both, as `chown` takes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    name: String,
    pub(crate) user: Option<Uid>,
    pub(crate) group: Option<Gid>,
}

impl Owner {
    pub(super) fn new(user: Option<Uid>, group: Gid) -> Self {
        let name = format!("{}:{group}", user.map(|uid| uid.to_string()).unwrap_or_default());
        Self { name, user, group: Some(group) }
    }
}

impl Item for Owner {
    fn parse(text: &OsStr) -> Result<Self, String> {
        let non_empty = |text: &str| (!matches!(text, "" | ":")).then(|| text.to_owned());
        let name = read(text, "USER, USER:GROUP or :GROUP", non_empty)?;
        let (user, group) = name.split_once(':').unwrap_or((&name, ""));
        let user = (!user.is_empty()).then(|| User::parse(user.as_ref())).transpose()?.map(|user| user.uid);
        let group = (!group.is_empty()).then(|| Group::parse(group.as_ref())).transpose()?.map(|it| it.gid);
        Ok(Self { name, user, group })
    }

    fn text(&self) -> OsString {
        self.name.clone().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_owner_is_named() {
        let owner = Owner::parse("root:no-such-group".as_ref());
        assert_eq!(owner, Err(r#"there is no group "no-such-group""#.into()));
        let owner = Owner::parse(":12".as_ref()).unwrap();
        assert_eq!((owner.user, owner.group), (None, Some(Gid::from_raw(12))));
    }

    #[test]
    fn the_id_that_would_change_nothing_is_refused() {
        assert!(User::parse("4294967295".as_ref()).is_err() && Group::parse("4294967295".as_ref()).is_err());
    }
}
