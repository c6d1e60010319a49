//! Who may talk to a hosted key.

use std::time::Duration;

use nostr::prelude::PublicKey;
use turnstr_protocol::nip46::permission::Permission;
use turnstr_protocol::nip46::{ClientLink, Outcome};
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::{Code, Refusal};

use super::Bunker;
use super::call::Call;
use super::keys::Hosted;
use crate::base::clock;
use crate::state::store::Pairing;

/// A client's activity is written down at most this often.
const MAX_TOUCH_GAP: Duration = Duration::from_secs(10);

pub(super) fn relays_of(pairing: &Pairing) -> impl Iterator<Item = RelayUrl> {
    pairing.relays.split(' ').flat_map(RelayUrl::parse)
}

/// What owners have allowed this client for good.
pub(super) fn granted(pairing: &Pairing) -> Vec<Permission> {
    Permission::requested(&pairing.granted).unwrap_or_default()
}

pub(super) fn new_pairing(
    signer: PublicKey,
    client: PublicKey,
    perms: Option<&str>,
    name: Option<String>,
) -> Pairing {
    // A list of unknown names narrows to nothing, which `ping` says: an empty list would not narrow.
    let requested = Permission::requested(perms.unwrap_or_default()).map(|list| {
        list.iter()
            .map(ToString::to_string)
            .chain(list.is_empty().then(|| "ping".into()))
            .collect::<Vec<_>>()
            .join(",")
    });
    let (granted, relays) = Default::default();
    Pairing {
        signer,
        client,
        name,
        requested: requested.unwrap_or_default(),
        granted,
        relays,
        paired_at: clock::now().unix(),
        active_ms: clock::now(),
    }
}

impl Call {
    /// The pairing that a `connect` asks for. Its first parameter is ignored, as clients differ on it.
    pub fn pairing(&self) -> Pairing {
        new_pairing(
            self.signer,
            self.client,
            self.request.optional(2),
            self.request.optional(3).and_then(ClientLink::name_in),
        )
    }
}

impl Bunker {
    pub async fn connect(
        &self,
        key: &Hosted,
        call: &Call,
        known: Option<Pairing>,
    ) -> Result<Outcome, Refusal> {
        let (signer, client, secret) =
            (call.signer, call.client, call.request.optional(1).map(str::to_owned));
        if secret.is_none() && known.is_none() && !key.owners.is_empty() {
            return self.ask_owner(call, None).await;
        }
        let is_fixed = key
            .connect_secret
            .as_ref()
            .zip(secret.as_ref())
            .is_some_and(|(fixed, offered)| fixed.matches(offered));
        let pairing = call.pairing();
        self.store
            .write(move |tx| {
                let is_fresh = secret
                    .map(|secret| tx.take_pairing_secret(signer, &secret, clock::now().unix()))
                    .transpose()?
                    == Some(true);
                match tx.pairing(signer, client)? {
                    // Coming back changes nothing but the idle time, so it cannot widen what was asked.
                    Some(_) if !is_fresh => tx.touch_pairing(signer, client, clock::now()),
                    _ if is_fresh || is_fixed => tx.save_pairing(&pairing),
                    _ => Err(Code::WrongSecret
                        .because(
                            "the secret is missing, wrong or used already; ask for a new bunker \
                             URI",
                        )
                        .into()),
                }
            })
            .await?;
        Ok(Outcome::Result("ack".into()))
    }

    pub async fn expect_connected(
        &self,
        key: &Hosted,
        pairing: Option<Pairing>,
    ) -> Result<Pairing, Refusal> {
        let pairing = pairing.ok_or_else(|| {
            Code::Forbidden.because("this client is not paired; call `connect` first")
        })?;
        let (now, timeout) =
            (clock::now(), key.session_timeout.map_or(Duration::MAX, |span| span.0));
        let idle = now.since(pairing.active_ms);
        if idle > timeout {
            return Err(
                Code::Forbidden.because("this client has been idle too long; call `connect` again")
            );
        }
        if idle > (timeout / 20).min(MAX_TOUCH_GAP) {
            let Pairing { signer, client, .. } = pairing;
            self.store.write(move |tx| tx.touch_pairing(signer, client, now)).await?;
        }
        Ok(pairing)
    }
}
