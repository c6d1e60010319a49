//! What the hosted signer says about itself, and what its operator can do with it.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use turnstr_protocol::nip46::permission::{FREE_METHODS, KEY_METHODS, Permission};
use turnstr_protocol::nip46::{self, Cipher, ClientLink, Message, Outcome, Request};
use turnstr_protocol::people::nip05::ROOT;
use turnstr_protocol::policy::Pubkey;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::{Code, Refusal, Secret, Unix};

use super::Signer;
use super::keys::Hosted;
use super::pairing::{granted, new_pairing};
use crate::base::bounds::Holder;
use crate::base::clock;
use crate::base::settings::DAY;
use crate::state::store::Pairing;

/// How long a bunker URI stays good if nobody uses it.
const SECRET_TTL: u64 = DAY;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "SignerInfo")]
pub struct Info {
    pubkey: Pubkey,
    relays: Vec<RelayUrl>,
    supported_methods: Vec<&'static str>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Pairing")]
pub struct PairingView {
    pub key: String,
    pub client: Pubkey,
    name: Option<String>,
    /// What the client asked for. Null narrows nothing.
    permissions: Option<Vec<Permission>>,
    /// What owners have allowed for good.
    granted: Vec<Permission>,
    paired_at: Unix,
    /// Null once the client must connect again.
    active_at: Option<Unix>,
}

impl PairingView {
    fn new(key: &Hosted, pairing: Pairing) -> Self {
        Self {
            key: key.name.clone(),
            client: Pubkey(pairing.client),
            permissions: Permission::requested(&pairing.requested),
            granted: granted(&pairing),
            name: pairing.name,
            paired_at: pairing.paired_at,
            active_at: Some(pairing.active_ms.unix()).filter(|&at| at > 0),
        }
    }
}

impl Signer {
    /// The key called `name`, or the only one in the settings.
    fn key(&self, name: Option<&str>) -> Result<Arc<Hosted>, Refusal> {
        let configured: Vec<_> = self.bunker.settings.keys.keys().map(String::as_str).collect();
        match (name, configured.as_slice()) {
            (Some(name), _) | (None, &[name]) => self.bunker.keys.load().named(name),
            (None, []) => self.bunker.keys.load().named(ROOT),
            (None, _) => {
                Err(Code::Malformed.because("there are several hosted keys; name one with `key`"))
            }
        }
    }

    fn pairable_key(&self, name: Option<&str>) -> Result<Arc<Hosted>, Refusal> {
        Some(self.key(name)?).filter(|key| key.name != ROOT).ok_or_else(|| {
            Code::Malformed
                .because("the signer's own key pairs with nobody; name another with `key`")
        })
    }

    pub fn info(&self, name: Option<&str>) -> Result<Info, Refusal> {
        let key = self.key(name)?;
        let is_enabled = |method: &&str| {
            !key.owners.is_empty() || key.permissions.iter().any(|held| held.method() == *method)
        };
        let methods = FREE_METHODS.into_iter().chain(KEY_METHODS.into_iter().filter(is_enabled));
        let supported_methods = methods
            .chain(self.bunker.settings.create_account.then_some("create_account"))
            .collect();
        Ok(Info {
            pubkey: Pubkey(key.pubkey()),
            relays: self.bunker.relays.offered(),
            supported_methods,
        })
    }

    /// The `nostr.json` for one name, with both forms of NIP-46 discovery. Names are never listed.
    pub fn directory(&self, name: Option<&str>) -> Value {
        let Ok(key) = self.bunker.keys.load().named(name.unwrap_or(ROOT)) else {
            return json!({"names": {}});
        };
        let (pubkey, relays) = (key.pubkey().to_hex(), self.bunker.relays.offered());
        json!({"names": {&key.name: pubkey}, "nip46": {&pubkey: relays, "relays": relays}})
    }

    /// Returns the key's name, and a URI whose secret pairs one client.
    pub async fn bunker_uri(&self, name: Option<&str>) -> Result<(String, String), Refusal> {
        let (key, secret) = (self.pairable_key(name)?, Secret::random::<16>());
        let (signer, uri) = (
            key.pubkey(),
            nip46::Bunker::uri(&key.pubkey(), &self.bunker.relays.offered(), &secret),
        );
        self.bunker
            .store
            .write(move |tx| {
                tx.add_pairing_secret(signer, secret.expose(), clock::now().unix() + SECRET_TTL)
            })
            .await?;
        Ok((key.name.clone(), uri))
    }

    /// Pairs the client that made this `nostrconnect://` URI, and tells it so on its own relays.
    pub async fn pair(&self, name: Option<&str>, uri: &str) -> Result<PairingView, Refusal> {
        let (key, link) = (self.pairable_key(name)?, ClientLink::parse(uri)?);
        let relays = self.bunker.relays.dialable(link.relays)?;
        let pairing = Pairing {
            relays: relays.iter().map(RelayUrl::as_str).collect::<Vec<_>>().join(" "),
            ..new_pairing(key.pubkey(), link.client, Some(&link.perms), link.name)
        };
        let view = PairingView::new(&key, pairing.clone());
        self.bunker.store.write(move |tx| tx.save_pairing(&pairing)).await?;
        self.reload_keys().await?;
        let greeting = Request::new("connect", &[&key.pubkey().to_hex()]);
        let (message, cipher) = match link.secret {
            Some(secret) => (
                Message::Response(greeting.id, Outcome::Result(secret.expose().into())),
                Cipher::Nip44,
            ),
            None => (Message::Request(greeting), Cipher::Nip04),
        };
        self.run(Holder::at(None), async move |bunker| {
            message
                .seal(&key.keys, &link.client, cipher, clock::now().unix())
                .map(|event| bunker.relays.publish(&relays, event))
        })
        .await?;
        Ok(view)
    }

    pub async fn pairings(&self, name: Option<&str>) -> Result<Vec<PairingView>, Refusal> {
        let (only, keys) =
            (name.map(|name| self.key(Some(name))).transpose()?, self.bunker.keys.load_full());
        let pairings = self.bunker.store.read(|tx| tx.pairings()).await?.into_iter();
        let pairings = pairings
            .filter(|pairing| only.as_ref().is_none_or(|key| key.pubkey() == pairing.signer));
        Ok(pairings
            .filter_map(|pairing| {
                Some(PairingView::new(&*keys.with_pubkey(&pairing.signer).ok()?, pairing))
            })
            .collect())
    }

    /// Ends a client's pairing with one key, or with all.
    pub async fn revoke(&self, name: Option<&str>, client: PublicKey) -> Result<(), Refusal> {
        let signer = name.map(|name| self.key(Some(name)).map(|key| key.pubkey())).transpose()?;
        self.bunker
            .store
            .write(move |tx| {
                let signers: Vec<_> = tx
                    .signers_of(client)?
                    .into_iter()
                    .filter(|found| signer.is_none_or(|named| named == *found))
                    .collect();
                if signers.is_empty() {
                    return Err(Code::NotFound.because("that client has no pairing").into());
                }
                for signer in signers {
                    tx.delete_pairing(signer, client)?;
                }
                Ok(())
            })
            .await
    }
}
