//! The stored members of groups, and the invitations that add them.

use nostr::prelude::PublicKey;
use turnstr_protocol::people::Named;
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::accounts::taken_meanwhile;
use super::feed::Change;
use super::sql::{params, record};
use super::{Enrolled, Result, Tx};
use crate::bounds::{INVITES, STORED_MEMBERS};
use crate::clock;

record! {
    #[derive(Clone, Debug)]
    pub struct Invite {
        pub id: Uuid,
        /// The group's.
        pub name: String,
        pub uses: u64,
        pub used: u64,
        pub created_at: Unix,
        pub expires_at: Unix,
    }
}

impl Invite {
    pub(crate) fn expect_unused(&self) -> std::result::Result<(), Refusal> {
        if self.used < self.uses {
            Ok(())
        } else {
            Err(Code::NotFound.because("this invitation has been used up; ask for a new one"))
        }
    }
}

impl Tx<'_> {
    /// Says whether the member is new.
    pub fn add_member(&mut self, group: &str, member: Named, now: Unix) -> Result<bool> {
        self.lock("members")?;
        if self.has_member(group, member)? {
            return Ok(false);
        }
        if self.count("SELECT count(*) FROM group_members", &[])? >= STORED_MEMBERS.get() as u64 {
            return Err(Code::Conflict
                .because(format!("groups have {} stored members already", STORED_MEMBERS.get()))
                .into());
        }
        self.changes.push(Change::Joined(group.into(), member));
        let member = member.to_string();
        self.execute("INSERT INTO group_members VALUES (?1, ?2, ?3)", &params![group, member, now])
            .map(|()| true)
    }

    fn has_member(&mut self, group: &str, member: Named) -> Result<bool> {
        let member = member.to_string();
        Ok(self.count(
            "SELECT count(*) FROM group_members WHERE name = ?1 AND member = ?2",
            &params![group, member],
        )? > 0)
    }

    /// Says whether it was a member.
    pub fn remove_member(&mut self, group: &str, member: Named) -> Result<bool> {
        self.lock("members")?;
        let (statement, text) = (
            "DELETE FROM group_members WHERE name = ?1 AND member = ?2 RETURNING name",
            member.to_string(),
        );
        let removed: Option<String> = self.row(statement, &params![group, text])?;
        self.changes.extend(removed.clone().map(|group| Change::Left(group, member)));
        Ok(removed.is_some())
    }

    pub(super) fn leave_groups(&mut self, member: Named) -> Result<()> {
        let text = member.to_string();
        let groups: Vec<String> = self
            .rows("DELETE FROM group_members WHERE member = ?1 RETURNING name", &params![text])?;
        self.changes.extend(groups.into_iter().map(|group| Change::Left(group, member)));
        Ok(())
    }

    pub(super) fn members(&mut self) -> Result<Vec<(String, Named)>> {
        let rows: Vec<(String, String)> =
            self.rows("SELECT name, member FROM group_members", &[])?;
        Ok(rows
            .into_iter()
            .filter_map(|(group, member)| Some((group, Named::parse(&member).ok()?)))
            .collect())
    }

    pub fn add_invite(&mut self, invite: &Invite, hash: &[u8]) -> Result<()> {
        let Invite { id, name, uses, used, created_at, expires_at } = invite;
        if self.count("SELECT count(*) FROM invites", &[])? >= INVITES.get() as u64 {
            return Err(Code::Conflict
                .because(format!("there are {} invitations already; revoke some", INVITES.get()))
                .into());
        }
        let statement = "INSERT INTO invites VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)";
        self.execute(statement, &params![id, hash, name, uses, used, created_at, expires_at])
    }

    /// It may be used up.
    pub fn invite(&mut self, hash: &[u8], now: Unix) -> Result<Invite> {
        let query =
            format!("SELECT {} FROM invites WHERE hash = ?1 AND expires_at > ?2", Invite::COLUMNS);
        let gone = || {
            Code::NotFound
                .because("this invitation has expired or was withdrawn; ask for a new one")
        };
        Ok(self.row(&query, &params![hash, now])?.ok_or_else(gone)?)
    }

    /// Puts the key's account, which is made if need be, into the invitation's group. Whoever is a stored
    /// member already uses nothing up. Returns the account if it has joined.
    pub fn accept_invite(
        &mut self,
        hash: &[u8],
        pubkey: PublicKey,
        now: Unix,
    ) -> Result<Option<Enrolled>> {
        self.lock("members")?;
        let invite = self.invite(hash, now)?;
        if let Some(key) = self.key(&pubkey)?
            && self.has_member(&invite.name, Named::Account(key.account))?
        {
            return Ok(None);
        }
        invite.expect_unused()?;
        let known = self.key(&pubkey)?.map(|key| key.account);
        let account = known.unwrap_or_else(clock::new_id);
        self.add_member(&invite.name, Named::Account(account), now)?;
        if known.is_none() && self.create_accounts(vec![(pubkey, account)], now)?.is_empty() {
            return Err(taken_meanwhile());
        }
        self.execute("UPDATE invites SET used = used + 1 WHERE id = ?1", &params![invite.id])
            .map(|()| Some(Enrolled { account, is_new: known.is_none() }))
    }

    /// Newest first, starting after the invitation `after`.
    pub fn invites(&mut self, after: Option<Uuid>, limit: u64, now: Unix) -> Result<Vec<Invite>> {
        let query = format!(
            "SELECT {} FROM invites WHERE id < ?1 AND expires_at > ?2 ORDER BY id DESC LIMIT ?3",
            Invite::COLUMNS
        );
        let after = after.unwrap_or(Uuid::max());
        self.rows(&query, &params![after, now, limit])
    }

    /// Returns its group.
    pub fn delete_invite(&mut self, id: Uuid) -> Result<String> {
        self.lock("members")?;
        let group = self.row("DELETE FROM invites WHERE id = ?1 RETURNING name", &params![id])?;
        Ok(group.ok_or_else(|| Code::NotFound.because("there is no such invitation"))?)
    }
}
