//! The endpoints that clients call themselves.

use actix_web::HttpResponse;
use actix_web::http::header::{self, HeaderValue};
use actix_web::http::{Method, StatusCode};
use serde::Serialize;
use serde_json::json;
use turnstr_actors::flows::oidc::AuthenticatedClient;
use turnstr_protocol::Code;
use turnstr_protocol::oidc::ErrorKind::{InvalidClient, InvalidRequest, InvalidToken};
use turnstr_protocol::oidc::{ClientLogin, OauthError, Params};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::web::credential::Authorization;

use super::{count, provider};
use crate::http::{Answer, MAX_BODY, Request, Route, json_response};

const TOKEN: [&str; 8] = [
    "grant_type",
    "code",
    "redirect_uri",
    "code_verifier",
    "refresh_token",
    "scope",
    "client_id",
    "client_secret",
];
const ABOUT_TOKEN: [&str; 4] = ["token", "token_type_hint", "client_id", "client_secret"];
const USERINFO: [&str; 1] = ["access_token"];

type Outcome<T> = Result<T, OauthError>;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /oauth/token", "Trade a code or a refresh token for tokens.", token)
            .form(&TOKEN)
            .uncancellable()
            .open(),
        Route::new(
            "GET /oauth/userinfo",
            "The claims of the user whose access token is the bearer value.",
            userinfo,
        )
        .open(),
        Route::new("POST /oauth/userinfo", "The same. The token may be in the form.", userinfo)
            .form(&USERINFO)
            .open(),
        Route::new(
            "POST /oauth/revoke",
            "End the grant of one of the client's tokens (RFC 7009).",
            revoke,
        )
        .form(&ABOUT_TOKEN)
        .uncancellable()
        .open(),
        Route::new(
            "POST /oauth/introspect",
            "Whether one of the client's tokens is active (RFC 7662).",
            introspect,
        )
        .form(&ABOUT_TOKEN)
        .closed(),
    ]
}

async fn token(request: &Request<'_>) -> Answer {
    let provider = provider(request)?;
    let outcome = as_client(request, &TOKEN, async |by, form| {
        provider.token(&request.caller, by, form).await
    });
    Ok(render(request, "token", outcome.await))
}

async fn revoke(request: &Request<'_>) -> Answer {
    let provider = provider(request)?;
    let outcome = as_client(request, &ABOUT_TOKEN, async |by, form| {
        provider.revoke(&request.caller, by, form.required("token")?).await
    });
    Ok(render(request, "revoke", outcome.await.map(|()| json!({}))))
}

async fn introspect(request: &Request<'_>) -> Answer {
    let provider = provider(request)?;
    let outcome = as_client(request, &ABOUT_TOKEN, async |by, form| {
        provider.introspect(&request.caller, by, form.required("token")?).await
    });
    Ok(render(request, "introspect", outcome.await))
}

async fn userinfo(request: &Request<'_>) -> Answer {
    let provider = provider(request)?;
    let outcome = async {
        let form = if request.http.method() == Method::POST {
            form(request, &USERINFO).await?
        } else {
            Params::default()
        };
        let token =
            match (authorization(request)?.map(Authorization::parse), form.get("access_token")?) {
                (Some(Ok(Authorization::Bearer(token))), None) | (None, Some(token)) => token,
                (Some(_), Some(_)) => {
                    return Err(InvalidRequest
                        .because("send the access token in the header or in the form, not both"));
                }
                _ => {
                    return Err(InvalidToken.blaming()(
                        Code::Unauthenticated
                            .because("send the access token as `Authorization: Bearer`"),
                    ));
                }
            };
        provider
            .userinfo(&request.caller, &request.rules.policy, token)
            .await
            .map_err(InvalidToken.blaming())
    };
    Ok(render(request, "userinfo", outcome.await))
}

/// An app's server makes all its users' calls from one address, so one that shows its secret is not charged.
async fn as_client<T>(
    request: &Request<'_>,
    names: &[&str],
    call: impl AsyncFnOnce(AuthenticatedClient<'_>, &Params) -> Outcome<T>,
) -> Outcome<T> {
    let form = form(request, names).await?;
    let policy: &Policy = &request.gateway().rulebook.current().policy;
    let login = authorization(request).and_then(|header| ClientLogin::read(header, &form));
    let proven =
        login.and_then(|login| request.gateway().oidc.prove(&request.caller, policy, &login));
    if !proven.as_ref().is_ok_and(|by| !by.client.is_public()) {
        request.charge_address().await?;
    }
    call(proven?, &form).await
}

async fn form(request: &Request<'_>, names: &[&str]) -> Outcome<Params> {
    match request.body(MAX_BODY).await?.trim_ascii() {
        [b'{', _, _, ..] => {
            Err(InvalidRequest
                .because("the body must be application/x-www-form-urlencoded, not JSON"))
        }
        body => Ok(Params::parse(body, names)),
    }
}

fn authorization<'r>(request: &'r Request) -> Outcome<Option<&'r [u8]>> {
    let is_sent = request.http.headers().contains_key(header::AUTHORIZATION);
    Ok(is_sent.then(|| request.sole_header(&header::AUTHORIZATION)).transpose()?.map(str::as_bytes))
}

fn render(request: &Request, endpoint: &str, outcome: Outcome<impl Serialize>) -> HttpResponse {
    count(request, endpoint, outcome.as_ref().err().map(|error| &error.refusal));
    let mut response = match outcome {
        Ok(answer) => json_response(StatusCode::OK, &answer),
        Err(error) => refuse(request, &error),
    };
    response.headers_mut().insert(header::PRAGMA, HeaderValue::from_static("no-cache"));
    response
}

fn refuse(request: &Request, error: &OauthError) -> HttpResponse {
    request.record(&error.refusal);
    let (status, description) = (
        StatusCode::from_u16(error.status()).unwrap_or(StatusCode::BAD_REQUEST),
        error.description(),
    );
    let mut response =
        json_response(status, &json!({"error": error.kind, "error_description": description}));
    let headers = response.headers_mut();
    request.refusal_headers(&error.refusal, headers);
    headers.remove(header::WWW_AUTHENTICATE);
    let challenge = match error.kind {
        // RFC 6749 wants the challenge only for a client that tried the header. Some libraries read no body beside it.
        InvalidClient if request.http.headers().contains_key(header::AUTHORIZATION) => {
            r#"Basic realm="turnstr""#.into()
        }
        InvalidToken if error.refusal.code == Code::Unauthenticated => {
            r#"Bearer realm="turnstr""#.into()
        }
        InvalidToken => format!(
            r#"Bearer realm="turnstr", error="invalid_token", error_description="{description}""#
        ),
        _ => return response,
    };
    if let Ok(challenge) = HeaderValue::try_from(challenge) {
        headers.insert(header::WWW_AUTHENTICATE, challenge);
    }
    response
}
