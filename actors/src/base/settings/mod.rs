//! The settings. Each has one home: a line in its section, with its type, its default and its check. Those of
//! apps and groups are in `protocol/src/policy/spec.rs`.

mod exposure;
mod login;
mod nostr;
mod output;
mod policy;
mod section;
mod server;
mod store;
mod tls;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;

use turnstr_protocol::policy::{AppSpec, GroupSpec};
use turnstr_protocol::web::origin::Origin;

pub use self::login::{Compat, Identity, Login, Nip98, Tokens};
pub use self::nostr::{HostedKey, Profiles, Relays, Signer};
pub use self::output::{Audit, Log, LogFormat, LogLevel, Logo, Mail, Ui};
use self::section::{Paths, Section};
pub use self::server::{Admin, Limits, Proxy, Server, reachable, threads};
pub use self::store::Store;
pub use self::tls::{Acme, CertificateFiles, Tls};

pub const MINUTE: u64 = 60;
pub(crate) const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;

macro_rules! settings {
    ($($name:ident: $section:ty,)*) => {
        #[derive(Clone, Debug, Default, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            $(pub $name: $section,)*
            pub groups: BTreeMap<String, GroupSpec>,
            pub apps: BTreeMap<String, AppSpec>,
        }

        impl Settings {
            /// Values that parse but cannot work. Each fault starts with its key.
            pub fn faults(&self) -> Vec<String> {
                let mut faults = Vec::new();
                $(for (key, why) in self.$name.faults(self) {
                    faults.push(format!("{}.{key}: {why}", stringify!($name)));
                })*
                faults
            }

            /// The sections in which `new` differs in ways that a reload does not take up.
            pub fn needing_restart(&self, new: &Self) -> Vec<&'static str> {
                [$(self.$name.needs_restart(&new.$name).then_some(stringify!($name))),*].into_iter().flatten().collect()
            }

            pub fn start_paths_from(&mut self, folder: &Path) {
                $(self.$name.start_from(folder);)*
            }
        }
    };
}

settings! {
    server: Server,
    tls: Tls,
    store: Store,
    admin: Admin,
    log: Log,
    audit: Audit,
    identity: Identity,
    login: Login,
    nip98: Nip98,
    tokens: Tokens,
    limits: Limits,
    relays: Relays,
    profiles: Profiles,
    mail: Mail,
    signer: Signer,
    compat: Compat,
    proxy: Proxy,
    ui: Ui,
}

/// The settings that a gateway was started with.
pub struct Config {
    pub settings: Settings,
    /// `server.public_url`, or what follows from `server.listen`.
    pub public_url: Origin,
}

impl Deref for Config {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.settings
    }
}
