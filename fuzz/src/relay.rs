//! What the guard sends a relay reads the same again, and no message of either side panics.
#![no_main]

use turnstr_protocol::guarded::{Message, Reply};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let message = Message::parse(text);
    match &message.wish {
        Ok(_) => {
            let again = Message::parse(&message.text);
            assert!(again.wish.is_ok());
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
});
