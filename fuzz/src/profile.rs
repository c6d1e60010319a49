//! Whatever a profile says, its fields are short, its picture is no script, and none can break a header.

use serde_json::json;
use turnstr_protocol::people::nip05::Address;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::web::user_headers::header_text;

pub fn check(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let in_each_field = json!({"name": text, "about": text, "picture": text, "nip05": text});
    for content in [&*text, &in_each_field.to_string()] {
        let Profile { name, about, picture, nip05 } = Profile::parse(content);
        assert!(
            [&name, &about, &picture, &nip05]
                .into_iter()
                .flatten()
                .all(|it| it.chars().count() <= 1000)
        );
        let is_web = |url: url::Url| matches!(url.scheme(), "http" | "https");
        assert!(picture.is_none_or(|picture| url::Url::parse(&picture).is_ok_and(is_web)));
        assert!(name.iter().chain(&nip05).all(|it| !header_text(it).contains(char::is_control)));
        if let Some(Ok(address)) = nip05.as_deref().map(Address::parse) {
            assert_eq!(address.url("a").path(), "/.well-known/nostr.json");
        }
    }
}
