//! `turnstr approve`: a key file answers a sign-in page's link, as a signer app would.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use tokio::time::timeout;
use turnstr_protocol::keys::pubkey::npub;
use turnstr_protocol::nip46::{ClientLink, Outcome, Request};
use turnstr_protocol::proof::event::{HTTP_AUTH, Template};
use turnstr_protocol::proof::login::{LINK_PATH, LOGIN_PATH, RECOVER_PATH};
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::text::{json, plain_line};
use turnstr_protocol::web::origin::RequestUrl;

use super::keys::KeySource;
use crate::signer_client::{Fault, SignerClient};
use crate::terminal::{Consent, print};

const TIMEOUT: Duration = Duration::from_secs(15);
const EXPIRED: &str =
    "the page did not answer; its link may have expired or been used, so copy a new one";

#[derive(Args)]
pub struct Approve {
    /// The nostrconnect:// link that "Copy link" gives on the sign-in page, in quotes
    link: String,
    #[command(flatten)]
    key: KeySource,
    #[command(flatten)]
    consent: Consent,
}

impl Approve {
    pub async fn run(self) -> Result<()> {
        let ClientLink { client, relays, secret, .. } = ClientLink::parse(&self.link)?;
        let secret = secret
            .context("the link has no secret; put it in quotes, or the shell cuts it at `&`")?;
        let keys = self.key.open()?;
        // A link pairs once, so it is not spent on a question that cannot be asked.
        self.consent.expect_possible()?;
        let mut link = connect(&relays).await?;
        let request =
            match timeout(TIMEOUT, link.pair(&client, secret.expose(), &keys.public_key())).await {
                Ok(Err(Fault::Refused(reason))) if reason.starts_with("restricted") => {
                    bail!(EXPIRED)
                }
                paired => paired.ok().context(EXPIRED)??,
            };
        let signed = sign_in_event(&request).and_then(|template| {
            print(describe(&template, &npub(&keys.public_key())));
            self.consent.ask("Sign it?")?;
            Ok(template.sign(&keys)?.as_json())
        });
        let outcome = match &signed {
            Ok(event) => Outcome::Result(event.clone()),
            Err(_) => Outcome::Error("the request was declined".into()),
        };
        link.answer(&client, request.id, outcome).await?;
        // The gateway says `logout` once it has the answer.
        let heard = timeout(TIMEOUT, async {
            while link.next_request(&client).await?.method != "logout" {}
            Ok::<_, Fault>(())
        });
        let heard = heard.await;
        signed?;
        heard.ok().context(EXPIRED)?.context(EXPIRED)?;
        print("Signed. Go back to the page.");
        Ok(())
    }
}

/// The gateway listens on all of a link's relays, so any one will do.
async fn connect(relays: &[RelayUrl]) -> Result<SignerClient> {
    let mut faults = Vec::new();
    for relay in relays {
        match timeout(TIMEOUT, SignerClient::connect(relay)).await.unwrap_or(Err(Fault::Broken)) {
            Ok(link) => return Ok(link),
            Err(fault) => faults.push(format!("{relay}: {fault}")),
        }
    }
    Err(anyhow!("no relay of the link could be used: {}", faults.join("; ")))
}

/// Any client can make a link, so nothing is signed but the answer to a gateway's challenge.
fn sign_in_event(request: &Request) -> Result<Template> {
    let template: Template = json("the event to sign", request.required(0)?.as_bytes())?;
    let is_ours = |url: &str| {
        RequestUrl::parse(url)
            .is_some_and(|url| [LOGIN_PATH, LINK_PATH, RECOVER_PATH].contains(&url.target))
    };
    let tags: Vec<Vec<_>> =
        template.tags.iter().map(|tag| tag.iter().map(String::as_str).collect()).collect();
    let tags: Vec<_> = tags.iter().map(Vec::as_slice).collect();
    let is_answer = matches!(tags.as_slice(), [["u", url], ["method", "POST"], ["challenge", _]] if is_ours(url));
    ensure!(
        template.kind == HTTP_AUTH && is_answer,
        "the link's client asked for something other than a sign-in; nothing was signed"
    );
    Ok(template)
}

fn describe(template: &Template, npub: &str) -> String {
    let tag =
        |name| template.tags.iter().find(|tag| tag.first().is_some_and(|first| first == name));
    let value = |name| tag(name).and_then(|tag| tag.get(1)).map_or("", String::as_str);
    let audience = value("challenge").split_once(':').map_or("unknown", |(audience, _)| audience);
    format!(
        "You are asked to sign:\n  Text:      {}\n  Address:   {}\n  Audience:  {}\n  Your key:  {npub}",
        plain_line(&template.content, 200),
        plain_line(value("u"), 200),
        plain_line(audience, 64),
    )
}
