//! Whether someone who was let in would still be: for whatever stays open, or takes long to arrive.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::policy::{Policy, registration_closed};
use turnstr_protocol::proof::nip98::Payload;
use turnstr_protocol::token::session::Session;
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::{Sessions, revoked};
use crate::clock;
use crate::store::KeyRecord;

/// Who a request is from.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Identity {
    pub pubkey: PublicKey,
    /// NIP-98 needs no account.
    pub account: Option<Uuid>,
    pub payload: Option<Payload>,
    /// The credential's audience; `None` is the gateway itself.
    #[serde(skip)]
    pub app: Option<Arc<str>>,
    #[serde(skip)]
    session: Option<Tenure>,
}

#[derive(Clone, Copy, Debug)]
struct Tenure {
    id: Uuid,
    ends_at: Unix,
}

impl Identity {
    /// When it lapses by itself.
    pub fn ends_at(&self) -> Option<Unix> {
        self.session.map(|session| session.ends_at)
    }

    pub(crate) fn of_session(session: Session, ends_at: Unix) -> Self {
        let Session { id, pubkey, account, app, .. } = session;
        Self {
            pubkey,
            account: Some(account),
            payload: None,
            app,
            session: Some(Tenure { id, ends_at }),
        }
    }

    /// Its account is yet to be found.
    pub(crate) fn of_key(
        pubkey: PublicKey,
        app: Option<Arc<str>>,
        payload: Option<Payload>,
    ) -> Self {
        Self { pubkey, account: None, payload, app, session: None }
    }

    /// Without a session to end, the key's record is what shows a deletion or an unlinking.
    fn expect_record(&self, record: Option<&KeyRecord>, policy: &Policy) -> Result<(), Refusal> {
        match (self.account, record.map(|key| key.account)) {
            (Some(told), now) if now != Some(told) => {
                Err(Code::Revoked.because("this key no longer belongs to its account"))
            }
            (_, None) if !policy.may_register(&self.pubkey) => Err(registration_closed()),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Holds,
    /// Only the database can tell.
    Unknown,
}

/// While this stays the same, no [`Standing`] changes but by a reload or by expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision {
    changes: u64,
    is_stale: bool,
}

impl Sessions {
    pub fn revision(&self) -> Revision {
        Revision {
            changes: self.store.mirror.revision(),
            is_stale: self.store.is_stale(clock::now()),
        }
    }

    /// An access token tells only its own expiry, but a session's id says when it began.
    pub(crate) fn end_of(&self, token: &Session) -> Unix {
        token.expires_at.max(token.began_at() + self.settings.session_ttl.secs())
    }

    /// Refuses a token whose key was withdrawn, as it may be forged. A key that retires in due course ends nothing.
    pub fn expect_key_kept(&self, token: &str) -> Result<(), Refusal> {
        if self.store.mirror.keyring.load().has_withdrawn_key_of(token) {
            return Err(
                Code::BadToken.because("the key that signed this access token has been withdrawn")
            );
        }
        Ok(())
    }

    /// Judges from memory alone. An app's lists are the caller's to apply.
    pub fn standing(&self, identity: &Identity, policy: &Policy) -> Result<Standing, Refusal> {
        let (mirror, now) = (&self.store.mirror, clock::now());
        self.expect_welcome(&identity.pubkey, now)?;
        let known = match identity.session {
            Some(session) if now >= session.ends_at => {
                return Err(Code::TokenExpired.because("the session has expired; sign in again"));
            }
            Some(session) => {
                mirror.is_live(&session.id).map(|is_live| is_live.then_some(()).ok_or_else(revoked))
            }
            None => mirror
                .peek_key(&identity.pubkey)
                .map(|key| identity.expect_record(key.as_deref(), policy)),
        };
        known.map_or(Ok(Standing::Unknown), |verdict| verdict.map(|()| Standing::Holds))
    }

    /// Like [`Self::standing`], but asks the database where it must.
    pub async fn confirm(&self, identity: &Identity, policy: &Policy) -> Result<(), Refusal> {
        match (self.standing(identity, policy)?, identity.session) {
            (Standing::Holds, _) => Ok(()),
            (Standing::Unknown, Some(Tenure { id, .. })) => {
                self.store.read(move |tx| tx.is_live(id)).await?.then_some(()).ok_or_else(revoked)
            }
            (Standing::Unknown, None) => {
                identity.expect_record(self.key(identity.pubkey).await?.as_deref(), policy)
            }
        }
    }
}
