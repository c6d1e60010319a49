//! One connection to the gateway, and what its answers mean for a run.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::HeaderValue;
use hyper::http::response::Parts;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use turnstr_actors::base::net::{Reach, dial};
use turnstr_protocol::text::plain_line;
use turnstr_protocol::web::origin::Origin;

const MAX_ANSWER: usize = 64 << 20;
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Why an operation was no success: one of the gateway's error codes, or of ours.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub Cow<'static, str>);

pub const BROKEN: Failure = Failure(Cow::Borrowed("CONNECTION_FAILED"));
/// It lifts only after minutes, so it is told from other rate limits, by the name of its setting.
pub const NEW_ACCOUNTS: Failure = Failure(Cow::Borrowed("limits.new_accounts"));
pub const TIMED_OUT: Failure = Failure(Cow::Borrowed("NO_ANSWER"));
pub const UNREADABLE: Failure = Failure(Cow::Borrowed("UNREADABLE_ANSWER"));

/// A request, ready to be sent again and again. Up to a million are kept, so it holds no map of headers.
#[derive(Clone, Default)]
pub struct Request {
    method: &'static str,
    target: Cow<'static, str>,
    headers: Vec<(&'static str, Bytes)>,
    body: Bytes,
}

impl Request {
    pub fn new(method: &'static str, target: impl Into<Cow<'static, str>>, host: &Origin) -> Self {
        Self { method, target: target.into(), ..Self::default() }.header("host", host.authority())
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, Bytes::copy_from_slice(value.as_bytes())));
        self
    }

    pub fn json(self, body: &impl Serialize) -> Self {
        self.body("application/json", serde_json::to_string(body).unwrap_or_default())
    }

    pub fn body(self, media_type: &str, body: String) -> Self {
        Self { body: body.into(), ..self }.header("content-type", media_type)
    }

    fn build(&self) -> hyper::http::Result<hyper::Request<Full<Bytes>>> {
        let mut request = hyper::Request::builder().method(self.method).uri(&*self.target);
        for (name, value) in &self.headers {
            request = request.header(*name, HeaderValue::from_maybe_shared(value.clone())?);
        }
        request.body(self.body.clone().into())
    }
}

/// One connection, made again after any fault.
pub struct Client<'a> {
    url: &'a Origin,
    sender: Option<SendRequest<Full<Bytes>>>,
    /// The `name=value` of the last answer's cookie.
    pub cookie: String,
    /// Where the last redirect led.
    pub location: String,
}

impl<'a> Client<'a> {
    pub fn new(url: &'a Origin) -> Self {
        Self { url, sender: None, cookie: String::new(), location: String::new() }
    }

    pub async fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, Failure> {
        serde_json::from_slice(&self.send(request).await?).map_err(|_| UNREADABLE)
    }

    /// Gives the body of a 2xx answer.
    pub async fn send(&mut self, request: &Request) -> Result<Bytes, Failure> {
        let (head, body) = self.exchange(request).await.map_err(|_| BROKEN)?;
        let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
        if let Some(cookie) = header("set-cookie").and_then(|cookie| cookie.split(';').next()) {
            cookie.clone_into(&mut self.cookie);
        }
        if let Some(location) = header("location") {
            location.clone_into(&mut self.location);
        }
        if head.status.is_success() {
            return Ok(body);
        }
        if String::from_utf8_lossy(&body).contains(&*NEW_ACCOUNTS.0) {
            return Err(NEW_ACCOUNTS);
        }
        let code = header("x-turnstr-error").map(|code| plain_line(code, 40));
        Err(Failure(code.unwrap_or_else(|| format!("HTTP_{}", head.status.as_u16())).into()))
    }

    async fn exchange(&mut self, request: &Request) -> Result<(Parts, Bytes), BoxError> {
        // While it is out of its place, a fault or a time-out drops it.
        let mut sender = if let Some(mut sender) = self.sender.take()
            && sender.ready().await.is_ok()
        {
            sender
        } else {
            Box::pin(self.connect()).await?
        };
        let (head, body) = sender.send_request(request.build()?).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER).collect().await?.to_bytes();
        self.sender = Some(sender);
        Ok((head, body))
    }

    async fn connect(&self) -> Result<SendRequest<Full<Bytes>>, BoxError> {
        let stream = dial(&self.url.as_str().parse()?, Reach::Anywhere).await?;
        let (sender, connection) = handshake(TokioIo::new(stream)).await?;
        actix::spawn(connection);
        Ok(sender)
    }
}

type BoxError = Box<dyn std::error::Error + Send + Sync>;
