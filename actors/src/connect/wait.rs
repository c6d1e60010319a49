//! Following a login, and collecting it once.

use std::time::Duration;

use nostr::prelude::Event;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::time::Instant;
use turnstr_protocol::proof::challenge::{Purpose, named_app};
use turnstr_protocol::proof::event::SignedEvent;
use turnstr_protocol::proof::login::{LOGIN_PATH, challenge_in};
use turnstr_protocol::{Code, Refusal};

use super::{Progress, RemoteLogins, Stage, progress_key};
use crate::board::Key;
use crate::pipeline::{Login, Pipeline};
use crate::session::Grant;

/// Notices can be lost, and an expiry sends none.
const LOOK_AGAIN: Duration = Duration::from_secs(5);

#[derive(Serialize, JsonSchema)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Status {
    Pending {
        stage: Stage,
    },
    /// The signer wants the user to visit this page.
    AuthUrl {
        auth_url: String,
    },
    Failed {
        code: Code,
        message: String,
    },
    Done(Box<Grant>),
    Signed {
        #[schemars(with = "SignedEvent")]
        event: Box<Event>,
    },
}

impl RemoteLogins {
    /// Waits until the login is past `seen`, which is a stage or an `auth_url`, or until `login.wait`
    /// is up or `cut_short` resolves.
    pub async fn follow(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        id: &str,
        seen: Option<&str>,
        cut_short: impl Future<Output = ()>,
    ) -> Result<Status, Refusal> {
        let (board, key) = (&self.board, progress_key(id));
        let (mut watcher, mut cut_short) = (board.notices.watch(key), std::pin::pin!(cut_short));
        let until = Instant::now() + self.config.login.wait.0;
        loop {
            let (status, is_news) = match board.get(key).await?.ok_or_else(unknown)? {
                Progress::Signed { event, is_login: true } => {
                    return Box::pin(self.collect(pipeline, login, key, *event)).await;
                }
                Progress::Signed { event, .. } => {
                    return self.take(key).await.map(|()| Status::Signed { event });
                }
                Progress::Failed(code, message) => return Ok(Status::Failed { code, message }),
                Progress::AuthUrl(auth_url) => {
                    (Status::AuthUrl { auth_url: auth_url.clone() }, seen != Some(&auth_url))
                }
                Progress::Pending(stage) => (
                    Status::Pending { stage },
                    seen.is_some_and(|seen| {
                        (seen == "signing") != (stage == Stage::Signing) || seen.contains(':')
                    }),
                ),
            };
            if is_news || Instant::now() >= until {
                return Ok(status);
            }
            tokio::select! {
                _ = tokio::time::timeout_at(until.min(Instant::now() + LOOK_AGAIN), watcher.changed()) => {}
                () = &mut cut_short => return Ok(status),
            }
        }
    }

    /// The challenge is spent once, and that decides among racing requests.
    async fn collect(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        key: Key,
        event: Event,
    ) -> Result<Status, Refusal> {
        // The wrong page must not be able to make the login fail for the right one.
        if let Some(challenge) = challenge_in(&event) {
            self.rulebook.current().policy.expect_may_log_in(login.page, named_app(challenge))?;
        }
        match pipeline
            .log_in(login, pipeline.verify_native(event, Purpose::Login, LOGIN_PATH))
            .await
        {
            Ok(grant) => {
                let _ = self.take(key).await;
                self.metrics.connect_stages.with_label_values(&["collected"]).inc();
                Ok(Status::Done(grant.into()))
            }
            Err(refusal) if refusal.is_transient() => Err(refusal),
            Err(refusal) if refusal.code == Code::Replayed => Err(unknown()),
            Err(Refusal { code, message, .. }) => {
                self.metrics.connect_failures.with_label_values(&[code.name()]).inc();
                self.board
                    .post(
                        key,
                        &Progress::Failed(code, message.to_string()),
                        self.config.login.approval_timeout.0,
                    )
                    .await?;
                Ok(Status::Failed { code, message: message.into() })
            }
        }
    }

    async fn take(&self, key: Key) -> Result<(), Refusal> {
        self.board.take::<Progress>(key).await?.map(drop).ok_or_else(unknown)
    }
}

fn unknown() -> Refusal {
    Code::NotFound.because("no login has that id: it has expired, or was collected already")
}
