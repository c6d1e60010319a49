//! One request of a client to the hosted signer.

use nostr::prelude::{Event, PublicKey};
use serde::{Deserialize, Serialize};
use serde_json::json;
use turnstr_protocol::Refusal;
use turnstr_protocol::nip46::{Cipher, Message, Outcome, Request};
use turnstr_protocol::relay::RelayUrl;

use super::keys::Hosted;
use crate::base::bounds::Holder;
use crate::base::clock;
use crate::state::ephemeral::Key;

/// A request, and where its answer goes.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Call {
    pub signer: PublicKey,
    pub client: PublicKey,
    pub request: Request,
    pub cipher: Cipher,
    /// Empty over HTTP.
    pub relays: Vec<RelayUrl>,
    /// The address or relay that it came from. Unpaired clients are told apart by this.
    #[serde(skip)]
    pub source: Option<Holder>,
}

impl Call {
    /// Whose shares it takes. One address could otherwise pair many keys.
    pub fn holders(&self) -> Vec<Holder> {
        let address = self.source.filter(|source| matches!(source, Holder::Address(_)));
        [Holder::Key(self.client)].into_iter().chain(address).collect()
    }

    /// Clients choose their ids, so only the whole request tells one call from another.
    pub fn key(&self, kind: &str) -> Key {
        Key::new(kind, json!([self.signer, self.client, self.request]).to_string().as_bytes())
    }

    /// A result that its cipher cannot carry becomes an error.
    pub fn seal(&self, key: &Hosted, outcome: Outcome) -> Result<Event, Refusal> {
        let seal = |outcome| {
            Message::Response(self.request.id.clone(), outcome).seal(
                &key.keys,
                &self.client,
                self.cipher,
                clock::now().unix(),
            )
        };
        seal(outcome).or_else(|_| seal(Outcome::Error("the result is too long to send".into())))
    }
}
