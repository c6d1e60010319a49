//! Calls to a gateway as one of its users, in a session that lasts for one command.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde_json::{Value, json};
use turnstr_protocol::Secret;
use turnstr_protocol::proof::event::{HTTP_AUTH, Template};
use turnstr_protocol::proof::login::LOGIN_PATH;
use turnstr_protocol::text::plain_line;
use turnstr_protocol::web::origin::Origin;

use super::call::Call;
use super::keys::KeySource;
use crate::settings;
use crate::terminal::note;

#[derive(Args)]
pub struct User {
    /// The gateway's public URL. The default is the one in the settings
    #[arg(long, value_parser = |text: &str| Origin::try_from(text.to_owned()))]
    url: Option<Origin>,
    #[command(flatten)]
    key: KeySource,
    /// A bunker:// link or NIP-05 address of a remote signer, in place of a key
    #[arg(
        long,
        value_name = "LINK",
        env = "TURNSTR_BUNKER",
        hide_env_values = true,
        conflicts_with = "key_file"
    )]
    bunker: Option<String>,
}

impl User {
    pub fn is_named(&self) -> bool {
        self.url.is_some() || self.bunker.is_some() || self.key.is_named()
    }

    /// Signs in, makes the call and signs out.
    pub fn send(&self, call: Call, file: Option<&Path>) -> Result<Value> {
        let url = match &self.url {
            Some(url) => url.clone(),
            None => settings::load(file)?
                .policy
                .own_origins()
                .first()
                .context("give the gateway's --url")?
                .clone(),
        };
        let grant = match &self.bunker {
            Some(link) => log_in_remotely(&url, link)?,
            None => self.log_in(&url)?,
        };
        let token = Secret::new(text(&grant, "access_token")?);
        let answer = call.send_to(&url, Some(&token));
        // The answer matters more: it may hold a token that cannot be shown again.
        if Call::new("POST", "/v1/logout").send_to(&url, Some(&token)).is_err() {
            note("warning: this command's session could not be ended; end it on the account page");
        }
        answer
    }

    /// Signs a login for `url` and nothing else, whatever the server there asks for.
    fn log_in(&self, url: &Origin) -> Result<Value> {
        anyhow::ensure!(
            self.key.is_named(),
            "give --key-file or --bunker, or a private key in TURNSTR_SECRET_KEY"
        );
        let keys = self.key.open()?;
        let issued = Call::new("POST", "/v1/challenge").send_to(url, None)?;
        let template: Template =
            serde_json::from_value(issued.get("event").cloned().unwrap_or_default())?;
        let site = Call::new("GET", "/v1/site").send_to(url, None)?;
        let (address, public_url) =
            (format!("{url}{LOGIN_PATH}"), plain_line(text(&site, "public_url")?, 200));
        let tags =
            [["u", &address], ["method", "POST"], ["challenge", text(&issued, "challenge")?]];
        let event =
            Template::new(HTTP_AUTH, template.created_at, &tags, template.content).sign(&keys)?;
        let login = Call::new("POST", LOGIN_PATH).body(json!({"event": event})).send_to(url, None);
        login.with_context(|| {
            format!("cannot sign in to the gateway whose public URL is {public_url}")
        })
    }
}

fn log_in_remotely(url: &Origin, link: &str) -> Result<Value> {
    let started =
        Call::new("POST", "/v1/connect").body(json!({"bunker": link})).send_to(url, None)?;
    note("Approve the sign-in in your signer.");
    let mut seen = Value::Null;
    loop {
        let poll =
            json!({"id": text(&started, "id")?, "resume": started.get("resume"), "seen": seen});
        let news = Call::new("POST", "/v1/connect/wait").body(poll).send_to(url, None)?;
        if news.get("access_token").is_some() {
            return Ok(news);
        }
        if news.get("code").is_some() {
            bail!("{}", plain_line(text(&news, "message")?, 400));
        }
        let auth_url = news.get("auth_url").filter(|auth_url| !auth_url.is_null());
        if let Some(Value::String(auth_url)) = auth_url.filter(|auth_url| **auth_url != seen) {
            note(format_args!("Your signer asks you to open {}", plain_line(auth_url, 2048)));
        }
        seen = auth_url.or(news.get("stage")).cloned().unwrap_or_default();
        ensure!(seen.is_string(), "the gateway's answer cannot be read");
    }
}

fn text<'a>(answer: &'a Value, field: &str) -> Result<&'a str> {
    answer
        .get(field)
        .and_then(Value::as_str)
        .with_context(|| format!("the gateway's answer has no `{field}`"))
}
