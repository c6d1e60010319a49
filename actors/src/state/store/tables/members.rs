//! The stored members of groups. A membership is a person's, by whichever of their names it is stored.

use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::policy::Policy;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::change::Change;
use crate::base::bounds::STORED_MEMBERS;
use crate::base::clock;
use crate::state::store::engine::sql::params;
use crate::state::store::{Result, Store, Tx};

/// More members than can be on their way to the mirror at once.
const MARGIN: usize = 5000;

/// How much room there is for members. To count them all takes long.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    Ample,
    Tight,
}

impl Store {
    pub fn room_for_members(&self) -> Room {
        let is_ample = self.mirror.directory.memberships() + MARGIN < STORED_MEMBERS.get();
        if is_ample { Room::Ample } else { Room::Tight }
    }
}

impl Tx<'_> {
    /// Says whether the member is new.
    pub fn add_member(&mut self, group: &str, member: KeyOrAccount, room: Room) -> Result<bool> {
        self.lock("members")?;
        if self.groups_of(member)?.iter().any(|name| name == group) {
            return Ok(false);
        }
        let most = STORED_MEMBERS.get() as u64;
        if room == Room::Tight && self.count("SELECT count(*) FROM group_members", &[])? >= most {
            return Err(Code::Conflict
                .because(format!("groups have {most} stored members already"))
                .into());
        }
        self.changes.push(Change::Joined(group.into(), member));
        let (member, now) = (member.to_string(), clock::now().unix());
        self.execute("INSERT INTO group_members VALUES (?1, ?2, ?3)", &params![group, member, now])
            .map(|()| true)
    }

    pub(super) fn groups_of(&mut self, member: KeyOrAccount) -> Result<Vec<String>> {
        let member = member.to_string();
        self.rows("SELECT name FROM group_members WHERE member = ?1", &params![member])
    }

    /// The account and all the keys of whoever `member` names. A writer has that account to itself from here on.
    pub fn names_of(&mut self, member: KeyOrAccount) -> Result<Vec<KeyOrAccount>> {
        let account = match member {
            KeyOrAccount::Account(id) => self.lock_account(id).map(|()| Some(id))?,
            KeyOrAccount::Key(key) => self.hold_account_of(key)?,
        };
        let Some(account) = account else { return Ok(vec![member]) };
        let keys = self.pubkeys_of(account)?.into_iter().map(KeyOrAccount::Key);
        Ok([KeyOrAccount::Account(account)].into_iter().chain(keys).collect())
    }

    /// Takes out the person with these `names`. Returns those under which they were stored.
    pub fn remove_member(
        &mut self,
        group: &str,
        names: &[KeyOrAccount],
        now: Unix,
    ) -> Result<Vec<KeyOrAccount>> {
        let mut removed = Vec::new();
        for &name in names {
            removed.extend(self.delete_member(group, name)?.then_some(name));
        }
        if !removed.is_empty() {
            self.note_removal(group, names, now)?;
        }
        Ok(removed)
    }

    fn delete_member(&mut self, group: &str, member: KeyOrAccount) -> Result<bool> {
        self.lock("members")?;
        let statement = "DELETE FROM group_members WHERE name = ?1 AND member = ?2 RETURNING name";
        let text = member.to_string();
        let removed: Option<String> = self.row(statement, &params![group, text])?;
        self.changes.extend(removed.clone().map(|group| Change::Left(group, member)));
        Ok(removed.is_some())
    }

    /// For a key that leaves `account`. What only keeps it out goes with it.
    pub(super) fn pass_memberships_on(
        &mut self,
        key: PublicKey,
        account: Uuid,
        policy: &Policy,
    ) -> Result<()> {
        for group in self.groups_of(KeyOrAccount::Key(key))? {
            if !policy.only_denies(&group) {
                self.add_member(&group, KeyOrAccount::Account(account), Room::Ample)?;
                self.delete_member(&group, KeyOrAccount::Key(key))?;
            }
        }
        Ok(())
    }

    /// For an account that is deleted. What only keeps it out stays with its keys. Returns the other groups.
    pub(super) fn leave_groups(
        &mut self,
        account: Uuid,
        keys: &[PublicKey],
        policy: &Policy,
    ) -> Result<Vec<String>> {
        let (mut left, keys) = (Vec::new(), keys.iter().copied().map(KeyOrAccount::Key));
        self.lock("members")?;
        for name in keys.clone().chain([KeyOrAccount::Account(account)]) {
            for group in self.groups_of(name)? {
                if !policy.only_denies(&group) {
                    self.delete_member(&group, name)?;
                    left.push(group);
                } else if let KeyOrAccount::Account(_) = name {
                    for key in keys.clone() {
                        self.add_member(&group, key, Room::Ample)?;
                    }
                    self.delete_member(&group, name)?;
                }
            }
        }
        Ok(left)
    }

    pub(super) fn members(&mut self) -> Result<Vec<(String, KeyOrAccount)>> {
        let rows: Vec<(String, String)> =
            self.rows("SELECT name, member FROM group_members", &[])?;
        Ok(rows
            .into_iter()
            .filter_map(|(group, member)| Some((group, KeyOrAccount::parse(&member).ok()?)))
            .collect())
    }
}
