//! Settings that parse but cannot work. Each fault starts with the key at fault.

use turnstr_actors::{mail, signer};
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::lists::Source;
use turnstr_protocol::policy::{Group, Lookup, Policy};
use turnstr_protocol::text::is_web_url;
use turnstr_protocol::token::jwt::Algorithm;
use turnstr_protocol::web::origin::Origin;

use super::{Logo, Settings};

const MAX_THREADS: usize = 512;

/// Notes a fault unless a condition holds.
macro_rules! require {
    ($faults:ident, $holds:expr, $fault:expr $(,)?) => {
        if !$holds {
            $faults.push($fault.into());
        }
    };
}

impl Settings {
    pub(super) fn check(&self, faults: &mut Vec<String>) {
        self.check_amounts(faults);
        self.check_store(faults);
        let Self { server, tokens, admin, ui, signer, relays, .. } = self;
        require!(faults, server.listen.port() != 0, "server.listen: name a port other than 0");
        require!(
            faults,
            server.listen != server.admin_listen,
            "server.admin_listen: it needs another port than server.listen",
        );
        require!(
            faults,
            self.tls.listen.is_none_or(
                |tls| tls.port() == 0 || ![server.listen, server.admin_listen].contains(&tls)
            ),
            "tls.listen: it needs a port of its own",
        );
        let is_long = |secret: &turnstr_protocol::Secret, bytes| secret.expose().len() >= bytes;
        require!(
            faults,
            tokens.algorithm != Algorithm::HS256 || tokens.secret.is_some(),
            "tokens.secret: HS256 needs one",
        );
        require!(
            faults,
            tokens.secret.as_ref().is_none_or(|secret| is_long(secret, 32)),
            "tokens.secret: it needs at least 32 bytes",
        );
        require!(
            faults,
            admin.token.as_ref().is_none_or(|token| is_long(token, 16)),
            "admin.token: it needs at least 16 bytes",
        );
        require!(
            faults,
            ui.logo_file().is_some()
                || ui
                    .logo
                    .as_deref()
                    .is_none_or(|url| is_web_url(url) && url.starts_with("https://")),
            "ui.logo: expected a file or an https:// URL",
        );
        require!(
            faults,
            !ui.title.contains(char::is_control) && (1..=100).contains(&ui.title.len()),
            "ui.title: expected one line of up to 100 bytes",
        );
        require!(
            faults,
            relays.urls.len() < turnstr_protocol::relay::MAX_RELAYS,
            "relays.urls: at most 9 fit into a link beside the built-in relay",
        );
        require!(
            faults,
            !signer.is_enabled() || relays.builtin || !relays.urls.is_empty(),
            "relays.urls: the hosted signer needs a relay",
        );
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        };
        let domain = &self.identity.email_domain;
        require!(
            faults,
            domain.len() <= 200 && domain.split('.').all(is_label),
            "identity.email_domain: expected a domain in lower case, such as users.example.com"
        );
        let is_host = |host: &String| {
            Origin::new("http", host.trim()).is_some_and(|it| it.host().len() == host.trim().len())
        };
        require!(
            faults,
            admin.hosts.iter().all(is_host),
            "admin.hosts: expected host names such as gateway.internal, with no scheme or port"
        );
        faults.extend(mail::check(&self.mail).err());
    }

    pub(super) fn check_sources(&self, policy: &Policy) -> Vec<String> {
        let is_stranded = |group: &&Group| {
            let Lookup { relays, hints, .. } = &group.lookup;
            matches!(group.source, Some(Source::List { .. }))
                && relays.is_empty()
                && hints.is_empty()
                && self.relays.urls.is_empty()
        };
        let stranded = policy.groups().iter().filter(is_stranded);
        stranded
            .map(|group| {
                format!(
                    "groups.{}.relays: name a relay to read the list from, here or in relays.urls",
                    group.name
                )
            })
            .collect()
    }

    pub(super) fn check_for_serving(&self) -> Vec<String> {
        let faults = [
            self.check_cluster().err(),
            Logo::read(&self.ui).err(),
            signer::check(&self.signer).err(),
        ];
        faults.into_iter().flatten().collect()
    }

    fn check_amounts(&self, faults: &mut Vec<String>) {
        macro_rules! each {
            ($holds:expr, $fault:literal: $($section:ident.$key:ident)*) => {
                $(require!(faults, $holds(self.$section.$key), concat!(stringify!($section), ".", stringify!($key), ": ", $fault));)*
            };
        }
        let lasts = |span: turnstr_protocol::units::span::Span| span.secs() > 0;
        each!(lasts, "it must be at least 1s":
            server.idle_timeout server.request_timeout store.max_staleness login.challenge_ttl login.approval_timeout
            login.fresh_for tokens.orphan_grace
            login.wait nip98.window tokens.access_ttl tokens.session_ttl tokens.rotate_every relays.timeout profiles.ttl
            mail.link_ttl signer.approval_timeout compat.token_ttl proxy.connect_timeout proxy.response_timeout);
        require!(
            faults,
            self.store.timeout.millis() >= 100,
            "store.timeout: it must be at least 100ms"
        );
        let is_some = |count: usize| count > 0;
        each!(is_some, "it must be at least 1":
            server.max_connections login.max_pending login.max_pending_per_ip limits.spent_proofs limits.verify_queue
            relays.max_connections relays.max_connections_per_ip proxy.relay_max_subscriptions proxy.relay_max_connections_per_ip);
        require!(
            faults,
            (1024..=8 << 20).contains(&self.proxy.relay_max_message),
            "proxy.relay_max_message: expected 1024 to 8388608 bytes"
        );
        let is_few = |count: usize| count <= MAX_THREADS;
        each!(is_few, "it can be at most 512": server.workers server.verifiers);
        require!(
            faults,
            self.limits.verify_queue <= 65_536,
            "limits.verify_queue: it can be at most 65536"
        );
    }

    fn check_store(&self, faults: &mut Vec<String>) {
        let store = &self.store;
        require!(
            faults,
            (3..=64).contains(&store.connections),
            "store.connections: expected 3 to 64"
        );
        faults.extend(turnstr_actors::check_store_urls(store));
        if let Some(Err(why)) =
            store.master_key.as_ref().map(|key| MasterKey::from_hex(key.expose()))
        {
            faults.push(format!("store.master_key: {why}"));
        }
        let is_plain =
            store.schema.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        require!(
            faults,
            is_plain && (1..=63).contains(&store.schema.len()),
            "store.schema: expected 1 to 63 of a-z, 0-9 and _",
        );
        require!(
            faults,
            store.schema != "public",
            "store.schema: `public` is often exposed, as on Supabase; name a schema of its own"
        );
    }

    /// With only one of the shared stores, replicas would disagree on what the other keeps.
    fn check_cluster(&self) -> Result<(), String> {
        let store = &self.store;
        let parts = [
            ("database_url", &store.database_url),
            ("redis_url", &store.redis_url),
            ("master_key", &store.master_key),
        ];
        match parts.iter().find(|(_, value)| value.is_none()) {
            Some((missing, _)) if store.database_url.is_some() || store.redis_url.is_some() => {
                Err(format!(
                    "store.{missing}: replicas need all of store.database_url, store.redis_url and store.master_key"
                ))
            }
            _ => Ok(()),
        }
    }
}
