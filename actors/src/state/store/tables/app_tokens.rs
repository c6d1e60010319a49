//! App tokens. One is good while its row exists.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::token::app_token::TokenHash;
use turnstr_protocol::{Code, Unix};
use uuid::Uuid;

use super::change::{CacheEntry, Change};
use crate::base::clock;
use crate::state::store::engine::sql::{Param, params, record};
use crate::state::store::{LiveToken, Result, Tx};

/// For each account.
const MAX_TOKENS: u64 = 50;

record! {
    #[derive(Clone, Debug)]
    pub struct TokenRecord {
        pub id: Uuid,
        pub account: Uuid,
        pub pubkey: PublicKey,
        pub app: String,
        pub name: String,
        pub created_at: Unix,
        expires_at: Unix,
        last_used_at: Unix,
    }
}

impl TokenRecord {
    pub fn expires_at(&self) -> Option<Unix> {
        Some(self.expires_at).filter(|&time| time > 0)
    }

    pub fn last_used_at(&self) -> Option<Unix> {
        Some(self.last_used_at).filter(|&time| time > 0)
    }
}

pub(crate) struct NewToken {
    pub hash: TokenHash,
    pub account: Uuid,
    pub pubkey: PublicKey,
    pub app: Arc<str>,
    pub name: String,
    pub expires_at: Option<Unix>,
}

impl Tx<'_> {
    pub fn add_token(&mut self, new: &NewToken, now: Unix) -> Result<Uuid> {
        let NewToken { hash, account, pubkey, app, name, expires_at } = new;
        let live = "SELECT count(*) FROM app_tokens WHERE account = ?1 AND (expires_at = 0 OR expires_at > ?2)";
        if self.count(live, &params![account, now])? >= MAX_TOKENS {
            let why = format!("this account has {MAX_TOKENS} tokens already; revoke one first");
            return Err(Code::Conflict.because(why).into());
        }
        let (id, expires_at) = (clock::new_id(), expires_at.unwrap_or(0));
        let statement = "INSERT INTO app_tokens VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, 0)";
        self.execute(statement, &params![id, hash.0, account, pubkey, app, name, now, expires_at])
            .map(|()| id)
    }

    pub fn live_token(&mut self, hash: TokenHash) -> Result<Option<Arc<LiveToken>>> {
        let query = format!("SELECT {} FROM app_tokens WHERE hash = ?1", TokenRecord::COLUMNS);
        let Some(record) = self.row::<TokenRecord>(&query, &params![hash.0])? else {
            return Ok(None);
        };
        let token = Arc::new(LiveToken {
            ends_at: record.expires_at().unwrap_or(Unix::MAX),
            id: record.id,
            account: record.account,
            pubkey: record.pubkey,
            app: record.app.into(),
            used_at: record.last_used_at.into(),
        });
        self.cache_entries.push(CacheEntry::Token(hash, token.clone()));
        Ok(Some(token))
    }

    /// Newest first, starting after the token `after`.
    pub fn tokens(
        &mut self,
        account: Option<Uuid>,
        after: Option<Uuid>,
        limit: u64,
        now: Unix,
    ) -> Result<Vec<TokenRecord>> {
        let (after, columns) = (after.unwrap_or(Uuid::max()), TokenRecord::COLUMNS);
        let query = |and| {
            format!(
                "SELECT {columns} FROM app_tokens WHERE id < ?1 AND (expires_at = 0 OR expires_at > ?2) {and}
                 ORDER BY id DESC LIMIT ?3"
            )
        };
        match account {
            Some(account) => {
                self.rows(&query("AND account = ?4"), &params![after, now, limit, account])
            }
            None => self.rows(&query(""), &params![after, now, limit]),
        }
    }

    /// Ends a token, if it is `owner`'s or no owner is named. Returns its account.
    pub fn end_token(&mut self, id: Uuid, owner: Option<Uuid>) -> Result<Uuid> {
        let account: Option<Uuid> =
            self.row("SELECT account FROM app_tokens WHERE id = ?1", &params![id])?;
        let account = account.filter(|account| owner.is_none_or(|owner| owner == *account));
        let account = account.ok_or_else(|| Code::NotFound.because("there is no such token"))?;
        self.delete_tokens("id = ?1", &params![id]).map(|_| account)
    }

    /// Ends all of an account's tokens, or those that one key made.
    pub fn end_tokens(&mut self, account: Uuid, key: Option<PublicKey>) -> Result<usize> {
        match key {
            Some(key) => self.delete_tokens("account = ?1 AND pubkey = ?2", &params![account, key]),
            None => self.delete_tokens("account = ?1", &params![account]),
        }
    }

    pub(super) fn delete_tokens(&mut self, which: &str, parameters: &[Param]) -> Result<usize> {
        let hashes: Vec<Vec<u8>> =
            self.rows(&format!("DELETE FROM app_tokens WHERE {which} RETURNING hash"), parameters)?;
        let ended = hashes.iter().flat_map(|hash| hash.as_slice().try_into());
        self.changes.extend(ended.map(|hash| Change::Token(TokenHash(hash))));
        Ok(hashes.len())
    }

    pub fn note_token_uses(&mut self, uses: &[(Uuid, Unix)]) -> Result<()> {
        let statement =
            "UPDATE app_tokens SET last_used_at = ?2 WHERE id = ?1 AND last_used_at < ?2";
        // In one order on all replicas, so that none waits for another in a circle.
        let uses: std::collections::BTreeSet<_> = uses.iter().collect();
        self.execute_each(statement, uses.into_iter().map(|(id, time)| params![id, time]))
    }
}
