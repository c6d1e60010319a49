//! One app's lists and rules.

use super::Client;
use crate::people::Named;
use crate::web::headers::reads_as;
use crate::web::user_headers::Field;
use std::sync::Arc;

use foldhash::HashSet;
use serde_json::{Map, Value};

use super::{Member, Replay};
use crate::units::rate::Rate;
use crate::web::origin::Origin;
use crate::web::path::{self, Case, Prefix};
use crate::{Code, Refusal};

/// What a rule's `methods` call the opening of a socket.
pub const WEBSOCKET: &str = "WEBSOCKET";

/// Whether a request asks for one answer, or for a two-way socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exchange {
    Plain,
    Socket,
}

#[derive(Debug)]
pub struct App {
    pub name: Arc<str>,
    pub title: String,
    /// Shown to those who are refused.
    pub contact: Option<String>,
    pub origins: Vec<Origin>,
    pub upstream: Option<Origin>,
    pub per_pubkey: Rate,
    pub replay: Replay,
    pub require_payload: bool,
    pub audience: String,
    pub claims: Map<String, Value>,
    /// The names, in lower case, of the headers in which it is told its user.
    pub headers: Vec<(String, Field)>,
    pub app_tokens: bool,
    pub oidc: Option<Client>,
    /// Under isolation, the other apps whose pages may use this one's cookie and logins.
    pub(super) trusted_apps: HashSet<String>,
    pub(super) allow: List,
    pub(super) deny: List,
    pub(super) rules: Vec<Rule>,
}

#[derive(Debug, Default)]
pub(super) struct List {
    pub anyone: bool,
    pub named: HashSet<Named>,
    pub groups: HashSet<Arc<str>>,
}

impl List {
    /// The entry that covers `member`, if any does.
    fn entry_for<'a>(&self, member: &'a Member) -> Option<Entry<'a>> {
        match () {
            () if self.anyone => Some(Entry::Anyone),
            () if self.named.contains(&Named::Key(member.person.pubkey)) => Some(Entry::Key),
            () if member
                .person
                .account
                .is_some_and(|id| self.named.contains(&Named::Account(id))) =>
            {
                Some(Entry::Account)
            }
            () => member
                .groups
                .iter()
                .find(|group| self.groups.contains(*group))
                .map(|group| Entry::Group(group)),
        }
    }

    /// A group of this list whose members are not known yet.
    fn unknown_group<'a>(&self, member: &Member<'a>) -> Option<&'a Arc<str>> {
        member.unknown.iter().find(|group| self.groups.contains(*group))
    }

    fn has(&self, member: &Member) -> bool {
        self.entry_for(member).is_some()
    }

    fn explain(&self, member: &Member) -> String {
        match self.entry_for(member) {
            Some(Entry::Anyone) => r#"has "*", which covers any key"#.into(),
            Some(Entry::Key) => "lists this key".into(),
            Some(Entry::Account) => "lists this key's account".into(),
            Some(Entry::Group(group)) => format!("lists group:{group}, which this key is in"),
            None => "lists neither this key nor a group that it is in".into(),
        }
    }
}

enum Entry<'a> {
    Anyone,
    Key,
    Account,
    Group(&'a str),
}

#[derive(Debug)]
pub(super) struct Rule {
    pub path: Prefix,
    /// `None` is all of them. [`WEBSOCKET`] is never among them.
    pub methods: Option<Vec<String>>,
    pub names_sockets: bool,
    /// `None` makes the path public.
    pub allow: Option<List>,
}

impl Rule {
    pub(super) fn takes(&self, method: &str) -> bool {
        self.methods
            .as_ref()
            .is_none_or(|methods| methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
    }
}

/// What a request must satisfy: for each reading of it, the first rule that matches, or else the
/// app's own `allow`.
#[derive(Debug)]
pub struct Access<'a> {
    pub app: &'a App,
    rules: Vec<usize>,
    by_default: bool,
}

/// A decision, with its reasons in words.
#[derive(Debug, serde::Serialize)]
pub struct Verdict {
    pub allowed: bool,
    /// What the settings alone cannot tell. With any, `allowed` is only a guess.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub doubts: Vec<String>,
    pub reasons: Vec<String>,
}

impl App {
    /// Whether the app could take a client's header `name` for one that it is told its user in.
    pub fn trusts_header(&self, name: &str) -> bool {
        self.headers.iter().any(|(mapped, _)| reads_as(name, mapped))
    }

    /// Where a person would open it.
    pub fn url(&self) -> Option<String> {
        self.origins
            .first()
            .map(|origin| format!("{origin}/"))
            .or_else(|| self.oidc.as_ref()?.site())
    }

    pub fn is_told(&self, is_kind: fn(Field) -> bool) -> bool {
        self.headers.iter().any(|(_, field)| is_kind(*field))
    }

    /// Every list that lets someone in.
    pub(super) fn allow_lists(&self) -> impl Iterator<Item = &List> {
        self.rules.iter().filter_map(|rule| rule.allow.as_ref()).chain([&self.allow])
    }

    /// Whether a group that has not loaded yet could let `member` in.
    pub fn awaits_group(&self, member: &Member) -> bool {
        !self.deny.has(member)
            && self.allow_lists().any(|list| list.unknown_group(member).is_some())
    }

    pub fn denies_group(&self, group: &str) -> bool {
        self.deny.groups.contains(group)
    }

    pub fn allows_group(&self, group: &str) -> bool {
        self.allow_lists().any(|list| list.groups.contains(group))
    }

    /// Nobody passes a `deny` that cannot be told.
    fn expect_deny_known(&self, member: &Member) -> Result<(), Refusal> {
        let Some(group) = self.deny.unknown_group(member) else { return Ok(()) };
        Err(Code::Unavailable.because(format!(
            "the group `{group}`, which this app denies, has not loaded yet; try again shortly"
        )))
    }

    /// A key may sign in if any part of the app is open to it.
    pub fn permit_anywhere(&self, member: &Member) -> Result<(), Refusal> {
        // A rule for sockets alone only narrows.
        let opening = self
            .rules
            .iter()
            .filter(|rule| rule.methods.as_ref().is_none_or(|methods| !methods.is_empty()));
        let mut lists = opening.filter_map(|rule| rule.allow.as_ref()).chain([&self.allow]);
        if !self.deny.has(member) && lists.any(|list| list.has(member)) {
            return self.expect_deny_known(member);
        }
        Err(Code::Forbidden.because(format!(
            "this key is not allowed into {}; ask its operator for access",
            self.title
        )))
    }

    pub fn access(
        &self,
        method: &str,
        target: &str,
        exchange: Exchange,
    ) -> Result<Access<'_>, Refusal> {
        let mut access = Access { app: self, rules: Vec::new(), by_default: self.rules.is_empty() };
        if access.by_default {
            return Ok(access);
        }
        for reading in path::readings(target)? {
            for (path, case) in
                [(&reading, Case::Exact), (&path::fold_case(&reading), Case::Folded)]
            {
                let covering = || {
                    self.rules.iter().enumerate().filter(|(_, rule)| rule.path.covers(path, case))
                };
                let first = |method| covering().find(|(_, rule)| rule.takes(method));
                let matched = first(method);
                access.require(matched.map(|(index, _)| index));
                // Apps answer HEAD with their GET handler, so it is a GET too unless a rule names it.
                if method.eq_ignore_ascii_case("HEAD")
                    && matched.is_none_or(|(_, rule)| rule.methods.is_none())
                {
                    access.require(first("GET").map(|(index, _)| index));
                }
                // Some apps take a handshake by any method.
                if exchange == Exchange::Socket {
                    access.require(first("GET").map(|(index, _)| index));
                }
                // An app may answer a handshake as a plain read, so a rule for sockets only narrows.
                if exchange == Exchange::Socket
                    && let Some((index, rule)) =
                        covering().find(|(_, rule)| rule.names_sockets || rule.methods.is_none())
                    && rule.names_sockets
                {
                    access.require(Some(index));
                }
            }
        }
        Ok(access)
    }
}

impl Access<'_> {
    fn require(&mut self, rule: Option<usize>) {
        match rule {
            Some(index) if !self.rules.contains(&index) => self.rules.push(index),
            Some(_) => {}
            None => self.by_default = true,
        }
    }

    /// Each deciding rule's number (`None` for the app's default) and list (`None` if public).
    fn deciders(&self) -> impl Iterator<Item = (Option<usize>, Option<&List>)> {
        let rules = self
            .rules
            .iter()
            .filter_map(|&index| Some((Some(index), self.app.rules.get(index)?.allow.as_ref())));
        rules.chain(self.by_default.then_some((None, Some(&self.app.allow))))
    }

    pub fn is_public(&self) -> bool {
        self.deciders().all(|(_, list)| list.is_none())
    }

    pub fn permit(&self, member: &Member) -> Result<(), Refusal> {
        if !self.app.deny.has(member)
            && self.deciders().filter_map(|(_, list)| list).all(|list| list.has(member))
        {
            return self.app.expect_deny_known(member);
        }
        Err(Code::Forbidden.because(format!(
            "this key is not allowed into this part of {}; ask its operator for access",
            self.app.title
        )))
    }

    /// What the settings alone cannot tell of `member`, and could turn the decision.
    fn doubts(&self, member: &Member) -> Vec<String> {
        let doubt = |list: &List| {
            let has_accounts = list.named.iter().any(|named| matches!(named, Named::Account(_)));
            let of_source = list.unknown_group(member).map(|group| {
                format!("group:{group} has a source, which only the running gateway reads")
            });
            of_source.or_else(|| {
                has_accounts.then(|| {
                    "a list names accounts, whose keys only the running gateway knows".into()
                })
            })
        };
        let unmet: Vec<_> = self
            .deciders()
            .filter_map(|(_, list)| list)
            .filter(|list| !list.has(member))
            .map(doubt)
            .collect();
        if self.app.deny.has(member) || unmet.contains(&None) {
            return Vec::new();
        }
        unmet.into_iter().chain([doubt(&self.app.deny)]).flatten().collect()
    }

    /// Whether a group's stored members could turn the decision for `member`.
    pub fn rests_on_groups(&self, member: &Member) -> bool {
        let mut unmet = self
            .deciders()
            .filter_map(|(_, list)| list)
            .filter(|list| !list.has(member))
            .peekable();
        let could_deny = unmet.peek().is_none().then_some(&self.app.deny);
        !self.app.deny.has(member) && unmet.chain(could_deny).all(|list| !list.groups.is_empty())
    }

    /// The decision for `member`, or for a request with no credential.
    pub fn explain(&self, member: Option<&Member>) -> Verdict {
        let app = format!("apps.{}", self.app.name);
        if let Some(member) = member.filter(|&member| self.app.deny.has(member)) {
            return Verdict {
                allowed: false,
                doubts: Vec::new(),
                reasons: vec![format!(
                    "{app}.deny {}, and deny wins",
                    self.app.deny.explain(member)
                )],
            };
        }
        let mut reasons = Vec::new();
        if self.deciders().count() > 1 {
            reasons
                .push("an app could read this request in several ways, and each must pass".into());
        }
        reasons.extend(self.deciders().map(|(rule, list)| {
            let place = match rule {
                Some(index) => {
                    format!("{app}.rules[{index}] is the first rule that matches, and it")
                }
                None => format!("no rule matches, so {app}.allow decides, and it"),
            };
            match (list, member) {
                (None, _) => format!("{place} is public"),
                (Some(_), None) => format!("{place} needs a key"),
                (Some(list), Some(member)) => format!("{place} {}", list.explain(member)),
            }
        }));
        Verdict {
            allowed: member.map_or(self.is_public(), |member| self.permit(member).is_ok()),
            doubts: member.map(|member| self.doubts(member)).unwrap_or_default(),
            reasons,
        }
    }
}
