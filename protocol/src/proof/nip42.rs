//! NIP-42: a signed event that proves a key for one connection to a relay.

use nostr::prelude::Event;

use super::event::{CLIENT_AUTH, expect_fresh, expect_kind, single_tag};
use crate::text::quote;
use crate::web::origin::{Origin, RequestUrl};
use crate::{Code, Refusal, Unix};

/// How far from now the event may be dated, as NIP-42 suggests.
pub const WINDOW: u64 = 600;

/// Checks all of an answer but its signature, and returns which of the `challenges` it answers.
pub fn check<'c>(
    event: &Event,
    relay: &Origin,
    challenges: impl IntoIterator<Item = &'c str>,
    now: Unix,
) -> Result<&'c str, Refusal> {
    expect_kind(event, CLIENT_AUTH)?;
    expect_fresh(event, WINDOW, now)?;
    let named = single_tag(event, "relay")?.unwrap_or_default();
    if RequestUrl::parse(named.trim()).is_none_or(|url| url.origin != *relay) {
        return Err(Code::UrlMismatch.because(format!(
            "the event's `relay` tag is `{}`, but this relay is {}",
            quote(named),
            relay.as_str().replacen("http", "ws", 1)
        )));
    }
    let answered = single_tag(event, "challenge")?;
    challenges.into_iter().find(|&challenge| Some(challenge) == answered).ok_or_else(|| {
        Code::BadChallenge.because("the event's `challenge` tag is not this connection's challenge")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proof::event::Template;

    const NOW: Unix = 1_800_000_000;

    fn verdict(kind: u16, created_at: Unix, tags: &[[&str; 2]]) -> Result<&'static str, Code> {
        let event =
            Template::new(kind, created_at, tags, "").sign(&crate::testing::keys(1)).unwrap();
        let relay = Origin::new("https", "relay.example").unwrap();
        check(&event, &relay, ["ours", "theirs"], NOW).map_err(|refusal| refusal.code)
    }

    #[test]
    fn the_relay_tag_is_compared_by_host_and_port() {
        let with = |relay| verdict(CLIENT_AUTH, NOW, &[["relay", relay], ["challenge", "theirs"]]);
        for same in ["wss://relay.example", "wss://Relay.Example/", "WSS://relay.example:443/inbox"]
        {
            assert_eq!(with(same), Ok("theirs"), "{same}");
        }
        for other in [
            "",
            "ws://relay.example",
            "wss://relay.example:444",
            "wss://relay.example@evil.example",
        ] {
            assert_eq!(with(other), Err(Code::UrlMismatch), "{other}");
        }
    }

    #[test]
    fn kind_time_and_challenge_must_fit() {
        let (relay, challenge) = (["relay", "wss://relay.example"], ["challenge", "ours"]);
        assert_eq!(verdict(CLIENT_AUTH, NOW - WINDOW, &[relay, challenge]), Ok("ours"));
        assert_eq!(
            verdict(CLIENT_AUTH, NOW - WINDOW - 1, &[relay, challenge]),
            Err(Code::StaleEvent)
        );
        assert_eq!(verdict(1, NOW, &[relay, challenge]), Err(Code::WrongKind));
        assert_eq!(verdict(CLIENT_AUTH, NOW, &[challenge]), Err(Code::UrlMismatch));
        assert_eq!(verdict(CLIENT_AUTH, NOW, &[relay]), Err(Code::BadChallenge));
        assert_eq!(
            verdict(CLIENT_AUTH, NOW, &[relay, ["challenge", "old"]]),
            Err(Code::BadChallenge)
        );
    }
}
