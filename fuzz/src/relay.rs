//! What the guard sends a relay reads the same again, and no message of either side panics.

use turnstr_protocol::guarded::{Message, Reply};

pub fn check(bytes: &[u8]) {
    let text = &*String::from_utf8_lossy(bytes);
    let message = Message::parse(text);
    match &message.intent {
        Ok(_) => {
            let again = Message::parse(&message.text);
            assert!(again.intent.is_ok());
            assert_eq!((again.verb, again.id), (message.verb, message.id));
        }
        Err(refusal) => assert!(Reply::parse(&message.refusal(refusal)).is_some()),
    }
    if let Some(Reply::Event(_, outline)) = Reply::parse(text)
        && outline.is_for(|_| false)
        && let Ok(parts) = serde_json::from_str::<serde_json::Value>(text)
    {
        assert!(![4, 1059].iter().any(|kind| parts[2]["kind"] == *kind));
    }
}
