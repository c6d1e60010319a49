//! The hosted keys: those in the settings, those made by `create_account`, and the signer's own.

use std::sync::Arc;

use foldhash::HashMap;
use nostr::prelude::{Keys, PublicKey, SecretKey};
use turnstr_protocol::keys::master::{MasterKey, SealingKey};
use turnstr_protocol::keys::private_key;
use turnstr_protocol::nip46::permission::Permission;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::people::nip05::{ROOT, is_name};
use turnstr_protocol::units::span::Span;
use turnstr_protocol::{Code, Refusal, Secret};

use crate::base::settings::{self, HostedKey};
use crate::state::store::{CreatedKey, SECRETS, SIGNER_IDENTITY, Store};

pub(super) struct Hosted {
    pub name: String,
    /// Wiped when dropped.
    pub keys: Keys,
    pub permissions: Vec<Permission>,
    pub owners: Vec<KeyOrAccount>,
    /// If so, the database says whose it is by now.
    pub is_created: bool,
    pub session_timeout: Option<Span>,
    pub connect_secret: Option<Secret>,
}

impl Hosted {
    fn new(name: &str, keys: Keys, settings: &HostedKey) -> Self {
        Self {
            name: name.into(),
            keys,
            permissions: settings.permissions.clone(),
            owners: settings.owners.clone(),
            is_created: false,
            session_timeout: settings.session_timeout.0,
            connect_secret: settings.connect_secret.clone(),
        }
    }

    pub fn pubkey(&self) -> PublicKey {
        self.keys.public_key()
    }
}

#[derive(Clone, Default)]
pub(super) struct HostedKeys {
    by_name: HashMap<String, Arc<Hosted>>,
    by_pubkey: HashMap<PublicKey, Arc<Hosted>>,
}

/// The signer's own key. It comes from the first master key, and is stored when that is replaced.
pub(super) async fn identity(store: &Store, master: &MasterKey) -> Result<Keys, Refusal> {
    let Some(sealed) = store.read(|tx| tx.secret(SIGNER_IDENTITY)).await? else {
        return master.nostr_keys(SIGNER_IDENTITY);
    };
    let secret = master
        .vault(SECRETS)?
        .open(&sealed, SIGNER_IDENTITY.as_bytes())
        .and_then(|bytes| SecretKey::from_slice(&bytes).ok());
    secret
        .map(Keys::new)
        .ok_or_else(|| Code::Unavailable.because("the hosted signer's own key cannot be opened"))
}

/// Opens every key, to find what would stop a start.
pub fn check(settings: &settings::Signer) -> Result<(), String> {
    HostedKeys::open(settings).map(drop)
}

impl HostedKeys {
    fn open(settings: &settings::Signer) -> Result<Self, String> {
        let mut configured = Self::default();
        for (name, key) in &settings.keys {
            let fault = |why: &str| format!("signer.keys.{name}: {why}");
            if !is_name(name) || name == ROOT {
                return Err(fault(
                    "a key's name is its NIP-05 name: 1 to 64 of a-z, 0-9, -, _ and ., but not _ alone",
                ));
            }
            let secret = key
                .secret
                .as_ref()
                .ok_or_else(|| fault("set `secret_file`; `turnstr signer new` makes one"))?;
            if !configured.insert(Hosted::new(
                name,
                private_key::parse(secret, key.password.as_ref()).map_err(fault)?,
                key,
            )) {
                return Err(fault("this key is hosted under another name already"));
            }
        }
        Ok(configured)
    }

    /// The signer's own key has no permissions, owners or secret, so nobody can pair with it.
    pub fn configured(settings: &settings::Signer, own: Keys) -> Result<Self, String> {
        let mut configured = Self::open(settings)?;
        configured.insert(Hosted::new(ROOT, own, &HostedKey::default()));
        Ok(configured)
    }

    /// A name in the settings wins over a created one.
    pub fn with_created(
        &self,
        created: Vec<CreatedKey>,
        vault: &SealingKey,
        settings: &settings::Signer,
    ) -> Self {
        let mut configured = self.clone();
        for CreatedKey { name, sealed, owner } in
            created.into_iter().filter(|key| !self.by_name.contains_key(&key.name))
        {
            let Some(Ok(secret)) =
                vault.open(&sealed, name.as_bytes()).map(|bytes| SecretKey::from_slice(&bytes))
            else {
                tracing::error!(name, "a hosted key cannot be opened, so it signs nothing");
                continue;
            };
            let hosted = Hosted::new(&name, Keys::new(secret), &HostedKey::default());
            configured.insert(Hosted {
                permissions: settings.account_permissions.clone(),
                owners: vec![KeyOrAccount::Key(owner)],
                is_created: true,
                ..hosted
            });
        }
        configured
    }

    fn insert(&mut self, key: Hosted) -> bool {
        let key = Arc::new(key);
        self.by_name.insert(key.name.clone(), key.clone());
        self.by_pubkey.insert(key.pubkey(), key).is_none()
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Hosted>> {
        self.by_name.values()
    }

    pub fn named(&self, name: &str) -> Result<Arc<Hosted>, Refusal> {
        self.by_name
            .get(&name.trim().to_ascii_lowercase())
            .cloned()
            .ok_or_else(|| Code::NotFound.because("no hosted key has that name"))
    }

    pub fn with_pubkey(&self, pubkey: &PublicKey) -> Result<Arc<Hosted>, Refusal> {
        self.by_pubkey.get(pubkey).cloned().ok_or_else(|| {
            Code::NotFound.because("the event's `p` tag names no key that is hosted here")
        })
    }
}
