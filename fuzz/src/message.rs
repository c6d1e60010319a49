//! No NIP-46 message pairs without the secret, or signs a login with only `sign_event`.

use nostr::prelude::PublicKey;
use turnstr_protocol::Secret;
use turnstr_protocol::nip46::handshake::{Handshake, Step};
use turnstr_protocol::nip46::permission::{Operation, Permission};
use turnstr_protocol::nip46::{Cipher, Message};

pub fn check(bytes: &[u8]) {
    let text = &*String::from_utf8_lossy(bytes);
    let Ok(message) = Message::parse(text) else { return };
    let key = PublicKey::from_byte_array([1; 32]);
    if let Message::Request(request) = &message
        && let Ok(operation) = Operation::parse(request, &key)
    {
        let any_kind = Permission::requested("sign_event").unwrap_or_default();
        let is_plain =
            operation.template().is_some_and(|event| ![22242, 24133, 27235].contains(&event.kind));
        assert_eq!(operation.permission.is_within(&any_kind, None), is_plain);
    }
    let mut handshake = Handshake::offered(Secret::random::<16>());
    assert_eq!(handshake.on_message(key, Cipher::Nip44, message), Ok(Step::Nothing));
}
