//! Any change to a challenge is refused, and no text passes for a cookie or a refresh token.

use nostr::prelude::PublicKey;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::proof::challenge::{Challenge, Challenges, Purpose};
use turnstr_protocol::token::session::Tickets;

pub fn check(bytes: &[u8]) {
    let [keep, skip, rest @ ..] = bytes else { return };
    let (keep, skip, rest) = (*keep, *skip, String::from_utf8_lossy(rest));
    // Only an app of the settings gets a challenge.
    let (app, inserted) =
        rest.split_at(rest.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(0));
    let Ok(master) = MasterKey::from_hex(&"ab".repeat(32)) else { return };
    let (challenges, key) = (Challenges::new(&master), PublicKey::from_byte_array([1; 32]));
    let app = Some(app).filter(|app| !app.is_empty()).map(Into::into);
    let challenge = Challenge { nonce: [0; 16], ..Challenge::new(None, app, 60, 0) };
    let text = challenges.write(&challenge, Purpose::Login);
    let (before, after) = text.split_at(usize::from(keep).min(text.len()));
    let changed = [before, inserted, after.get(skip.into()..).unwrap_or_default()].concat();

    let read = challenges.read(&changed, Purpose::Login, &key, 0).ok();
    assert_eq!(read, (changed == text).then_some(challenge));
    let tickets = Tickets::new(&master);
    assert!(
        tickets.read_cookie(&changed, 0).is_err()
            && tickets.read_refresh_token(&changed, 0).is_err()
    );
}
