//! A signer app on the gateway's built-in relay, which approves everything.

use nostr::prelude::Keys;
use turnstr_protocol::nip46::{ClientLink, Outcome};
use turnstr_protocol::proof::event::Template;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::web::origin::Origin;

use super::client::{BROKEN, Failure, UNREADABLE};
use crate::signer_client::{Fault, SignerClient};

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Broken => BROKEN,
            Fault::Unreadable => UNREADABLE,
            Fault::TurnedAway(code) => Self(code.into()),
            Fault::Refused(reason) if reason.starts_with("rate-limited") => {
                Self("RATE_LIMITED".into())
            }
            Fault::Refused(_) => Self("RELAY_REFUSED".into()),
        }
    }
}

fn unreadable<E>(_: E) -> Failure {
    UNREADABLE
}

pub(super) async fn connect(gateway: &Origin) -> Result<SignerClient, Failure> {
    Ok(SignerClient::connect(&RelayUrl::builtin(gateway).map_err(unreadable)?).await?)
}

/// Pairs with the login behind `uri`, and answers it as `user` until it has its signature.
pub(super) async fn scan(signer: &mut SignerClient, uri: &str, user: &Keys) -> Result<(), Failure> {
    let ClientLink { client, secret, .. } = ClientLink::parse(uri).map_err(unreadable)?;
    let request =
        signer.pair(&client, secret.ok_or(UNREADABLE)?.expose(), &user.public_key()).await?;
    let template: Template =
        serde_json::from_str(request.optional(0).unwrap_or_default()).map_err(unreadable)?;
    let event = template.sign(user).map_err(unreadable)?.as_json();
    Ok(signer.answer(&client, request.id, Outcome::Result(event)).await?)
}
