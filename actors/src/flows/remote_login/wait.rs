//! Following a login, and collecting it: once with its `id` alone, and again with its `resume`.

use std::pin::Pin;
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
use crate::base::clock;
use crate::flows::pipeline::{Login, Pipeline};
use crate::services::sessions::Grant;
use crate::state::ephemeral::{Key, Proof};

/// Notices can be lost, and an expiry sends none.
const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// One request for news of a login.
#[derive(Clone, Copy)]
pub struct Poll<'a> {
    pub id: &'a str,
    pub resume: Option<&'a str>,
    /// The stage or `auth_url` that its sender knows of.
    pub seen: Option<&'a str>,
    /// Whether its cookies can be out of date after a wait. It then has to ask again before it collects.
    pub is_browsers: bool,
}

/// How often a poll may be handed the outcome.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    Once,
    Again,
}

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
    /// Waits until the login is past what the poll has seen, or until `login.wait` is up or `cut_short` resolves.
    pub async fn follow(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        poll: Poll<'_>,
        mut cut_short: Pin<&mut impl Future<Output = ()>>,
    ) -> Result<Status, Refusal> {
        let (key, right) = (progress_key(poll.id), self.right_of(poll)?);
        let mut watcher = self.ephemeral.notices.watch(key);
        let (until, mut winner_due) = (Instant::now() + self.config.login.wait.0, None);
        let mut has_waited = false;
        loop {
            let status = match self.ephemeral.get(key).await?.ok_or_else(unknown)? {
                Progress::Signed { is_login: true, .. } | Progress::Collected { .. }
                    if poll.is_browsers && has_waited =>
                {
                    return Ok(Status::Pending { stage: Stage::Signing });
                }
                Progress::Signed { is_login: true, .. } if let Some(due) = winner_due => {
                    if Instant::now() >= due {
                        return Err(unknown());
                    }
                    let _ = tokio::time::timeout(LOOK_AGAIN, watcher.changed()).await;
                    continue;
                }
                Progress::Signed { event, is_login: true } => {
                    match Box::pin(self.collect(pipeline, login, key, *event, right)).await? {
                        Some(status) => return Ok(status),
                        None if right == Right::Once => return Err(unknown()),
                        // An earlier poll of the same page is collecting it, and will post the session.
                        None => winner_due = Some(Instant::now() + self.config.store.timeout.0 * 2),
                    }
                    continue;
                }
                Progress::Signed { event, .. } => {
                    return Box::pin(self.hand_out(key, event, right)).await;
                }
                Progress::Collected { session, new_account } if right == Right::Again => {
                    let policy = &self.rulebook.current().policy;
                    policy.expect_may_log_in(login.page, session.app.as_deref())?;
                    let grant =
                        Box::pin(self.sessions.grant_again(login.caller, session, policy)).await?;
                    return Ok(Status::Done(Grant { new_account, ..grant }.into()));
                }
                Progress::Collected { .. } => return Err(unknown()),
                Progress::Failed(code, message) => return Ok(Status::Failed { code, message }),
                Progress::AuthUrl(auth_url) => Status::AuthUrl { auth_url },
                Progress::Pending(stage) => Status::Pending { stage },
            };
            if status.is_news(poll.seen) || Instant::now() >= until {
                return Ok(status);
            }
            has_waited = true;
            tokio::select! {
                biased;
                () = &mut cut_short => return Ok(status),
                _ = tokio::time::timeout_at(until.min(Instant::now() + LOOK_AGAIN), watcher.changed()) => {}
            }
        }
    }

    fn right_of(&self, poll: Poll) -> Result<Right, Refusal> {
        let Some(resume) = poll.resume else { return Ok(Right::Once) };
        self.resumes.open(resume, poll.id.as_bytes()).map(|_| Right::Again).ok_or_else(unknown)
    }

    /// The challenge is spent once, and that decides among racing requests. The others get `None`.
    async fn collect(
        &self,
        pipeline: &Pipeline,
        login: Login<'_>,
        key: Key,
        event: Event,
        right: Right,
    ) -> Result<Option<Status>, Refusal> {
        // The wrong page must not be able to make the login fail for the right one.
        if let Some(challenge) = challenge_in(&event) {
            self.rulebook.current().policy.expect_may_log_in(login.page, named_app(challenge))?;
        }
        let lifetime = self.config.login.approval_timeout.0;
        match pipeline
            .log_in(login, pipeline.verify_native(event, Purpose::Login, LOGIN_PATH))
            .await
        {
            Ok(grant) => {
                let collected = Progress::Collected {
                    session: grant.session.clone(),
                    new_account: grant.new_account,
                };
                let _ = match right {
                    Right::Once => self.ephemeral.take::<Progress>(key).await.map(drop),
                    Right::Again => self.ephemeral.post(key, &collected, lifetime).await,
                };
                self.metrics.connect_stages.with_label_values(&["collected"]).inc();
                Ok(Some(Status::Done(grant.into())))
            }
            Err(refusal) if refusal.is_transient() => Err(refusal),
            Err(refusal) if refusal.code == Code::Replayed => Ok(None),
            Err(Refusal { code, message, .. }) => {
                self.metrics.connect_failures.with_label_values(&[code.name()]).inc();
                self.ephemeral
                    .post(key, &Progress::Failed(code, message.to_string()), lifetime)
                    .await?;
                Ok(Some(Status::Failed { code, message: message.into() }))
            }
        }
    }

    /// Hands out an event that the page will redeem itself.
    async fn hand_out(&self, key: Key, event: Box<Event>, right: Right) -> Result<Status, Refusal> {
        let now = clock::now().unix();
        let mark = Proof { key, dated: now, good_until: now + self.lifetime().as_secs() };
        let is_first = self.ephemeral.is_first_use(mark).await?;
        if right == Right::Once {
            if !is_first {
                return Err(unknown());
            }
            let _ = self.ephemeral.take::<Progress>(key).await;
        }
        Ok(Status::Signed { event })
    }
}

impl Status {
    /// Any stage is news after a URL. The pages give one when they must not wait.
    fn is_news(&self, seen: Option<&str>) -> bool {
        match self {
            Self::Pending { stage } => match seen {
                None => false,
                Some(url) if url.contains(':') => true,
                Some("signing") => *stage != Stage::Signing,
                Some(_) => *stage == Stage::Signing,
            },
            Self::AuthUrl { auth_url } => seen != Some(auth_url),
            _ => true,
        }
    }
}

fn unknown() -> Refusal {
    Code::NotFound.because("no login has that id: it has expired, or was collected already")
}
