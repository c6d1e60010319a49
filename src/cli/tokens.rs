//! `turnstr tokens`: a user's own app tokens with a key or a signer, and everybody's without.

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use turnstr_protocol::units::span::Span;

use super::call::Call;
use super::report::{Action, Paging, Report, span};
use super::table::named;
use super::user_client::User;

#[derive(Subcommand)]
pub enum Tokens {
    /// Make a token for one app, and print it this once
    #[command(
        after_help = "Example:\n  turnstr tokens create --app git --name laptop --key-file me.key"
    )]
    Create {
        /// The app's name. It must have `app_tokens`
        #[arg(long)]
        app: String,
        /// What the token is for
        #[arg(long)]
        name: String,
        /// How long it lasts, such as 90d. The default is until it is revoked
        #[arg(long, value_name = "TIME", value_parser = span)]
        expires_in: Option<Span>,
        #[command(flatten)]
        user: User,
    },
    /// List your tokens or, without a key or signer, everybody's
    #[command(after_help = "Example:\n  turnstr tokens list --key-file me.key")]
    List {
        /// For operators: only those of this account, named by its id or one of its keys
        #[arg(long, value_name = "ACCOUNT", conflicts_with_all = ["key_file", "url"])]
        of: Option<String>,
        #[command(flatten)]
        paging: Paging,
        #[command(flatten)]
        user: User,
    },
    /// Revoke one of your tokens or, without a key or signer, anybody's
    #[command(
        after_help = "Example:\n  turnstr tokens revoke 019b4400-7d3c-7a52-9e61-3f0c2b8d5a17"
    )]
    Revoke {
        /// The token's id, as `tokens list` shows it
        id: String,
        #[command(flatten)]
        user: User,
    },
}

impl Action for Tokens {
    fn perform(self, file: Option<&Path>) -> Result<Report> {
        let own = |method| Call::new(method, "/v1/me/tokens");
        let all = |method| Call::new(method, "/admin/tokens");
        Ok(match self {
            Self::Create { app, name, expires_in, user } => {
                let body =
                    json!({"app": app, "name": name, "expires_in": expires_in.map(Span::secs)});
                Report::saying(
                    user.send(own("POST").body(body), file)?,
                    "Made this token. It will not be shown again.",
                )
            }
            Self::List { of: None, user, .. } if user.is_named() => {
                Report::of(user.send(own("GET"), file)?)
            }
            Self::List { of, paging, .. } => Report::page(
                || all("GET").query("of", of.as_deref()),
                &paging,
                "tokens",
                "id",
                file,
            )?,
            Self::Revoke { id, user } => {
                let answer = if user.is_named() {
                    user.send(own("DELETE").segment(&id), file)
                } else {
                    all("DELETE").segment(&id).send(file)
                };
                Report::saying(answer?, format!("Revoked the token {}.", named(&id)))
            }
        })
    }
}
