//! The commands that operate a running gateway.

use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::admin_client::Call;
use super::keys::KeyFile;
use super::table;
use crate::qr;
use crate::terminal::print;

pub trait Action: Subcommand {
    fn perform(self, file: Option<&Path>) -> Result<Value>;
}

#[derive(Args)]
pub struct Reporting<A: Action> {
    #[command(subcommand)]
    action: A,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

impl<A: Action> Reporting<A> {
    pub fn run(self, file: Option<&Path>) -> Result<()> {
        let answer = self.action.perform(file)?;
        match answer.get("bunkerUri").and_then(Value::as_str) {
            _ if self.json => print(format_args!("{answer:#}")),
            Some(uri) => print(format_args!("{}\n{uri}", qr::text(uri).unwrap_or_default())),
            None => print(table::render(&answer)),
        }
        Ok(())
    }
}

#[derive(Subcommand)]
pub enum Sessions {
    /// List sessions, newest first
    List {
        /// Only those of this account, named by its id or one of its keys
        #[arg(long, value_name = "ACCOUNT")]
        of: Option<String>,
        /// Go on after this session
        #[arg(long, value_name = "ID")]
        after: Option<String>,
        #[arg(long, default_value_t = 100)]
        limit: u64,
    },
    /// End one session, or all of an account's
    Revoke {
        #[arg(required_unless_present = "of", conflicts_with = "of")]
        id: Option<String>,
        /// An account's id, or one of its keys
        #[arg(long, value_name = "ACCOUNT")]
        of: Option<String>,
    },
}

impl Action for Sessions {
    fn perform(self, file: Option<&Path>) -> Result<Value> {
        let call = |method| Call::new(method, "/admin/sessions");
        match self {
            Self::List { of, after, limit } => call("GET")
                .query("of", of.as_deref())
                .query("after", after.as_deref())
                .query("limit", Some(&limit.to_string())),
            Self::Revoke { id: Some(id), .. } => call("DELETE").segment(&id),
            Self::Revoke { of, .. } => call("DELETE").query("of", of.as_deref()),
        }
        .send(file)
    }
}

#[derive(Subcommand)]
pub enum Accounts {
    /// Make an account for a key, which then passes closed registration
    Add { pubkey: String },
    /// Show an account, named by its id or one of its keys
    Show { account: String },
    /// Delete an account, with its keys and sessions
    Delete { account: String },
    /// Refuse a key from its next request on
    Ban {
        pubkey: String,
        #[arg(long)]
        reason: Option<String>,
    },
    /// Lift a ban
    Unban { pubkey: String },
    /// List bans
    Bans,
}

impl Action for Accounts {
    fn perform(self, file: Option<&Path>) -> Result<Value> {
        let (accounts, bans) = (
            |method| Call::new(method, "/admin/accounts"),
            |method| Call::new(method, "/admin/bans"),
        );
        match self {
            Self::Add { pubkey } => accounts("POST").body(json!({"pubkey": pubkey})),
            Self::Show { account } => accounts("GET").segment(&account),
            Self::Delete { account } => accounts("DELETE").segment(&account),
            Self::Ban { pubkey, reason } => {
                bans("PUT").segment(&pubkey).body(json!({"reason": reason}))
            }
            Self::Unban { pubkey } => bans("DELETE").segment(&pubkey),
            Self::Bans => bans("GET"),
        }
        .send(file)
    }
}

#[derive(Subcommand)]
pub enum Keys {
    /// List the keys, and say which one signs
    List,
    /// Sign with a new key. Tokens of the old one stay good
    Rotate,
    /// Remove a key that has leaked. Its tokens fail at once, and their holders must refresh
    Withdraw { id: String },
}

impl Action for Keys {
    fn perform(self, file: Option<&Path>) -> Result<Value> {
        match self {
            Self::List => Call::new("GET", "/admin/keys"),
            Self::Rotate => Call::new("POST", "/admin/keys/rotate"),
            Self::Withdraw { id } => Call::new("DELETE", "/admin/keys").segment(&id),
        }
        .send(file)
    }
}

#[derive(Args)]
pub struct Which {
    /// The name of the hosted key, if there are several
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
}

#[derive(Subcommand)]
pub enum Signer {
    /// Make a key, in an encrypted file
    New(KeyFile),
    /// Encrypt the private key on standard input into a file
    Import(KeyFile),
    /// Print a bunker URI that pairs one client, with its QR code
    Uri(Which),
    /// Pair a client by its nostrconnect:// URI
    Pair {
        uri: String,
        #[command(flatten)]
        which: Which,
    },
    /// List paired clients
    List(Which),
    /// End a client's pairing
    Revoke {
        /// The client's pubkey
        client: String,
        #[command(flatten)]
        which: Which,
    },
}

impl Action for Signer {
    fn perform(self, file: Option<&Path>) -> Result<Value> {
        let pairings = |method| Call::new(method, "/admin/pairings");
        match self {
            Self::New(target) => return target.write(&nostr::prelude::Keys::generate()),
            Self::Import(target) => return target.import(),
            Self::Uri(which) => {
                Call::new("GET", "/nip46/bunker-uri").query("key", which.key.as_deref())
            }
            Self::Pair { uri, which } => {
                pairings("POST").body(json!({"uri": uri, "key": which.key}))
            }
            Self::List(which) => pairings("GET").query("key", which.key.as_deref()),
            Self::Revoke { client, which } => {
                pairings("DELETE").segment(&client).query("key", which.key.as_deref())
            }
        }
        .send(file)
    }
}
