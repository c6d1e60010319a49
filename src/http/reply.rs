//! Answers: JSON, redirects and refusals.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde_json::json;
use turnstr_actors::observe::Topic;
use turnstr_protocol::web::origin::ascii_url;
use turnstr_protocol::{Code, Refusal};

use super::{Answer, Listener, Request};

const ERROR: HeaderName = HeaderName::from_static("x-turnstr-error");

pub trait Reply {
    fn into_response(self) -> Answer;

    /// `None` for what is not JSON.
    fn schema(_: &mut SchemaGenerator) -> Option<Schema> {
        None
    }
}

impl Reply for HttpResponse {
    fn into_response(self) -> Answer {
        Ok(self)
    }
}

pub struct Json<T>(pub T);

impl<T: Serialize + JsonSchema> Reply for Json<T> {
    fn into_response(self) -> Answer {
        Ok(json_response(StatusCode::OK, &self.0))
    }

    fn schema(generator: &mut SchemaGenerator) -> Option<Schema> {
        Some(generator.subschema_for::<T>())
    }
}

fn json_response(status: StatusCode, value: &impl Serialize) -> HttpResponse {
    let mut body = Vec::with_capacity(1024);
    if serde_json::to_writer(&mut body, value).is_err() {
        return HttpResponse::new(StatusCode::INTERNAL_SERVER_ERROR);
    }
    let mut response = HttpResponse::with_body(status, body).map_into_boxed_body();
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

#[derive(Serialize, JsonSchema)]
pub struct Done {
    success: bool,
}

pub fn done() -> Answer<Json<Done>> {
    Ok(Json(Done { success: true }))
}

/// `url` is absolute, as some proxies would resolve another against our internal address.
pub fn redirect(url: &str) -> HttpResponse {
    HttpResponse::Found()
        .insert_header((header::LOCATION, ascii_url(url)))
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::REFERRER_POLICY, "no-referrer"))
        .finish()
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub struct ErrorBody<'a> {
    success: bool,
    code: Code,
    /// The cause, and the remedy if there is one.
    message: &'a str,
    /// The same text as `message`.
    error: &'a str,
}

impl<'a> From<&'a Refusal> for ErrorBody<'a> {
    fn from(refusal: &'a Refusal) -> Self {
        Self {
            success: false,
            code: refusal.code,
            message: &refusal.message,
            error: &refusal.message,
        }
    }
}

pub fn refusal_headers(refusal: &Refusal, headers: &mut HeaderMap) {
    headers.insert(ERROR, HeaderValue::from_static(refusal.code.name()));
    if refusal.status == 401 {
        headers.insert(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Nostr, Bearer realm="turnstr""#),
        );
    }
    if let Some(seconds) = refusal.retry_after {
        headers.insert(header::RETRY_AFTER, seconds.into());
    }
}

impl Request<'_> {
    /// Counts, audits and renders a refusal.
    pub fn refuse(&self, refusal: &Refusal) -> HttpResponse {
        self.record(refusal);
        let status = StatusCode::from_u16(refusal.status).unwrap_or(StatusCode::FORBIDDEN);
        let mut response = json_response(status, &ErrorBody::from(refusal));
        refusal_headers(refusal, response.headers_mut());
        response
    }

    /// Counts and audits a refusal that is answered in another form.
    pub fn record(&self, refusal: &Refusal) {
        let gateway = self.gateway();
        if self.worker.listener == Listener::Public {
            gateway.metrics.count_refusal(refusal.code);
        }
        if refusal.code != Code::NotFound {
            gateway.audit.record(Topic::Refusal, &self.caller, || {
                json!({"code": refusal.code, "route": self.route.get(), "app": *self.caller.app.borrow(), "method": self.caller.via.get().name()})
            });
        }
    }
}
