//! The recovery email.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use turnstr_actors::base::clock;
use turnstr_actors::base::telemetry::LoginMethod;
use turnstr_actors::flows::recovery::OldKeys;
use turnstr_actors::services::sessions::Grant;
use turnstr_actors::state::store::Account;
use turnstr_protocol::Unix;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::{App, Place};
use turnstr_protocol::proof::challenge::Purpose;
use turnstr_protocol::proof::event::SignedEvent;

use super::login::{Issued, issue};
use super::tokens::tokens_of;
use crate::http::{Answer, Auth, Json, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /v1/me/email", "The account's recovery email.", email).needs(Auth::Account),
        Route::new(
            "PATCH /v1/me",
            "Mail a link that confirms a new address, or remove it with null.",
            set_email,
        )
        .body::<Change>()
        .needs(Auth::Fresh),
        Route::new(
            "DELETE /v1/me/email/pending",
            "Withdraw an address that is not confirmed yet.",
            withdraw,
        )
        .needs(Auth::Account),
        Route::new(
            "POST /v1/email/confirm",
            "Confirm an address with the token from its link.",
            confirm,
        )
        .body::<Token>()
        .uncancellable(),
        Route::new(
            "POST /v1/recover",
            "Mail a recovery link, if the address is known. The answer does not tell.",
            offer,
        )
        .body::<Address>()
        .uncancellable(),
        Route::new(
            "POST /v1/recover/challenge",
            "Get the challenge that the new key must sign.",
            challenge,
        )
        .body::<Token>(),
        Route::new(
            "POST /v1/recover/preview",
            "The apps that would not admit a new key of the account.",
            preview,
        )
        .body::<Token>(),
        Route::new(
            "POST /v1/recover/complete",
            "Link the new key, end the old sessions and sign in.",
            complete,
        )
        .body::<Recovery>()
        .uncancellable(),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Email {
    /// The confirmed address.
    email: Option<String>,
    /// An address whose link has not been opened, and still works.
    pending: Option<String>,
    pending_until: Option<Unix>,
}

impl From<Account> for Email {
    fn from(account: Account) -> Self {
        let until = Some(account.pending_until).filter(|&until| until > 0);
        let pending = account
            .pending_email
            .filter(|_| until.is_none_or(|until| clock::now().unix() <= until));
        Self { email: account.email, pending_until: until.filter(|_| pending.is_some()), pending }
    }
}

#[derive(Deserialize, JsonSchema)]
struct Change {
    /// Null removes the address, so leaving the field out must not read as null.
    #[serde(deserialize_with = "present")]
    #[schemars(extend("type" = ["string", "null"]), with = "String")]
    email: Option<String>,
}

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Option::deserialize(deserializer)
}

#[derive(Deserialize, JsonSchema)]
struct Address {
    email: String,
}

#[derive(Deserialize, JsonSchema)]
struct Token {
    token: String,
}

#[derive(Deserialize, JsonSchema)]
struct Recovery {
    token: String,
    event: SignedEvent,
    /// Whether the account's other keys are unlinked, so that a lost or stolen one cannot sign in.
    #[serde(default)]
    unlink_old_keys: bool,
}

async fn email(request: &Request<'_>) -> Answer<Json<Email>> {
    Ok(Json(request.gateway().accounts.account(request.session()?.account).await?.into()))
}

async fn set_email(request: &Request<'_>) -> Answer<Json<Email>> {
    let (own, Change { email }) = (request.session()?, request.json().await?);
    Ok(Json(
        request.gateway().recovery.set_email(&request.caller, own, email.as_deref()).await?.into(),
    ))
}

async fn withdraw(request: &Request<'_>) -> Answer<Json<Email>> {
    Ok(Json(
        request
            .gateway()
            .recovery
            .withdraw_email(&request.caller, request.session()?)
            .await?
            .into(),
    ))
}

async fn confirm(request: &Request<'_>) -> Answer<()> {
    request.charge_address().await?;
    request
        .gateway()
        .recovery
        .confirm_email(&request.caller, &request.json::<Token>().await?.token)
        .await
}

async fn offer(request: &Request<'_>) -> Answer<()> {
    request.charge_address().await?;
    request.page().expect_known()?;
    request.gateway().recovery.offer(&request.caller, &request.json::<Address>().await?.email).await
}

async fn challenge(request: &Request<'_>) -> Answer<Json<Issued>> {
    request.charge_address().await?;
    let account =
        request.gateway().recovery.recoverable(&request.json::<Token>().await?.token).await?;
    issue(request, Purpose::Recover(account), None, None).await
}

#[derive(Serialize, JsonSchema)]
struct RecoveryPreview {
    /// The titles of the apps that admit one of the account's keys, and not the account.
    apps_lost: Vec<String>,
    /// How many app tokens end.
    tokens: usize,
}

async fn preview(request: &Request<'_>) -> Answer<Json<RecoveryPreview>> {
    request.charge_address().await?;
    let (gateway, policy) = (request.gateway(), &request.rules.policy);
    let account = gateway.recovery.recoverable(&request.json::<Token>().await?.token).await?;
    let keys = gateway.accounts.keys_of(account).await?;
    let admits = |app: &App, person| policy.admits(person, Place::App(app));
    let lost = policy.apps().filter(|app| {
        !admits(app, Person::new_key_of(account))
            && keys
                .iter()
                .any(|key| admits(app, Person { pubkey: key.pubkey, account: Some(account) }))
    });
    let mut apps_lost: Vec<_> = lost.map(|app| app.title.clone()).collect();
    apps_lost.sort();
    Ok(Json(RecoveryPreview { apps_lost, tokens: tokens_of(request, account).await?.len() }))
}

async fn complete(request: &Request<'_>) -> Answer<Json<Grant>> {
    request.page().expect_gateway()?;
    let Recovery { token, event: SignedEvent(event), unlink_old_keys } = request.json().await?;
    let old_keys = if unlink_old_keys { OldKeys::Unlink } else { OldKeys::Keep };
    let proof = async {
        let purpose = Purpose::Recover(request.gateway().recovery.recoverable(&token).await?);
        request.pipeline().verify_native(event, purpose, request.target()).await
    };
    let grant = request
        .gateway()
        .recovery
        .complete(request.pipeline(), request.login(LoginMethod::Recovery), &token, old_keys, proof)
        .await?;
    request.sign_in(&grant.session).await?;
    Ok(Json(grant))
}
