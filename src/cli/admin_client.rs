//! Calls to the admin API of the gateway that the settings describe.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use turnstr_actors::data_dir::{ADMIN_TOKEN, read_secret};
use turnstr_actors::net::{Reach, fetch};
use turnstr_protocol::web::origin::query_value;

use crate::settings::{self, reachable};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ANSWER: usize = 512 << 20;

pub struct Call {
    method: &'static str,
    target: String,
    body: Value,
}

impl Call {
    pub fn new(method: &'static str, path: &str) -> Self {
        Self { method, target: path.into(), body: Value::Null }
    }

    pub fn segment(self, text: &str) -> Self {
        // A URL parser would resolve a segment of dots.
        Self { target: format!("{}/{}", self.target, query_value(&text.replace('.', "_"))), ..self }
    }

    pub fn query(self, name: &str, value: Option<&str>) -> Self {
        let Some(value) = value else { return self };
        let separator = if self.target.contains('?') { '&' } else { '?' };
        Self { target: format!("{}{separator}{name}={}", self.target, query_value(value)), ..self }
    }

    pub fn body(self, body: Value) -> Self {
        Self { body, ..self }
    }

    pub fn send(self, file: Option<&Path>) -> Result<Value> {
        let settings = settings::load(file)?.settings;
        let (address, token_file) =
            (reachable(settings.server.admin_listen), settings.server.data_dir.join(ADMIN_TOKEN));
        let token = settings.admin.token.map_or_else(|| read_secret(&token_file), Ok);
        let token = token.with_context(|| format!("cannot read the admin token in {}; pass the gateway's --config, or set admin.token", token_file.display()))?;
        let request = hyper::Request::builder()
            .method(self.method)
            .header("authorization", format!("Bearer {}", token.expose()));
        let (url, body) = (
            format!("http://{address}{}", self.target).parse()?,
            if self.body.is_null() { String::new() } else { self.body.to_string() },
        );
        let answer = actix::System::new().block_on(async {
            anyhow::Ok(
                tokio::time::timeout(
                    TIMEOUT,
                    fetch(&url, Reach::Anywhere, request, body.into(), MAX_ANSWER),
                )
                .await??,
            )
        });
        let answer = answer.with_context(|| {
            format!("cannot reach the admin listener at {address}; is the gateway running?")
        })?;
        let value: Value = serde_json::from_slice(answer.body())
            .with_context(|| format!("{address} is not a turnstr admin listener"))?;
        match value.get("message").and_then(Value::as_str) {
            _ if answer.status().is_success() => Ok(value),
            Some(message)
                if message.contains("no such route")
                    && ["/admin/pairings", "/nip46/"]
                        .iter()
                        .any(|start| self.target.starts_with(start))
                    && !self.target.ends_with('/') =>
            {
                bail!("this gateway has no [signer] section")
            }
            message => bail!("{}", message.unwrap_or("the gateway refused")),
        }
    }
}
