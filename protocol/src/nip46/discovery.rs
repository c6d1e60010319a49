//! The signer that a domain's `nostr.json` names.

use nostr::prelude::PublicKey;
use serde_json::Value;

use super::Bunker;
use crate::Refusal;
use crate::people::nip05::{Directory, ROOT};
use crate::relay::RelayUrl;

fn relays(directory: &Directory, entry: &str) -> Option<Result<Vec<RelayUrl>, Refusal>> {
    let listed = directory.0.get("nip46")?.get(entry)?.as_array()?;
    Some(RelayUrl::list(listed.iter().filter_map(Value::as_str)))
}

impl Bunker {
    /// The 2024 form: relays listed under the user's own key.
    pub fn of_user(directory: &Directory, user: PublicKey) -> Option<Result<Self, Refusal>> {
        let bunker = |relays| Self { signers: vec![user], user: Some(user), relays, secret: None };
        Some(relays(directory, &user.to_hex())?.map(bunker))
    }

    /// Today's form: one signer for the domain. Some answer under their own key, some under the user's.
    pub fn of_domain(
        directory: &Directory,
        user: Option<PublicKey>,
    ) -> Option<Result<Self, Refusal>> {
        let mut signers: Vec<_> = [directory.key(ROOT)?].into_iter().chain(user).collect();
        signers.dedup();
        Some(relays(directory, "relays")?.map(|relays| Self {
            signers,
            user,
            relays,
            secret: None,
        }))
    }
}
