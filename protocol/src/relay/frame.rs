//! The frames that the built-in relay takes.

use nostr::filter::MatchEventOptions;
use nostr::prelude::{Event, Filter, PublicKey};
use serde_json::value::RawValue;

use crate::proof::event::{NOSTR_CONNECT, single_tag};
use crate::text::json;
use crate::{Code, Refusal};

/// Room for the largest request to a hosted key, padded, encrypted and in base64.
pub const MAX_FRAME: usize = 1536 * 1024;
/// Nothing else is larger than this. A message counts against budgets once for each of these.
pub const SMALL_FRAME: usize = 128 * 1024;
pub const MAX_SUBSCRIPTIONS: usize = 20;
pub const MAX_FILTERS: usize = 10;
pub const MAX_FILTER_KEYS: usize = 500;
pub const MAX_SUBSCRIPTION_ID: usize = 64;

/// The key that a NIP-46 event is addressed to. It has only one.
pub fn recipient(event: &Event) -> Option<PublicKey> {
    PublicKey::from_hex(single_tag(event, "p").ok()??).ok()
}

/// A client's message in NIP-01.
#[derive(Debug)]
pub enum Frame {
    Event(Box<Event>),
    Subscribe(String, Result<Interest, &'static str>),
    Close(String),
}

impl Frame {
    pub fn parse(text: &[u8]) -> Result<Self, Refusal> {
        if text.len() > SMALL_FRAME
            && !text
                .trim_ascii_start()
                .strip_prefix(b"[")
                .is_some_and(|rest| rest.trim_ascii_start().starts_with(br#""EVENT""#))
        {
            return Err(Code::TooLarge
                .because(format!("only an EVENT may have more than {SMALL_FRAME} bytes")));
        }
        let parts: Vec<Box<RawValue>> = json("the message", text)?;
        let id =
            |part: &RawValue| match json::<String>("the subscription id", part.get().as_bytes())? {
                id if (1..=MAX_SUBSCRIPTION_ID).contains(&id.len()) => Ok(id),
                _ => Err(Code::Malformed.because("a subscription id has 1 to 64 characters")),
            };
        match parts.split_first().map(|(verb, rest)| (verb.get(), rest)) {
            Some((r#""EVENT""#, [event])) => {
                json("the event", event.get().as_bytes()).map(Self::Event)
            }
            Some((r#""REQ""#, [name, filters @ ..])) => {
                Ok(Self::Subscribe(id(name)?, Interest::parse(filters)))
            }
            Some((r#""CLOSE""#, [name])) => id(name).map(Self::Close),
            _ => Err(Code::Malformed.because("this relay takes EVENT, REQ and CLOSE")),
        }
    }
}

/// The part of a subscription that can match here: filters for NIP-46 events to or from named keys.
#[derive(Debug)]
pub struct Interest {
    filters: Vec<Filter>,
    /// A matching event is to or from one of these.
    pub keys: Vec<PublicKey>,
}

impl Interest {
    fn parse(parts: &[Box<RawValue>]) -> Result<Self, &'static str> {
        if parts.len() > MAX_FILTERS {
            return Err("invalid: more than 10 filters");
        }
        let mut interest = Self { filters: Vec::new(), keys: Vec::new() };
        let mut values = 0;
        for part in parts {
            let filter: Filter =
                serde_json::from_str(part.get()).map_err(|_| "invalid: a filter does not parse")?;
            if filter.kinds.as_ref().is_some_and(|kinds| !kinds.contains(&NOSTR_CONNECT.into())) {
                continue;
            }
            let to = filter
                .generic_tags
                .iter()
                .filter(|(tag, _)| tag.as_char() == 'p')
                .flat_map(|(_, keys)| keys);
            let mut keys: Vec<_> = to.filter_map(|key| PublicKey::from_hex(key).ok()).collect();
            if keys.is_empty() {
                keys.extend(filter.authors.iter().flatten());
            }
            if keys.is_empty() {
                return Err("restricted: name the keys to listen for, in #p or authors");
            }
            values += part.get().len().div_ceil(70);
            interest.keys.extend(keys);
            interest.filters.push(filter);
        }
        if interest.keys.len().max(values) > MAX_FILTER_KEYS {
            return Err("invalid: the filters name more than 500 keys");
        }
        Ok(interest)
    }

    /// `since` is left out: nothing is stored, so all it could do is lose events to a fast clock.
    pub fn matches(&self, event: &Event) -> bool {
        self.filters
            .iter()
            .any(|filter| filter.match_event(event, MatchEventOptions::new().since(false)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{keys, seeded, signed};

    fn parse(text: &str) -> Result<Frame, Code> {
        Frame::parse(text.as_bytes()).map_err(|refusal| refusal.code)
    }

    #[test]
    fn only_an_event_may_be_large() {
        let padded = |text: &str, bytes: usize| text.to_owned() + &" ".repeat(bytes - text.len());
        let close = |bytes| parse(&padded(r#"["CLOSE","s"]"#, bytes)).err();
        assert_eq!([131_072, 131_073].map(close), [None, Some(Code::TooLarge)]);

        let to = keys(2).public_key();
        let event = signed(NOSTR_CONNECT, &[["p", &to.to_hex()]], "").as_json();
        let frame = parse(&padded(&format!(r#"["EVENT",{event}]"#), 131_073));
        assert!(matches!(frame, Ok(Frame::Event(event)) if recipient(&event) == Some(to)));
    }

    #[test]
    fn a_subscription_has_a_short_id_and_few_filters_and_keys() {
        let is_named = |bytes| parse(&format!(r#"["CLOSE","{}"]"#, "s".repeat(bytes))).is_ok();
        assert_eq!([0, 64, 65].map(is_named), [false, true, false]);

        let is_taken = |filters: &[serde_json::Value]| {
            let raw = filters.iter().map(|filter| serde_json::value::to_raw_value(filter).unwrap());
            Interest::parse(&raw.collect::<Vec<_>>()).is_ok()
        };
        let naming = |count: usize| serde_json::json!({"#p": (0..count).map(|key| format!("{key:064x}")).collect::<Vec<_>>()});
        assert_eq!([10, 11].map(|count| is_taken(&vec![naming(1); count])), [true, false]);
        assert_eq!([500, 501].map(|count| is_taken(&[naming(count)])), [true, false]);
        let mut wordy = naming(1);
        wordy["search"] = "a".repeat(35_000).into();
        assert!(!is_taken(&[wordy]));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_subscription_matches_only_keys_that_it_names(wanted in 2u8..5, sent in 2u8..5, kind in 24132u16..24135) {
            let [wanted_hex, sent_hex] = [wanted, sent].map(|seed| keys(seed).public_key().to_hex());
            let frame = format!(r##"["REQ","s",{{"kinds":[{kind}],"#p":["{wanted_hex}"],"since":4000000000}}]"##);
            let Frame::Subscribe(_, Ok(interest)) = Frame::parse(frame.as_bytes())? else { panic!("{frame}") };
            let event = signed(NOSTR_CONNECT, &[["p", &sent_hex]], "");
            prop_assert_eq!(interest.matches(&event), wanted == sent && kind == NOSTR_CONNECT);
        }

        #[test]
        fn no_frame_subscribes_to_everything(rest in r#"(,("s"|\{\}|\{"kinds":\[(24133)?\]\}|\{"authors":\[\]\}|null|7)){0,4}"#) {
            if let Ok(Frame::Subscribe(_, Ok(interest))) = Frame::parse(format!(r#"["REQ"{rest}]"#).as_bytes()) {
                prop_assert!(!interest.matches(&signed(NOSTR_CONNECT, &[], "")));
            }
        }
    }
}
