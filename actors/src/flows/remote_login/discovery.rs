//! Finding the signer behind a NIP-05 address.

use std::time::Duration;

use turnstr_protocol::nip46::{Bunker, SignerLink};
use turnstr_protocol::people::nip05::ROOT;
use turnstr_protocol::{Code, Refusal};

use crate::base::net::nip05_directory;
use crate::services::relay::Relays;

pub(super) async fn locate(
    link: SignerLink,
    relays: &Relays,
    timeout: Duration,
) -> Result<Bunker, Refusal> {
    let address = match link {
        SignerLink::Bunker(bunker) => return Ok(bunker),
        SignerLink::Address(address) => address,
    };
    let directory = nip05_directory(&address, &address.name, relays.reach(), timeout).await?;
    let key = directory.key(&address.name).ok_or_else(|| {
        Code::NotFound.because("that domain knows no such name; check the spelling")
    })?;
    let user = Some(key).filter(|_| address.name != ROOT);
    let mut found = Bunker::of_user(&directory, key)
        .map(|bunker| bunker.map(|bunker| Bunker { user, ..bunker }))
        .or_else(|| Bunker::of_domain(&directory, user));
    if found.is_none() && user.is_some() {
        let root = nip05_directory(&address, ROOT, relays.reach(), timeout).await;
        found = root.ok().and_then(|root| Bunker::of_domain(&root, user));
    }
    found.unwrap_or_else(|| {
        Err(Code::NotFound
            .because("that address names no remote signer; use a bunker link or the QR code"))
    })
}
