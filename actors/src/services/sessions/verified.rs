//! The access tokens whose signature is known to hold.

use std::hash::Hasher;

use nostr::prelude::PublicKey;
use quick_cache::sync::Cache;
use siphasher::sip128::{Hasher128, SipHasher24};
use smol_str::SmolStr;
use turnstr_protocol::Unix;
use turnstr_protocol::token::session::{Session, Strength};
use uuid::Uuid;

use crate::base::bounds::TOKENS;

/// A token's MAC under a key that never leaves this process, so nobody can make a second token for it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Tag([u8; 16]);

pub(super) struct Verified {
    mac: SipHasher24,
    /// The app's name stands inline, which spares each check a cache miss and a shared counter.
    sessions: Cache<Tag, (Bare, Option<SmolStr>)>,
}

#[derive(Clone, Copy)]
struct Bare {
    id: Uuid,
    account: Uuid,
    pubkey: PublicKey,
    /// 32 bits last until 2106, and there can be a million of these.
    expires_at: u32,
    strength: Strength,
}

impl Verified {
    pub fn new() -> Self {
        Self { mac: SipHasher24::new_with_key(&rand::random()), sessions: Cache::new(TOKENS.get()) }
    }

    pub fn tag(&self, token: &str) -> Tag {
        let mut mac = self.mac;
        mac.write(token.as_bytes());
        Tag(mac.finish128().as_bytes())
    }

    pub fn get(&self, tag: Tag) -> Option<Session> {
        let (Bare { id, account, pubkey, expires_at, strength }, app) = self.sessions.get(&tag)?;
        let (app, expires_at) = (app.as_deref().map(Into::into), expires_at.into());
        Some(Session { id, account, pubkey, app, expires_at, strength })
    }

    pub fn insert(&self, tag: Tag, session: &Session, expires_at: Unix) {
        let Session { id, account, pubkey, ref app, strength, .. } = *session;
        let expires_at = expires_at.try_into().unwrap_or(u32::MAX);
        let bare = Bare { id, account, pubkey, expires_at, strength };
        self.sessions.insert(tag, (bare, app.as_deref().map(Into::into)));
    }

    pub fn len(&self) -> usize {
        self.sessions.len()
    }

    pub fn sweep(&self, now: Unix) {
        self.sessions.retain(|_, (session, _)| now < session.expires_at.into());
    }
}
