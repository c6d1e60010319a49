//! Invitations, and the removals that they do not undo.

use nostr::prelude::PublicKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::accounts::taken_meanwhile;
use crate::base::bounds::INVITES;
use crate::base::clock;
use crate::state::store::engine::sql::{params, record};
use crate::state::store::{Enrolled, Result, Room, Tx};

record! {
    #[derive(Clone, Debug, serde::Serialize, schemars::JsonSchema)]
    pub struct Invite {
        pub id: Uuid,
        #[serde(rename = "group")]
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
        room: Room,
        now: Unix,
    ) -> Result<Option<Enrolled>> {
        let names = self.names_of(KeyOrAccount::Key(pubkey))?;
        self.lock("members")?;
        let invite = self.invite(hash, now)?;
        let known = self.key(&pubkey)?.map(|key| key.account);
        for &name in &names {
            if known.is_some() && self.groups_of(name)?.contains(&invite.name) {
                return Ok(None);
            }
        }
        self.expect_unremoved(&invite, &names)?;
        invite.expect_unused()?;
        if known.is_some_and(|id| !names.contains(&KeyOrAccount::Account(id))) {
            return Err(taken_meanwhile());
        }
        let account = known.unwrap_or_else(clock::new_id);
        self.add_member(&invite.name, KeyOrAccount::Account(account), room)?;
        if known.is_none() && self.create_accounts(vec![(pubkey, account)], now)?.is_empty() {
            return Err(taken_meanwhile());
        }
        self.execute("UPDATE invites SET used = used + 1 WHERE id = ?1", &params![invite.id])
            .map(|()| Some(Enrolled { account, is_new: known.is_none() }))
    }

    /// Keeps the group's present invitations from bringing back the person with these `names`.
    pub fn note_removal(&mut self, group: &str, names: &[KeyOrAccount], now: Unix) -> Result<()> {
        let query = "SELECT id, (SELECT max(expires_at) FROM invites WHERE name = ?1) FROM invites
            WHERE name = ?1 AND expires_at > ?2 ORDER BY id DESC LIMIT 1";
        let Some((newest, until)) = self.row::<(Uuid, Unix)>(query, &params![group, now])? else {
            return Ok(());
        };
        let names: Vec<_> = names.iter().map(KeyOrAccount::to_string).collect();
        self.insert(
            "removals",
            "ON CONFLICT (member, name) DO UPDATE SET invite = excluded.invite, expires_at = excluded.expires_at",
            names.iter().map(|name| params![group, name, newest, until]),
        )
    }

    fn expect_unremoved(&mut self, invite: &Invite, names: &[KeyOrAccount]) -> Result<()> {
        let query =
            "SELECT count(*) FROM removals WHERE member = ?1 AND name = ?2 AND invite >= ?3";
        for name in names.iter().map(KeyOrAccount::to_string) {
            if self.count(query, &params![name, invite.name, invite.id])? > 0 {
                let why = "you were removed from this group after this invitation was made; ask for a new one";
                return Err(Code::Forbidden.because(why).into());
            }
        }
        Ok(())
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
