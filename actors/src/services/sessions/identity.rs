//! Whether someone who was let in would still be: for whatever stays open, or takes long to arrive.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::oidc::ClientGrant;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::{Access, Place, Policy, registration_closed};
use turnstr_protocol::proof::nip98::Payload;
use turnstr_protocol::proof::signature::VerifiedKey;
use turnstr_protocol::token::app_token::TokenHash;
use turnstr_protocol::token::session::{Session, Strength};
use turnstr_protocol::{Code, Refusal, Unix};
use uuid::Uuid;

use super::app_tokens::{token_expired, unknown_token};
use super::{Sessions, revoked};
use crate::base::clock;
use crate::state::store::{KeyRecord, LiveToken};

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
    pub strength: Strength,
    #[serde(skip)]
    basis: Basis,
    /// Present if it has signed this very request.
    #[serde(skip)]
    pub verified_key: Option<VerifiedKey>,
    /// When it lapses by itself.
    #[serde(skip)]
    pub ends_at: Option<Unix>,
}

/// What must go on existing for an identity to stand.
#[derive(Clone, Copy, Debug, Default)]
enum Basis {
    /// The key's record, or its having none.
    #[default]
    Key,
    Session(Uuid),
    /// A client's, and the session that it was granted in.
    Grant {
        id: Uuid,
        session: Uuid,
    },
    AppToken(TokenHash),
}

impl Identity {
    pub fn person(&self) -> Person {
        Person { pubkey: self.pubkey, account: self.account }
    }

    pub fn expect_permitted(&self, policy: &Policy, access: &Access) -> Result<(), Refusal> {
        policy.permit(self.person(), self.strength, Place::Request(access))
    }

    /// Whether it rests on what an OpenID Connect client was granted.
    pub fn is_granted(&self) -> bool {
        matches!(self.basis, Basis::Grant { .. })
    }

    pub(crate) fn of_session(session: Session, ends_at: Unix) -> Self {
        let Session { id, pubkey, account, app, strength, .. } = session;
        Self {
            strength,
            account: Some(account),
            basis: Basis::Session(id),
            ends_at: Some(ends_at),
            ..Self::of_key(pubkey, app, None)
        }
    }

    pub(crate) fn of_grant(grant: ClientGrant, ends_at: Unix) -> Self {
        Self {
            basis: Basis::Grant { id: grant.id, session: grant.session.id },
            ..Self::of_session(grant.session, ends_at)
        }
    }

    pub(crate) fn of_token(hash: TokenHash, token: &LiveToken) -> Self {
        Self {
            account: Some(token.account),
            basis: Basis::AppToken(hash),
            ends_at: Some(token.ends_at),
            ..Self::of_key(token.pubkey, Some(token.app.clone()), None)
        }
    }

    /// Its account is yet to be found.
    pub(crate) fn of_key(
        pubkey: PublicKey,
        app: Option<Arc<str>>,
        payload: Option<Payload>,
    ) -> Self {
        Self {
            pubkey,
            account: None,
            payload,
            app,
            strength: Strength::Signature,
            basis: Basis::Key,
            verified_key: None,
            ends_at: None,
        }
    }

    /// Without a session to end, the key's record is what shows a deletion or an unlinking.
    fn expect_record(&self, record: Option<&KeyRecord>, policy: &Policy) -> Result<(), Refusal> {
        match (self.account, record.map(|key| key.account)) {
            (Some(earlier), now) if now != Some(earlier) => {
                Err(Code::Revoked.because("this key no longer belongs to its account"))
            }
            (None, Some(account)) if policy.names_accounts() => {
                // It has got an account since, which a list may name.
                let person = Person { pubkey: self.pubkey, account: Some(account) };
                policy.permit(person, self.strength, policy.place_of(self.app.as_deref())?)
            }
            (_, None) if !policy.may_register(&self.pubkey) => {
                Err(registration_closed(&self.pubkey))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    Valid,
    /// Only the database can tell.
    Unknown,
}

/// While this stays the same, no [`Validity`] changes but by a reload or by expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision {
    changes: u64,
    is_stale: bool,
}

impl Sessions {
    pub fn revision(&self) -> Revision {
        Revision { changes: self.store.mirror.revision(), is_stale: self.store.is_stale() }
    }

    /// An access token tells only its own expiry, but a session's id says when it began.
    pub(crate) fn end_of(&self, token: &Session) -> Unix {
        token.expires_at.max(token.began_at() + self.settings.session_ttl.secs())
    }

    /// Refuses a token whose key was withdrawn, as it may be forged. A key that retires in due course ends nothing.
    pub fn expect_key_kept(&self, token: &str) -> Result<(), Refusal> {
        let mirror = &self.store.mirror;
        if mirror.keyring.load().has_withdrawn_key_of(token)
            || mirror.oidc_keys.load().has_withdrawn_key_of(token)
        {
            return Err(
                Code::BadToken.because("the key that signed this access token has been withdrawn")
            );
        }
        Ok(())
    }

    /// Judges from memory alone. An app's lists are the caller's to apply.
    pub fn validity(&self, identity: &Identity, policy: &Policy) -> Result<Validity, Refusal> {
        let (mirror, now) = (&self.store.mirror, clock::checked_now()?.unix());
        self.expect_unbanned(&identity.pubkey)?;
        let has_lapsed = identity.ends_at.is_some_and(|ends_at| now >= ends_at);
        let known = match identity.basis {
            Basis::AppToken(_) if has_lapsed => return Err(token_expired()),
            _ if has_lapsed => {
                return Err(Code::TokenExpired.because("the session has expired; sign in again"));
            }
            Basis::Grant { session, .. } if mirror.is_live(&session) == Some(false) => {
                return Err(revoked());
            }
            Basis::Session(id) | Basis::Grant { id, .. } => {
                mirror.is_live(&id).map(|is_live| is_live.then_some(()).ok_or_else(revoked))
            }
            Basis::AppToken(hash) => mirror.has_app_token(&hash).then_some(Ok(())),
            Basis::Key => mirror
                .peek_key(&identity.pubkey)
                .ok()
                .map(|key| identity.expect_record(key.as_deref(), policy)),
        };
        known.map_or(Ok(Validity::Unknown), |verdict| verdict.map(|()| Validity::Valid))
    }

    /// Like [`Self::validity`], but asks the database where it must.
    pub async fn confirm(&self, identity: &Identity, policy: &Policy) -> Result<(), Refusal> {
        match (self.validity(identity, policy)?, identity.basis) {
            (Validity::Valid, _) => Ok(()),
            (Validity::Unknown, Basis::Session(id) | Basis::Grant { id, .. }) => {
                self.store.is_live(id).await?.then_some(()).ok_or_else(revoked)
            }
            (Validity::Unknown, Basis::AppToken(hash)) => self
                .store
                .read(move |tx| tx.live_token(hash))
                .await?
                .map(drop)
                .ok_or_else(unknown_token),
            (Validity::Unknown, Basis::Key) => {
                identity.expect_record(self.key(identity.pubkey).await?.as_deref(), policy)
            }
        }
    }
}
