//! The commands that operate a running gateway.

use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::call::Call;
use super::keys::KeyFile;
use super::report::{Action, Paging, Report};
use super::table::named;
use crate::terminal::Consent;

#[derive(Subcommand)]
pub enum Sessions {
    /// List sessions, newest first
    #[command(after_help = "Example:\n  turnstr sessions list --of npub1…")]
    List {
        /// Only those of this account, named by its id or one of its keys
        #[arg(long, value_name = "ACCOUNT")]
        of: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// End one session, or all of an account's
    #[command(after_help = "Example:\n  turnstr sessions revoke --of npub1…")]
    Revoke {
        /// The session's id, as `sessions list` shows it
        #[arg(required_unless_present = "of", conflicts_with = "of")]
        id: Option<String>,
        /// An account's id, or one of its keys
        #[arg(long, value_name = "ACCOUNT")]
        of: Option<String>,
    },
}

impl Action for Sessions {
    fn perform(self, file: Option<&Path>) -> Result<Report> {
        let call = |method| Call::new(method, "/admin/sessions");
        Ok(match self {
            Self::List { of, paging } => Report::page(
                || call("GET").query("of", of.as_deref()),
                &paging,
                "sessions",
                "id",
                file,
            )?,
            Self::Revoke { id: Some(id), .. } => Report::saying(
                call("DELETE").segment(&id).send(file)?,
                format!("Ended the session {}.", named(&id)),
            ),
            Self::Revoke { of, .. } => {
                let answer = call("DELETE").query("of", of.as_deref()).send(file)?;
                let ended = answer.get("ended").and_then(Value::as_u64).unwrap_or(0);
                Report::saying(
                    answer,
                    format!("Ended {ended} session(s) of {}.", named(&of.unwrap_or_default())),
                )
            }
        })
    }
}

#[derive(Subcommand)]
pub enum Accounts {
    /// List accounts, newest first
    #[command(after_help = "Example:\n  turnstr accounts list")]
    List(Paging),
    /// Give an account another username. Apps will take it for a new user
    #[command(after_help = "Example:\n  turnstr accounts rename npub1… alice")]
    Rename {
        /// The account's id, or one of its keys
        account: String,
        /// 1 to 32 of a-z, 0-9 and -
        username: String,
    },
    /// Make an account for a key, which then passes closed registration
    #[command(after_help = "Example:\n  turnstr accounts add npub1…")]
    Add {
        /// The key, as an npub or in hex
        pubkey: String,
    },
    /// Show an account
    #[command(after_help = "Example:\n  turnstr accounts show npub1…")]
    Show {
        /// The account's id, or one of its keys
        account: String,
    },
    /// Delete an account, with its keys and sessions
    #[command(after_help = "Example:\n  turnstr accounts delete npub1…")]
    Delete {
        /// The account's id, or one of its keys
        account: String,
        #[command(flatten)]
        consent: Consent,
    },
    /// Take a key from its account, with the sessions and tokens that it began
    #[command(after_help = "Example:\n  turnstr accounts unlink npub1…")]
    Unlink {
        /// The key, as an npub or in hex
        pubkey: String,
    },
    /// Remove an account's recovery address, and void the links that were mailed
    #[command(after_help = "Example:\n  turnstr accounts remove-email npub1…")]
    RemoveEmail {
        /// The account's id, or one of its keys
        account: String,
    },
    /// Shut out an account with all its keys and tokens, and end what it has open
    #[command(after_help = "Example:\n  turnstr accounts ban npub1… --reason spam")]
    Ban {
        /// A key, or `account:` and an account's id
        who: String,
        /// A note for operators. The user does not see it
        #[arg(long)]
        reason: Option<String>,
        /// For a stolen key: ban it alone, and leave its owner in
        #[arg(long)]
        key_only: bool,
    },
    /// Lift a ban
    #[command(after_help = "Example:\n  turnstr accounts unban npub1…")]
    Unban {
        /// A key, or `account:` and an account's id
        who: String,
    },
    /// List bans
    #[command(after_help = "Example:\n  turnstr accounts bans")]
    Bans,
}

impl Action for Accounts {
    fn perform(self, file: Option<&Path>) -> Result<Report> {
        let accounts = |method| Call::new(method, "/admin/accounts");
        let bans = |method| Call::new(method, "/admin/bans");
        Ok(match self {
            Self::List(paging) => {
                Report::page(|| accounts("GET"), &paging, "accounts", "account", file)?
            }
            Self::Rename { account, username } => Report::saying(
                accounts("PATCH")
                    .segment(&account)
                    .body(json!({"username": username}))
                    .send(file)?,
                "Renamed this account.",
            ),
            Self::Add { pubkey } => Report::saying(
                accounts("POST").body(json!({"pubkey": pubkey})).send(file)?,
                "Made this account.",
            ),
            Self::Show { account } => Report::of(accounts("GET").segment(&account).send(file)?),
            Self::Delete { account, consent } => {
                accounts("GET").segment(&account).send(file)?;
                consent
                    .ask(format_args!("Delete the account of {}, for good?", named(&account)))?;
                let answer = accounts("DELETE").segment(&account).send(file)?;
                let more = answer.get("still_listed").map_or("", |_| {
                    " The settings or a source still name the keys above, so they can sign in again."
                });
                Report::saying(answer, format!("Deleted the account of {}.{more}", named(&account)))
            }
            Self::Unlink { pubkey } => Report::saying(
                Call::new("DELETE", "/admin/account-keys").segment(&pubkey).send(file)?,
                format!("Unlinked {} from this account.", named(&pubkey)),
            ),
            Self::RemoveEmail { account } => Report::saying(
                Call::new("DELETE", "/admin/account-emails").segment(&account).send(file)?,
                "Removed this account's recovery address.",
            ),
            Self::Ban { who, reason, key_only } => {
                let terms = json!({"reason": reason, "key_only": key_only});
                let answer = bans("PUT").segment(&who).body(terms).send(file)?;
                let more = match (answer.get("account"), key_only) {
                    (None, _) => "",
                    (_, false) => " The ban covers the whole account, with the keys above.",
                    (_, true) => {
                        " Its account keeps what is listed above. Take away what a thief has added with `turnstr accounts unlink`, `turnstr accounts remove-email` and `turnstr tokens revoke`."
                    }
                };
                Report::saying(answer, format!("Banned {}.{more}", named(&who)))
            }
            Self::Unban { who } => Report::saying(
                bans("DELETE").segment(&who).send(file)?,
                format!("Lifted the ban on {}.", named(&who)),
            ),
            Self::Bans => Report::of(bans("GET").send(file)?),
        })
    }
}

#[derive(Args, Clone, Copy)]
pub struct KeySet {
    /// The keys of OpenID Connect, in place of those that sign the gateway's own tokens
    #[arg(long)]
    oidc: bool,
}

impl KeySet {
    fn call(self, method: &'static str) -> Call {
        Call::new(method, if self.oidc { "/admin/oidc/keys" } else { "/admin/keys" })
    }
}

#[derive(Subcommand)]
pub enum Keys {
    /// List the keys, and say which one signs
    #[command(after_help = "Example:\n  turnstr keys list")]
    List(KeySet),
    /// Sign with a new key. Tokens of the old one stay good
    #[command(after_help = "Example:\n  turnstr keys rotate")]
    Rotate {
        #[command(flatten)]
        set: KeySet,
        /// With --oidc: sign with the new key at once, and not a day after it is published
        #[arg(long, requires = "oidc")]
        now: bool,
    },
    /// Remove a key that has leaked. Its tokens fail at once, and their holders must refresh
    #[command(
        after_help = "Example:\n  turnstr keys withdraw 019b4400-7d3c-7a52-9e61-3f0c2b8d5a17"
    )]
    Withdraw {
        /// The key's id, as `keys list` shows it
        id: String,
        #[command(flatten)]
        set: KeySet,
        #[command(flatten)]
        consent: Consent,
    },
}

impl Action for Keys {
    fn perform(self, file: Option<&Path>) -> Result<Report> {
        Ok(match self {
            Self::List(set) => Report::of(set.call("GET").send(file)?),
            Self::Rotate { set, now } => Report::saying(
                set.call("POST").segment("rotate").body(json!({"now": now})).send(file)?,
                if set.oidc && !now {
                    "Published a new key. It signs from this time tomorrow."
                } else {
                    "Made a new key."
                },
            ),
            Self::Withdraw { id, set, consent } => {
                consent.ask(format_args!(
                    "Withdraw the key {}, and end all its tokens?",
                    named(&id)
                ))?;
                let words = format!("Withdrew the key {}.", named(&id));
                Report::saying(set.call("DELETE").segment(&id).send(file)?, words)
            }
        })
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
    #[command(after_help = "Example:\n  turnstr signer new team.key --password-file team.password")]
    New(KeyFile),
    /// Encrypt the private key on standard input into a file
    #[command(
        after_help = "Example:\n  turnstr signer import team.key --password-file team.password < nsec.txt"
    )]
    Import(KeyFile),
    /// Print a bunker URI that pairs one client, with its QR code
    #[command(after_help = "Example:\n  turnstr signer uri --key team")]
    Uri(Which),
    /// Pair a client by its nostrconnect:// URI
    #[command(after_help = "Example:\n  turnstr signer pair 'nostrconnect://…'")]
    Pair {
        /// The client's URI, in quotes
        uri: String,
        #[command(flatten)]
        which: Which,
    },
    /// List paired clients
    #[command(after_help = "Example:\n  turnstr signer list --key team")]
    List(Which),
    /// End a client's pairing
    #[command(after_help = "Example:\n  turnstr signer revoke npub1…")]
    Revoke {
        /// The client's pubkey
        client: String,
        #[command(flatten)]
        which: Which,
    },
}

impl Action for Signer {
    fn perform(self, file: Option<&Path>) -> Result<Report> {
        let pairings = |method| Call::new(method, "/admin/pairings");
        Ok(match self {
            Self::New(target) => Report::saying(
                target.write(&nostr::prelude::Keys::generate())?,
                "Wrote a new key, encrypted.",
            ),
            Self::Import(target) => Report::saying(target.import()?, "Wrote the key, encrypted."),
            Self::Uri(which) => Report::of(
                Call::new("GET", "/nip46/bunker-uri")
                    .query("key", which.key.as_deref())
                    .send(file)?,
            ),
            Self::Pair { uri, which } => Report::saying(
                pairings("POST").body(json!({"uri": uri, "key": which.key})).send(file)?,
                "Paired this client.",
            ),
            Self::List(which) => {
                Report::of(pairings("GET").query("key", which.key.as_deref()).send(file)?)
            }
            Self::Revoke { client, which } => {
                let answer = pairings("DELETE")
                    .segment(&client)
                    .query("key", which.key.as_deref())
                    .send(file)?;
                Report::saying(answer, format!("Ended the pairing of {}.", named(&client)))
            }
        })
    }
}
