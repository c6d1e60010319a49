//! Health, metrics, and the documents that describe the gateway.

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};
use turnstr_protocol::Code;

use super::openapi::document;
use crate::http::{Answer, Json, Reply, Request, Route};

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
    let (health, draining) = (request.gateway().health(), request.worker.site.is_draining());
    let stores = [("database", Some(health.database)), ("redis", health.redis)];
    let stores: Value = stores
        .into_iter()
        .filter_map(|(name, is_up)| Some((name, if is_up? { "up" } else { "down" })))
        .collect();
    let ready = health.is_ready && !draining;
    let mut response =
        Json(json!({"ready": ready, "draining": draining, "stores": stores})).into_response()?;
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
