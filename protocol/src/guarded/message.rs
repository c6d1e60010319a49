//! A client's message. It is written anew for the relay, which so cannot read it in any other way.

use nostr::prelude::Event;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::publication::Fields;
use super::{FilterScope, Publication, Text};
use crate::proof::event::SignedEvent;
use crate::relay::MAX_SUBSCRIPTION_ID;
use crate::text::quote;
use crate::{Code, Refusal};

pub(super) const MAX_FILTERS: usize = 100;

/// Begins the id of each subscription that the gateway opens for a page. No client may use such an id.
pub(super) const PAGE_ID: &str = "turnstr-page-";

pub fn is_page_id(id: &str) -> bool {
    id.starts_with(PAGE_ID)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Event,
    Auth,
    Req,
    Count,
    Close,
    NegOpen,
    NegMsg,
    NegClose,
    Unknown,
}

impl Verb {
    pub const ALL: [Self; 9] = [
        Self::Event,
        Self::Auth,
        Self::Req,
        Self::Count,
        Self::Close,
        Self::NegOpen,
        Self::NegMsg,
        Self::NegClose,
        Self::Unknown,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Event => "EVENT",
            Self::Auth => "AUTH",
            Self::Req => "REQ",
            Self::Count => "COUNT",
            Self::Close => "CLOSE",
            Self::NegOpen => "NEG-OPEN",
            Self::NegMsg => "NEG-MSG",
            Self::NegClose => "NEG-CLOSE",
            Self::Unknown => "unknown",
        }
    }
}

/// Negentropy's ids are apart from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subscription {
    Events,
    Sync,
}

impl Subscription {
    /// The message that ends one at the relay.
    pub fn closing(self, id: &str) -> String {
        json!([if self == Self::Events { "CLOSE" } else { "NEG-CLOSE" }, id]).to_string()
    }

    /// The message that tells a client of its end.
    pub fn refusal(self, id: &str, refusal: &Refusal) -> String {
        json!([if self == Self::Events { "CLOSED" } else { "NEG-ERR" }, id, reason(refusal)])
            .to_string()
    }
}

/// What a message asks for.
#[derive(Debug)]
pub enum Intent {
    Publish(Publication),
    Authenticate(Box<Event>),
    /// Events, which are sifted as they come.
    Subscribe(Vec<FilterScope>),
    /// A number or a list of ids, which cannot be sifted.
    CountOrSync(Vec<FilterScope>),
    /// The next step of a sync.
    Continue,
    Close,
}

#[derive(Debug)]
pub struct Message {
    pub verb: Verb,
    /// Of its event or subscription. Empty if that cannot be read.
    pub id: String,
    pub intent: Result<Intent, Refusal>,
    /// What the relay is sent.
    pub text: String,
}

fn read<'a, T: Deserialize<'a>>(what: &str, text: &'a str) -> Result<T, Refusal> {
    serde_json::from_str(text).map_err(|error| {
        Code::Malformed.because(format!("{what} is not valid: {}", quote(&error.to_string())))
    })
}

/// Some relays match a field's name in any letter case, or by Unicode folding.
fn filter(part: &RawValue) -> Result<Map<String, Value>, Refusal> {
    let mut filter: Map<String, Value> = read("a filter", part.get())?;
    filter.retain(|_, value| !value.is_null());
    let is_plain = |name: &&String| {
        name.starts_with(['#', '&'])
            || name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
    };
    match filter.keys().find(|name| !is_plain(name)) {
        Some(name) => Err(Code::Malformed
            .because(format!("a filter has the field `{}`; write it in lower case", quote(name)))),
        None => Ok(filter),
    }
}

impl Message {
    pub fn parse(text: &str) -> Self {
        let mut message = Self {
            verb: Verb::Unknown,
            id: String::new(),
            intent: Ok(Intent::Close),
            text: String::new(),
        };
        message.intent = message.read(text);
        message
    }

    fn read(&mut self, text: &str) -> Result<Intent, Refusal> {
        let parts: Vec<&RawValue> = read("the message", text)?;
        let (verb, rest) =
            parts.split_first().ok_or_else(|| Code::Malformed.because("the message is empty"))?;
        let verb: Text = read("the message's verb", verb.get())?;
        self.verb =
            Verb::ALL.into_iter().find(|known| known.name() == verb.0).unwrap_or(Verb::Unknown);
        match (self.verb, rest) {
            (Verb::Unknown, _) => {
                Err(Code::Malformed
                    .because(format!("this relay does not take `{}`", quote(&verb.0))))
            }
            (Verb::Event | Verb::Auth, [event, more @ ..]) => {
                let intent = if more.is_empty() {
                    self.read_event(event.get())
                } else {
                    Err(self.misshapen())
                };
                intent.inspect_err(|_| self.find_event_id(event.get()))
            }
            (_, [id, rest @ ..]) => self.read_query(id.get(), rest),
            (_, []) => Err(self.misshapen()),
        }
    }

    fn read_event(&mut self, text: &str) -> Result<Intent, Refusal> {
        let fields: Fields = read("the event", text)?;
        self.id = fields.id();
        self.write(&(self.verb.name(), &fields), text.len());
        if self.verb == Verb::Event {
            return fields.publication().map(Intent::Publish);
        }
        if text.len() > 16 * 1024 {
            return Err(Code::TooLarge.because("an AUTH event has at most 16 KiB"));
        }
        read("the event", text).map(|SignedEvent(event)| Intent::Authenticate(event.into()))
    }

    /// A client waits for an `OK` with this id, whatever else is wrong.
    fn find_event_id(&mut self, text: &str) {
        let fields: std::collections::BTreeMap<String, &RawValue> =
            read("", text).unwrap_or_default();
        let id = fields.get("id").and_then(|id| read::<String>("", id.get()).ok());
        self.id = id.filter(|id| id.len() == 64).unwrap_or_default();
    }

    fn read_query(&mut self, id: &str, rest: &[&RawValue]) -> Result<Intent, Refusal> {
        let id: String = read("the subscription id", id)?;
        // A relay that is written in C could end an id at a NUL, and take two for one.
        let is_fit = (1..=MAX_SUBSCRIPTION_ID).contains(&id.chars().count())
            && !id.contains(char::is_control)
            && !is_page_id(&id);
        self.id = if id.len() <= 1024 { id } else { String::new() };
        if !is_fit {
            return Err(
                Code::Malformed.because("a subscription id has 1 to 64 printable characters")
            );
        }
        let (filters, data) = match (self.verb, rest) {
            (Verb::Req | Verb::Count, [_, ..]) if rest.len() <= MAX_FILTERS => (rest, None),
            (Verb::NegOpen, [filter, data]) => (std::slice::from_ref(filter), Some(data)),
            (Verb::NegMsg, [data]) => (&[][..], Some(data)),
            (Verb::Close | Verb::NegClose, []) => (rest, None),
            _ => return Err(self.misshapen()),
        };
        let filters = filters.iter().map(|part| filter(part)).collect::<Result<Vec<_>, _>>()?;
        let data =
            data.map(|data| read::<String>("the negentropy message", data.get())).transpose()?;
        let interests = filters.iter().map(FilterScope::of).collect();
        let mut parts = vec![json!(self.verb.name()), json!(self.id)];
        parts.extend(filters.into_iter().map(Value::Object).chain(data.map(Value::String)));
        self.write(&parts, 128);
        Ok(match self.verb {
            Verb::Req => Intent::Subscribe(interests),
            Verb::Count | Verb::NegOpen => Intent::CountOrSync(interests),
            Verb::NegMsg => Intent::Continue,
            _ => Intent::Close,
        })
    }

    fn write(&mut self, parts: &impl Serialize, about: usize) {
        let mut text = Vec::with_capacity(about + 16);
        // Strings and numbers always serialise, and a Vec always takes them.
        let _ = serde_json::to_writer(&mut text, parts);
        self.text = String::from_utf8(text).unwrap_or_default();
    }

    fn misshapen(&self) -> Refusal {
        let parts = match self.verb {
            Verb::Event | Verb::Auth => "one event",
            Verb::Req | Verb::Count => "an id, and 1 to 100 filters",
            Verb::NegOpen => "an id, a filter and a message",
            Verb::NegMsg => "an id and a message",
            Verb::Close | Verb::NegClose | Verb::Unknown => "an id",
        };
        Code::Malformed.because(format!("{} takes {parts}", self.verb.name()))
    }

    /// The kind of subscription that its id belongs to.
    pub fn subscription(&self) -> Option<Subscription> {
        match self.verb {
            _ if self.id.is_empty() => None,
            Verb::Req | Verb::Count | Verb::Close => Some(Subscription::Events),
            Verb::NegOpen | Verb::NegMsg | Verb::NegClose => Some(Subscription::Sync),
            Verb::Event | Verb::Auth | Verb::Unknown => None,
        }
    }

    /// The answer that refuses it, in the form that its verb has for that.
    pub fn refusal(&self, refusal: &Refusal) -> String {
        match self.subscription() {
            Some(subscription) => subscription.refusal(&self.id, refusal),
            None if self.id.is_empty() => json!(["NOTICE", reason(refusal)]).to_string(),
            None => json!(["OK", self.id, false, reason(refusal)]).to_string(),
        }
    }
}

/// With the prefix that clients act on.
fn reason(refusal: &Refusal) -> String {
    let prefix = match refusal.code {
        Code::Unauthenticated => "auth-required",
        Code::Forbidden | Code::UnknownApp | Code::Revoked => "restricted",
        Code::RateLimited | Code::Overloaded => "rate-limited",
        _ if refusal.status >= 500 => "error",
        _ => "invalid",
    };
    format!("{prefix}: {refusal}")
}
