//! Reading a request's body, within limits on its size, its time, and the memory of all together.

use std::sync::Arc;

use actix_web::dev::Payload;
use actix_web::http::header;
use bytes::{Bytes, BytesMut};
use futures_util::{FutureExt, StreamExt};
use nostr::prelude::PublicKey;
use serde::de::DeserializeOwned;
use turnstr_actors::base::bounds::{Budget, Holder};
use turnstr_protocol::text::json;
use turnstr_protocol::{Code, Refusal};

use super::{Answer, Request};

pub const MAX_BODY: usize = 64 * 1024;
/// A body counts toward the total once it is longer than this.
const SMALL: usize = 4096;

/// Whose memory a body takes, and how much of it at most.
struct Allowance<'a> {
    budget: &'a Arc<Budget>,
    holders: &'a [Holder],
    limit: usize,
}

impl Request<'_> {
    pub fn take_payload(&self) -> Payload {
        self.payload.take().unwrap_or(Payload::None)
    }

    /// Whether the body has been taken, and so cannot be streamed on.
    pub fn has_lost_body(&self) -> bool {
        let payload = self.payload.take();
        let is_lost = payload.is_none();
        self.payload.set(payload);
        is_lost
    }

    /// The body as JSON, whatever its `Content-Type`. An empty one reads as `{}`.
    pub async fn json<T: DeserializeOwned>(&self) -> Answer<T> {
        self.json_up_to(MAX_BODY).await
    }

    pub async fn json_up_to<T: DeserializeOwned>(&self, limit: usize) -> Answer<T> {
        match self.body(limit).await?.trim_ascii() {
            [] => json("the empty body", b"{}"),
            // serde would read a list as a struct's fields in order.
            [b'[', ..] => Err(Code::Malformed.because("the body must be a JSON object")),
            body => json("the body", body),
        }
    }

    /// The body, if [`Self::read_upload`] has read it.
    pub fn upload(&self) -> Option<Bytes> {
        self.upload.borrow().clone()
    }

    /// Reads and keeps a body that `signer` has signed, on its way to an app.
    pub async fn read_upload(&self, signer: PublicKey) -> Answer<Bytes> {
        let (budget, limit) = (&self.worker.site.bodies.uploads, self.settings().proxy.max_payload);
        let holders = &[self.caller.holder(), Holder::Key(signer)];
        let body = self.read(Allowance { budget, holders, limit }).await?;
        self.upload.replace(Some(body.clone()));
        Ok(body)
    }

    /// Reads the body now, for a handler that asks for it later.
    pub async fn keep_body(&self) -> Answer<()> {
        self.upload.replace(Some(self.body(MAX_BODY).await?));
        Ok(())
    }

    pub async fn body(&self, limit: usize) -> Answer<Bytes> {
        if let Some(kept) = self.upload() {
            return Ok(kept);
        }
        let budget = &self.worker.site.bodies.own_routes;
        self.read(Allowance { budget, holders: &[self.caller.holder()], limit }).await
    }

    /// Bytes count as they arrive, so an idle connection reserves nothing, and until the request ends.
    fn hold(&self, length: usize, allowance: &Allowance) -> Answer<()> {
        match &mut *self.held.borrow_mut() {
            _ if length <= SMALL => Ok(()),
            Some(claim) => claim.grow_to(length),
            held => {
                allowance.budget.claim(allowance.holders, length).map(|claim| *held = Some(claim))
            }
        }
    }

    async fn read(&self, allowance: Allowance<'_>) -> Answer<Bytes> {
        let (mut payload, limit) = (self.take_payload(), allowance.limit);
        let too_large = || Code::TooLarge.because(format!("the body is longer than {limit} bytes"));
        if self.declared_length().is_some_and(|length| length > limit as u64) {
            return Err(too_large());
        }
        let mut body = BytesMut::new();
        let mut read = std::pin::pin!(async {
            while let Some(chunk) = payload.next().await {
                let chunk = chunk.map_err(|_| Code::Malformed.because("the body was cut short"))?;
                if body.len() + chunk.len() > limit {
                    return Err(too_large());
                }
                self.hold(body.len() + chunk.len(), &allowance)?;
                body.extend_from_slice(&chunk);
            }
            Ok::<_, Refusal>(body.freeze())
        });
        // Most bodies arrive with their head, and need no timer.
        if let Some(body) = (&mut read).now_or_never() {
            return body;
        }
        let time_limit =
            self.settings().server.request_timeout.0 * (1 + (limit >> 20).min(60) as u32);
        tokio::time::timeout(time_limit, read)
            .await
            .map_err(|_| Code::TimedOut.because("the body did not arrive in time"))?
    }

    pub fn declared_length(&self) -> Option<u64> {
        self.header(&header::CONTENT_LENGTH)?.parse().ok()
    }

    pub fn has_body(&self) -> bool {
        self.declared_length().is_some_and(|length| length > 0)
            || self.http.headers().contains_key(header::TRANSFER_ENCODING)
    }
}
