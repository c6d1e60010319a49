//! One order from a certificate authority, proven over HTTP.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient,
    Identifier, Key, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rustls::ClientConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use turnstr_protocol::web::outbound::is_loopback;
use url::Url;

use super::record::{Issued, Records};
use crate::base::net::{Names, Trust, fetch_trusting};
use crate::base::settings;
use crate::state::ephemeral::{self, Ephemeral};

const MAX_ANSWER: usize = 1 << 20;
const PROOF_TTL: Duration = Duration::from_secs(300);
const POLLING: RetryPolicy = RetryPolicy::new()
    .initial_delay(Duration::from_millis(250))
    .backoff(1.5)
    .timeout(Duration::from_secs(60));

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// Each fault starts with its key.
pub fn check(settings: &settings::Acme) -> Result<(), String> {
    let Some(directory) = &settings.directory else {
        let is_unused = *settings == settings::Acme::default();
        return is_unused
            .then_some(())
            .ok_or_else(|| "tls.acme.directory: name the authority's directory URL".into());
    };
    if !Url::parse(directory)
        .is_ok_and(|url| url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url)))
    {
        return Err("tls.acme.directory: expected an https:// URL".into());
    }
    if !settings.accept_terms {
        return Err(
            "tls.acme.accept_terms: read the authority's terms of service, and set it to true"
                .into(),
        );
    }
    if contact(settings)
        .is_some_and(|contact| contact["mailto:".len()..].parse::<lettre::Address>().is_err())
    {
        return Err("tls.acme.contact: expected a mail address".into());
    }
    trust(settings).map(drop)
}

fn contact(settings: &settings::Acme) -> Option<String> {
    Some(format!("mailto:{}", settings.contact.as_ref()?.trim_start_matches("mailto:")))
}

fn trust(settings: &settings::Acme) -> Result<Trust, String> {
    let file = settings.ca_file.as_ref().map(|file| file.to_string_lossy());
    Trust::new(file.as_deref(), Names::Always).map_err(|why| format!("tls.acme.ca_file: {why}"))
}

pub(super) fn proof_key(token: &str) -> ephemeral::Key {
    ephemeral::Key::new("acme", token.as_bytes())
}

pub(super) async fn order(
    settings: &settings::Acme,
    records: &Records,
    ephemeral: &Ephemeral,
    host: &str,
) -> Outcome<Issued> {
    let directory = settings.directory.clone().unwrap_or_default();
    let account = sign_in(settings, records, &directory).await?;
    let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(host.into())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let challenge = authorization.challenge(ChallengeType::Http01);
            let mut challenge = challenge.ok_or("the authority offers no HTTP-01 challenge")?;
            let proof = challenge.key_authorization();
            ephemeral.put(proof_key(&challenge.token), &proof.as_str(), PROOF_TTL).await?;
            challenge.set_ready().await?;
        }
    }
    if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
        return Err(objection(&mut order).await?.into());
    }
    let key = order.finalize().await?;
    Ok(Issued { chain: order.poll_certificate(&POLLING).await?, key, directory })
}

/// To ask for an account again gives the one that the key has.
async fn sign_in(
    settings: &settings::Acme,
    records: &Records,
    directory: &str,
) -> Outcome<Account> {
    let stored = records.account_key(Key::generate_pkcs8()?.1.secret_pkcs8_der()).await?;
    let der = PrivatePkcs8KeyDer::from(stored.to_vec());
    let key = (Key::from_pkcs8_der(der.clone_key())?, der.into());
    let client = Box::new(Client(trust(settings)?.client_config()?.into()));
    let (account, _) =
        Account::builder_with_http(client).create_from_key(key, directory.into()).await?;
    if let Some(contact) = contact(settings) {
        account.update_contacts(&[&contact]).await?;
    }
    Ok(account)
}

/// Why the authority has not taken the proof.
async fn objection(order: &mut Order) -> Outcome<String> {
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let challenges = &authorization.refresh().await?.challenges;
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Ok(format!(
                "the host's port 80 must lead to server.listen, and the authority says: {problem}"
            ));
        }
    }
    Ok("the authority has not confirmed the host in time".into())
}

struct Client(Arc<ClientConfig>);

impl HttpClient for Client {
    fn request(
        &self,
        request: hyper::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let tls = self.0.clone();
        let exchange = async move {
            let (head, body) = request.into_parts();
            let (url, body) =
                (Url::parse(&head.uri.to_string())?, body.collect().await?.to_bytes());
            let mut request = hyper::Request::builder().method(head.method);
            if let Some(kind) = head.headers.get("content-type") {
                request = request.header("content-type", kind);
            }
            let answer = fetch_trusting(&url, &tls, request, body, MAX_ANSWER).await;
            let answer =
                answer.map_err(|error| format!("cannot reach {}: {error}", url.authority()))?;
            Outcome::Ok(answer.map(Full::new).into())
        };
        Box::pin(async { exchange.await.map_err(instant_acme::Error::Other) })
    }
}
