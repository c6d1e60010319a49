//! One group's settings.

use std::sync::Arc;

use super::GroupSpec;
use crate::lists::Source;
use crate::people::KeyOrAccount;
use crate::relay::{MAX_RELAYS, RelayUrl};
use crate::units::span::Span;

const REFRESH: Span = Span::of(300);

#[derive(Debug)]
pub struct Group {
    pub name: Arc<str>,
    /// Members whatever else is found.
    pub listed: Vec<KeyOrAccount>,
    pub source: Option<Source>,
    pub lookup: Lookup,
}

/// Where, and how often, a source is asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lookup {
    /// The operator's choice.
    pub relays: Vec<RelayUrl>,
    /// A stranger's.
    pub hints: Vec<RelayUrl>,
    pub refresh: Span,
}

impl Group {
    /// Calls `add_fault` with the setting and the cause of each fault.
    pub(super) fn new(name: &str, spec: &GroupSpec, mut add_fault: impl FnMut(&str, &str)) -> Self {
        let GroupSpec { keys, follows, hops, min_followers, list, mutes, nip05, relays, refresh } =
            spec;
        let named = list
            .as_deref()
            .and_then(|naddr| Source::named(naddr).map_err(|why| add_fault(".list", &why)).ok());
        let (named, hints) = named.unzip();
        let second_hop = (*hops == Some(2)).then(|| min_followers.unwrap_or(1));
        let sources = [
            follows.map(|author| Source::follows(author.0, second_hop)),
            named,
            mutes.map(|author| Source::mutes(author.0)),
            nip05.as_deref().and_then(|domain| {
                Source::domain(domain).map_err(|why| add_fault(".nip05", why)).ok()
            }),
        ];
        let count = [follows.is_some(), list.is_some(), mutes.is_some(), nip05.is_some()]
            .into_iter()
            .filter(|&is_set| is_set)
            .count();
        let faults = [
            (count > 1, "", "a group has at most one of `follows`, `list`, `mutes` and `nip05`"),
            (
                count == 0 && (!relays.is_empty() || refresh.is_some()),
                "",
                "`relays` and `refresh` need a source",
            ),
            (hops.is_some() && follows.is_none(), ".hops", "it needs `follows`"),
            (hops.is_some_and(|hops| !(1..=2).contains(&hops)), ".hops", "expected 1 or 2"),
            (*min_followers == Some(0), ".min_followers", "it must be at least 1"),
            (
                min_followers.is_some_and(|least| least > 1) && second_hop.is_none(),
                ".min_followers",
                "it needs `hops = 2`",
            ),
            (relays.len() > MAX_RELAYS, ".relays", "list at most 10"),
            (
                refresh.is_some_and(|refresh| refresh.secs() == 0),
                ".refresh",
                "it must be at least 1s",
            ),
        ];
        for (_, key, why) in faults.into_iter().filter(|(is_fault, ..)| *is_fault) {
            add_fault(key, why);
        }
        Self {
            name: name.into(),
            listed: keys.clone(),
            source: sources.into_iter().flatten().next(),
            lookup: Lookup {
                relays: relays.clone(),
                hints: hints.unwrap_or_default(),
                refresh: refresh.unwrap_or(REFRESH),
            },
        }
    }
}
