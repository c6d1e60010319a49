//! Health, metrics, and the documents that describe the gateway.

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use turnstr_actors::Health;
use turnstr_protocol::Code;

use super::openapi::document;
use super::params::audit;
use crate::http::{Answer, Auth, Json, Reply, Request, Route};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /healthz", "Whether the process runs.", health).closed(),
        Route::new("GET /.well-known/jwks.json", "The public keys of access tokens.", jwks).open(),
        Route::new("GET /openapi.json", "This document.", openapi).open(),
    ]
}

pub fn admin_routes() -> Vec<Route> {
    vec![
        Route::new("GET /healthz", "Whether the process runs.", health),
        Route::new(
            "GET /readyz",
            "200 if it should get traffic, else 503. Both say how each store is.",
            readiness,
        ),
        Route::new(
            "GET /readyz/checks",
            "200 while those who are signed in can be served, whatever else is down.",
            readiness_for_checks,
        ),
        Route::new(
            "POST /admin/proofs/reset",
            "Take proofs again, after a clock that ran ahead has been put right.",
            reset_proofs,
        )
        .needs(Auth::Admin),
        Route::new("GET /metrics", "Prometheus metrics.", metrics),
    ]
}

#[derive(Serialize, JsonSchema)]
struct Alive {
    status: &'static str,
}

async fn health(_: &Request<'_>) -> Answer<Json<Alive>> {
    Ok(Json(Alive { status: "ok" }))
}

async fn readiness(request: &Request<'_>) -> Answer {
    report(request, |health| health.is_ready)
}

async fn readiness_for_checks(request: &Request<'_>) -> Answer {
    report(request, |health| health.serves_checks)
}

#[derive(Serialize, JsonSchema)]
struct ProofsReset {
    success: bool,
    /// False if proofs were being taken anyway.
    reset: bool,
}

async fn reset_proofs(request: &Request<'_>) -> Answer<Json<ProofsReset>> {
    let reset = request.gateway().reset_proofs().await?;
    audit(request, json!({"action": "reset_proofs", "reset": reset}));
    Ok(Json(ProofsReset { success: true, reset }))
}

fn report(request: &Request, is_ready: fn(&Health) -> bool) -> Answer {
    let (health, draining) = (request.gateway().health(), request.worker.site.is_draining());
    let stores = [("database", Some(health.database)), ("redis", health.redis)];
    let stores: Value = stores
        .into_iter()
        .filter_map(|(name, is_up)| Some((name, if is_up? { "up" } else { "down" })))
        .collect();
    let ready = is_ready(&health) && !draining;
    let fields = [("ready", json!(ready)), ("draining", json!(draining)), ("stores", stores)];
    let clock = health.clock.is_notable().then(|| ("clock", json!(health.clock)));
    let mut response = Json(fields.into_iter().chain(clock).collect::<Value>()).into_response()?;
    *response.status_mut() = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    Ok(response)
}

async fn metrics(request: &Request<'_>) -> Answer {
    let text = request
        .gateway()
        .metrics
        .render()
        .map_err(|_| Code::Unavailable.because("the metrics could not be gathered"))?;
    Ok(HttpResponse::Ok().content_type("text/plain; version=0.0.4; charset=utf-8").body(text))
}

/// A scheduled key is published long before it signs, so a short cache does no harm.
async fn jwks(request: &Request<'_>) -> Answer {
    let mut response = Json(request.gateway().sessions.jwks()).into_response()?;
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, header::HeaderValue::from_static("max-age=60"));
    Ok(response)
}

async fn openapi(request: &Request<'_>) -> Answer {
    let site = &request.worker.site;
    let document = site
        .openapi
        .get_or_init(|| document(&site.settings, request.public_url()).to_string().into());
    Ok(HttpResponse::Ok().content_type("application/json").body(document.clone()))
}
