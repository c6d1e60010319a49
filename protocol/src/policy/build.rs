//! Turns settings into a [`Policy`], refusing those that are ambiguous or surely a slip.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use nostr::prelude::PublicKey;

use super::app::{List, Rule, WEBSOCKET};
use super::spec::{RuleSpec, Who};
use super::{App, AppSpec, Policy, Pubkey, Stance};
use crate::token::jwt::RESERVED_CLAIMS;
use crate::web::origin::Origin;

type Groups = BTreeMap<String, Vec<Pubkey>>;

impl Policy {
    /// Errors start with the key of the setting at fault.
    pub fn new(
        own: Vec<Origin>,
        groups: &Groups,
        apps: &BTreeMap<String, AppSpec>,
        stance: Stance,
    ) -> Result<Self, String> {
        let mut memberships = HashMap::<_, Vec<Arc<str>>>::default();
        for (name, members) in groups {
            check_name(name).map_err(|why| format!("groups.{name}: {why}"))?;
            let name = Arc::<str>::from(name.as_str());
            for member in members.iter().map(|member| member.0).collect::<HashSet<_>>() {
                memberships.entry(member).or_default().push(name.clone());
            }
        }
        let (mut by_name, mut by_origin) = (HashMap::default(), HashMap::<_, Arc<App>>::default());
        for (name, spec) in apps {
            check_name(name).map_err(|why| format!("apps.{name}: {why}"))?;
            if let Some(other) = spec.trusted_apps.iter().find(|other| !apps.contains_key(*other)) {
                return Err(format!(
                    "apps.{name}.trusted_apps: there is no app `{other}` in [apps]"
                ));
            }
            let app = Arc::new(
                build_app(name, spec, groups, &own).map_err(|why| format!("apps.{name}.{why}"))?,
            );
            for origin in &app.origins {
                if let Some(other) = by_origin
                    .insert(origin.clone(), app.clone())
                    .filter(|other| other.name != app.name)
                {
                    return Err(format!(
                        "apps.{name}.origins: {origin} already belongs to apps.{}",
                        other.name
                    ));
                }
            }
            by_name.insert(app.name.clone(), app);
        }
        let has_upstreams = by_name.values().any(|app| app.upstream.is_some());
        let invited = (!stance.is_registration_open).then(|| invited(&by_name, groups));
        Ok(Self {
            own,
            by_name,
            by_origin,
            groups: memberships,
            invited,
            has_upstreams,
            isolates_apps: stance.isolates_apps,
        })
    }
}

/// Every key in an allow list or a group, bar groups that serve only to deny.
fn invited(apps: &HashMap<Arc<str>, Arc<App>>, groups: &Groups) -> HashSet<PublicKey> {
    let allow_lists = || {
        apps.values().flat_map(|app| {
            app.rules.iter().filter_map(|rule| rule.allow.as_ref()).chain([&app.allow])
        })
    };
    let allowing: HashSet<&str> =
        allow_lists().flat_map(|list| &list.groups).map(AsRef::as_ref).collect();
    let denying: HashSet<&str> =
        apps.values().flat_map(|app| &app.deny.groups).map(AsRef::as_ref).collect();
    let inviting = groups
        .iter()
        .filter(|(name, _)| allowing.contains(name.as_str()) || !denying.contains(name.as_str()));
    let members = inviting.flat_map(|(_, members)| members).map(|member| member.0);
    members.chain(allow_lists().flat_map(|list| &list.keys).copied()).collect()
}

/// Names go into cookies, headers and metric labels as they are.
fn check_name(name: &str) -> Result<(), &'static str> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if plain && (1..=64).contains(&name.len()) {
        Ok(())
    } else {
        Err("a name is 1 to 64 letters, digits, - or _")
    }
}

fn build_app(name: &str, spec: &AppSpec, groups: &Groups, own: &[Origin]) -> Result<App, String> {
    if spec.origins.is_empty() {
        return Err("origins: list at least one".into());
    }
    if let Some(origin) = spec.origins.iter().find(|origin| own.contains(origin)) {
        return Err(format!(
            "origins: {origin} is the gateway's own; an app needs another host or port"
        ));
    }
    if let Some(claim) = RESERVED_CLAIMS.iter().find(|claim| spec.claims.contains_key(**claim)) {
        return Err(format!(
            "claims.{claim}: the gateway sets this claim (for `aud`, use `audience`)"
        ));
    }
    if own.iter().any(|origin| spec.audience.as_deref() == Some(origin.as_str())) {
        return Err("audience: that is the gateway's own audience".into());
    }
    let rule =
        |(index, rule)| build_rule(rule, groups).map_err(|why| format!("rules[{index}]{why}"));
    Ok(App {
        name: name.into(),
        title: spec.title.clone().unwrap_or_else(|| name.into()),
        origins: spec.origins.clone(),
        upstream: spec.upstream.clone(),
        per_pubkey: spec.per_pubkey,
        replay: spec.replay,
        require_payload: spec.require_payload,
        audience: spec.audience.clone().unwrap_or_else(|| name.into()),
        claims: spec.claims.clone(),
        trusted_apps: spec.trusted_apps.iter().cloned().collect(),
        allow: build_list(&spec.allow, groups).map_err(|why| format!("allow: {why}"))?,
        deny: build_list(&spec.deny, groups).map_err(|why| format!("deny: {why}"))?,
        rules: spec.rules.iter().enumerate().map(rule).collect::<Result<_, _>>()?,
    })
}

fn build_rule(spec: &RuleSpec, groups: &Groups) -> Result<Rule, String> {
    if spec.public == spec.allow.is_some() {
        return Err(": a rule has either `public = true` or its own `allow`".into());
    }
    let mut methods = spec
        .methods
        .as_ref()
        .map(|methods| methods.iter().map(|method| method.trim().to_owned()).collect::<Vec<_>>());
    let is_method = |method: &String| {
        !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-')
    };
    if methods.as_ref().is_some_and(|methods| methods.is_empty() || !methods.iter().all(is_method))
    {
        return Err(
            r#".methods: list methods such as ["GET", "HEAD"], or leave it out for all"#.into()
        );
    }
    let is_socket = |method: &mut String| method.eq_ignore_ascii_case(WEBSOCKET);
    let names_sockets =
        methods.as_mut().is_some_and(|all| all.extract_if(.., is_socket).count() > 0);
    let allow = spec.allow.as_ref().map(|allow| build_list(allow, groups)).transpose();
    Ok(Rule {
        path: spec.path.clone(),
        methods,
        names_sockets,
        allow: allow.map_err(|why| format!(".allow: {why}"))?,
    })
}

fn build_list(entries: &[Who], groups: &Groups) -> Result<List, String> {
    let mut list = List::default();
    for entry in entries {
        match entry {
            Who::Anyone => list.anyone = true,
            Who::Key(key) => _ = list.keys.insert(*key),
            Who::Group(name) if groups.contains_key(name) => {
                _ = list.groups.insert(name.as_str().into())
            }
            Who::Group(name) => return Err(format!("there is no group `{name}` in [groups]")),
        }
    }
    Ok(list)
}
