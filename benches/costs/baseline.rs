//! The baseline: a bare actix-web server that does only the cryptography, with the gateway's allocator.

use std::net::Ipv4Addr;

use actix_web::error::ErrorBadRequest;
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use base64::Engine;
use nostr::prelude::Event;
use serde_json::json;
use turnstr_protocol::token::jws::{Algorithm, SigningKey, TokenType};
use turnstr_protocol::token::jwt::Claims;
use uuid::Uuid;

/// As long as the gateway's, so that both read requests of one size.
const COOKIE: &str = concat!(
    "turnstr-app=",
    "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef01",
    "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef01"
);
const CHALLENGE: &str = r#"{"event":{"kind":27235,"created_at":1800000000,"content":"","tags":[["u","http://127.0.0.1:8700/v1/login"],["method","POST"],["challenge","0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"]]}}"#;

#[derive(serde::Deserialize)]
struct Login {
    event: Event,
}

struct Keys {
    login: SigningKey,
    oidc: SigningKey,
}

pub fn serve(port: u16) -> anyhow::Result<()> {
    let keys = web::Data::new(Keys {
        login: SigningKey::from_pkcs8(Uuid::new_v4(), &Algorithm::EdDSA.generate()?)?,
        oidc: SigningKey::from_pkcs8(Uuid::new_v4(), &Algorithm::RS256.generate()?)?,
    });
    let app = move || {
        App::new()
            .app_data(keys.clone())
            .route("/v1/check/forwarded", web::get().to(check))
            .route("/v1/challenge", web::post().to(async |_: web::Bytes| CHALLENGE))
            .route("/v1/login", web::post().to(log_in))
            .route("/oauth/authorize", web::get().to(authorize))
            .route("/oauth/token", web::post().to(exchange))
            .route("/v1/site", web::get().to(async || r#"{"public_url":"http://127.0.0.1:8700"}"#))
    };
    let server = HttpServer::new(app)
        .workers(1)
        .tcp_nodelay(true)
        .keep_alive(std::time::Duration::from_secs(120));
    Ok(actix::System::new()
        .block_on(async { server.bind((Ipv4Addr::LOCALHOST, port))?.run().await })?)
}

async fn check(request: HttpRequest) -> actix_web::Result<HttpResponse> {
    if let Some(header) = request
        .headers()
        .get("authorization")
        .and_then(|value| value.as_bytes().strip_prefix(b"Nostr "))
    {
        let text = base64::prelude::BASE64_STANDARD.decode(header).map_err(ErrorBadRequest)?;
        Event::from_json(text).and_then(|event| event.verify()).map_err(ErrorBadRequest)?;
    }
    Ok(HttpResponse::Ok().finish())
}

async fn log_in(keys: web::Data<Keys>, login: web::Json<Login>) -> actix_web::Result<HttpResponse> {
    login.event.verify().map_err(ErrorBadRequest)?;
    let (id, pubkey) = (Uuid::new_v4(), &hex::encode(login.event.pubkey.as_bytes()));
    let (iss, iat) = ("http://127.0.0.1:8700", 1_800_000_000);
    let claims = Claims {
        iss,
        sub: id,
        aud: "app",
        azp: Some("app"),
        pubkey,
        groups: &[],
        siteless: false,
        sid: id,
        jti: id,
        iat,
        exp: iat,
        extra: None,
    };
    let token = keys.login.sign(TokenType::Jwt, &claims).map_err(ErrorBadRequest)?;
    Ok(HttpResponse::Ok()
        .insert_header(("set-cookie", COOKIE))
        .json(json!({"access_token": token, "expires_in": 900, "refresh_token": ""})))
}

async fn authorize() -> HttpResponse {
    HttpResponse::Found().insert_header(("location", "/callback?code=0")).finish()
}

async fn exchange(keys: web::Data<Keys>, _: web::Bytes) -> actix_web::Result<HttpResponse> {
    let sign =
        |kind| keys.oidc.sign(kind, &json!({"sub": Uuid::new_v4()})).map_err(ErrorBadRequest);
    let (id, access) = (sign(TokenType::Jwt)?, sign(TokenType::Access)?);
    Ok(HttpResponse::Ok().json(json!({"id_token": id, "access_token": access})))
}
