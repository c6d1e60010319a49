//! Single sign-on across sites:
//!
//! ```text
//! APP/.turnstr/start → GATEWAY/v1/sso → APP/.turnstr/callback → the URL first asked for
//! ```
//!
//! The first step gives the browser a cookie on the app's host, and the code is tied to it. So a code
//! that leaks is useless, and nobody can sign a victim in to the wrong account.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use turnstr_actors::base::settings::Logo;
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::people::Person;
use turnstr_protocol::policy::Place;
use turnstr_protocol::web::headers::cookie_name;
use turnstr_protocol::web::origin::{Origin, RequestUrl, query_value};
use turnstr_protocol::{Code, Refusal, Secret};

use super::logout;
use super::oidc::client_asking;
use crate::guard::sign_on_session;
use crate::http::{Answer, Json, Request, Route, redirect};

const BROWSER_COOKIE_TTL: u64 = 600;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /v1/site", "What the sign-in page shows, and where it goes next.", site)
            .query::<SiteQuery>(),
        Route::new("GET /.turnstr/site", "The same, on an app's host.", site).query::<SiteQuery>(),
        Route::new(
            "GET /.turnstr/start",
            "On an app's host: begins single sign-on. Redirects.",
            start,
        )
        .query::<Start>()
        .closed(),
        Route::new(
            "GET /v1/sso",
            "Redirects to the app's callback with a code, or to the sign-in page.",
            authorize,
        )
        .query::<Authorize>()
        .closed(),
        Route::new(
            "GET /.turnstr/callback",
            "On an app's host: trades the code for that app's cookie. Redirects.",
            callback,
        )
        .query::<Callback>()
        .closed(),
        logout::route("POST /.turnstr/logout", "On an app's host: ends the session in every app."),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct SiteQuery {
    return_to: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
struct Start {
    return_to: String,
}

#[derive(Deserialize, JsonSchema)]
struct Authorize {
    return_to: String,
    /// The hash of the cookie that `/.turnstr/start` has set.
    browser: String,
}

#[derive(Deserialize, JsonSchema)]
struct Callback {
    code: String,
}

#[derive(Serialize, JsonSchema)]
struct Site {
    title: String,
    logo: Option<String>,
    storage_prefix: String,
    public_url: Origin,
    /// Whether a recovery email can be offered.
    mail: bool,
    /// Whether the key that is signed in to the gateway is banned. Only the gateway's pages are told.
    banned: bool,
    app: Option<AppName>,
    continue_url: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct AppName {
    name: String,
    title: String,
    contact: Option<String>,
    /// Whether the app admits the key that is signed in to the gateway. Only the gateway's pages are told.
    admitted: Option<bool>,
}

async fn site(request: &Request<'_>) -> Answer<Json<Site>> {
    let (SiteQuery { return_to }, ui, policy) =
        (request.query()?, &request.settings().ui, &request.rules.policy);
    let url = return_to.as_deref().map(RequestUrl::for_redirect).transpose()?;
    let app = url
        .as_ref()
        .filter(|url| !policy.own_origins().contains(&url.origin))
        .map(|url| policy.app_at(&url.origin))
        .transpose()?;
    let through_app = |url: &RequestUrl| {
        format!("{}/.turnstr/start?return_to={}", url.origin, query_value(&url.to_string()))
    };
    let (is_client, person) = (app.is_none(), signed_in(request));
    let banned =
        person.is_some_and(|person| request.gateway().sessions.ban_on(&person.pubkey).is_some());
    let own_logo =
        if request.http.path().starts_with("/.turnstr/") { "/.turnstr/logo" } else { "/logo" };
    Ok(Json(Site {
        title: ui.title.clone(),
        logo: ui.logo.as_ref().map(|logo| match logo {
            Logo::File(_) => own_logo.into(),
            Logo::Url(url) => url.clone(),
        }),
        storage_prefix: ui.storage_prefix.clone(),
        public_url: request.public_url().clone(),
        banned,
        mail: request.gateway().recovery.is_offered(),
        app: app.or_else(|| client_asking(url.as_ref()?, policy)).map(|app| AppName {
            name: app.name.to_string(),
            title: app.title.clone(),
            contact: app.settings.contact.clone(),
            admitted: person.map(|person| {
                let place = if is_client { Place::Client(app) } else { Place::App(app) };
                !banned && policy.admits(person, place)
            }),
        }),
        continue_url: url
            .map(|url| if app.is_some() { through_app(&url) } else { url.to_string() }),
    }))
}

fn signed_in(request: &Request) -> Option<Person> {
    request.page().expect_gateway().ok()?;
    request.gateway().sessions.holder_of(request.session_cookie(None, request.scheme())?)
}

fn app_host(request: &Request) -> Answer<Origin> {
    let host = request.host().filter(|host| request.rules.policy.owner(host).is_some());
    host.ok_or_else(|| {
        Code::UnknownApp
            .because("no app has this host; does the proxy pass on Host and X-Forwarded-Proto?")
    })
}

fn mark_name(host: &Origin) -> String {
    cookie_name(None, host.scheme()) + ".sso"
}

/// The cookies that mark this browser. Tabs that start together each set one, under names of their own.
fn marks<'r>(request: &'r Request, host: &Origin) -> impl Iterator<Item = &'r str> {
    let name = mark_name(host);
    request.cookie_pairs().filter_map(move |pair| {
        let (_, value) =
            str::from_utf8(pair.strip_prefix(name.as_bytes())?).ok()?.split_once('=')?;
        (value.len() == 32 && value.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(value)
    })
}

fn fingerprint(cookie: &str) -> String {
    hex::encode(sha256(cookie.as_bytes()))
}

async fn start(request: &Request<'_>) -> Answer {
    let (Start { return_to }, host) = (request.query()?, app_host(request)?);
    if RequestUrl::for_redirect(&return_to)?.origin != host {
        return Err(Code::UnknownApp.because("the return URL is not on this host"));
    }
    let cookie = marks(request, &host).next().map_or_else(Secret::random::<16>, Secret::new);
    let browser = fingerprint(cookie.expose());
    let name = format!("{}-{}", mark_name(&host), browser.get(..8).unwrap_or_default());
    request.set_cookie(&name, cookie.expose(), BROWSER_COOKIE_TTL);
    Ok(redirect(&format!(
        "{}/v1/sso?return_to={}&browser={}",
        request.public_url(),
        query_value(&return_to),
        browser
    )))
}

async fn authorize(request: &Request<'_>) -> Answer {
    let Authorize { return_to, browser } = request.query()?;
    let url = RequestUrl::for_redirect(&return_to)?;
    request.caller.app.replace(Some(request.rules.policy.app_at(&url.origin)?.name.clone()));
    if browser.len() != 64 {
        return Err(Code::Malformed.because("`browser` must come from /.turnstr/start"));
    }
    let issue_code = |session| {
        request.gateway().sign_on.issue_code(&request.rules.policy, &session, &url, &browser)
    };
    Ok(match sign_on_session(request).await.and_then(issue_code) {
        Ok(code) => redirect(&format!("{}/.turnstr/callback?code={code}", url.origin)),
        Err(refusal) => back_to_login(request, &return_to, &refusal),
    })
}

async fn callback(request: &Request<'_>) -> Answer {
    request.charge_address().await?;
    let (Callback { code }, host) = (request.query()?, app_host(request)?);
    let marks: Vec<_> = marks(request, &host).map(fingerprint).collect();
    let (return_to, session) = request
        .gateway()
        .sign_on
        .redeem_code(&request.rules.policy, &request.caller, &code, &host, &marks)
        .await;
    let return_to = return_to.unwrap_or_else(|| format!("{host}/"));
    Ok(match session {
        Ok(session) => {
            request.sign_in(&session).await?;
            redirect(&return_to)
        }
        Err(refusal) => back_to_login(request, &return_to, &refusal),
    })
}

/// Given an error, the page explains it and waits, so that nothing loops.
fn back_to_login(request: &Request, return_to: &str, refusal: &Refusal) -> actix_web::HttpResponse {
    request.record(refusal);
    redirect(&format!(
        "{}/login?return_to={}&error={}",
        request.public_url(),
        query_value(return_to),
        refusal.code.name()
    ))
}
