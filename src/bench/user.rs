//! One connection's users, and what they do in each scenario.

use std::cell::RefCell;
use std::time::Duration;

use nostr::prelude::Keys;
use serde::Deserialize;
use serde_json::json;
use turnstr_actors::base::clock;
use turnstr_protocol::Unix;
use turnstr_protocol::proof::event::Template;

use super::client::{BROKEN, Client, Failure, Request, TIMED_OUT, TIMEOUT, UNREADABLE};
use super::proofs::{Signature, SignedRequests};
use super::relay::Publisher;
use super::remote_signer;
use super::{Credential, Options, Scenario, Target};
use crate::signer_client::SignerClient;

/// How long a login before the run keeps trying while it is rate-limited.
const SETUP_TRIES: u32 = 100;

struct User {
    keys: Keys,
    /// The whole request that uses its session.
    visit: Request,
    refresh_token: String,
    /// When its access token needs replacing, unless it uses the cookie.
    renew_at: Option<Unix>,
}

#[derive(Deserialize)]
struct Challenge {
    event: Template,
}

#[derive(Deserialize)]
struct Grant {
    access_token: String,
    expires_in: u64,
    refresh_token: String,
}

impl User {
    fn use_token(&mut self, visit: Request, grant: &Grant) {
        self.visit = visit.header("authorization", &format!("Bearer {}", grant.access_token));
        self.renew_at = Some(clock::now().unix() + grant.expires_in * 3 / 4);
    }
}

/// No user is shared with another connection, so a refresh token is never sent twice.
pub(super) struct UserGroup<'a> {
    options: &'a Options,
    target: &'a Target,
    client: Client<'a>,
    users: Vec<User>,
    turn: usize,
    forgery: SignedRequests,
    signer: Option<SignerClient>,
    publisher: Option<Publisher>,
}

impl<'a> UserGroup<'a> {
    /// Makes `size` users, and signs them in if the scenario needs sessions. `first` numbers the first.
    pub async fn gather(
        options: &'a Options,
        target: &'a Target,
        first: usize,
        size: usize,
        on_user: impl Fn(),
    ) -> Result<Self, Failure> {
        let mut group = Self {
            options,
            target,
            client: Client::new(&target.url),
            users: Vec::with_capacity(size),
            turn: 0,
            forgery: SignedRequests::default(),
            signer: None,
            publisher: None,
        };
        // A connection that has sent nothing is timed out much sooner than an idle one.
        if group.client.send(&Request::new("GET", "/healthz", &target.url)).await == Err(BROKEN) {
            return Err(BROKEN);
        }
        for number in first..first + size {
            let mut user = User {
                keys: Keys::generate(),
                visit: Request::default(),
                refresh_token: String::new(),
                renew_at: None,
            };
            if matches!(
                options.scenario,
                Scenario::Session
                    | Scenario::Refresh
                    | Scenario::Proxy
                    | Scenario::Mix
                    | Scenario::Oidc
            ) {
                let grant = group.log_in_with_retries(&user.keys).await?;
                let uses_cookie = options.credential == Credential::Cookie
                    || (options.credential == Credential::Both && number % 2 == 1);
                if options.scenario == Scenario::Oidc {
                    user.visit = options
                        .oidc
                        .authorization(&target.url)
                        .header("cookie", &group.client.cookie);
                } else if options.credential == Credential::Token {
                    user.visit = group.visit_with_app_token(&grant).await?;
                } else if uses_cookie {
                    user.visit = group.visit().header("cookie", &group.client.cookie);
                } else {
                    user.use_token(group.visit(), &grant);
                    // A token's signature is checked at its first use, which is no part of a steady load.
                    let bearer = format!("Bearer {}", grant.access_token);
                    let _ = group
                        .client
                        .send(
                            &Request::new("GET", "/v1/me", &target.url)
                                .header("authorization", &bearer),
                        )
                        .await;
                }
                user.refresh_token = grant.refresh_token;
            }
            group.users.push(user);
            on_user();
        }
        Ok(group)
    }

    async fn log_in_with_retries(&mut self, keys: &Keys) -> Result<Grant, Failure> {
        for _ in 0..SETUP_TRIES {
            match tokio::time::timeout(TIMEOUT, self.log_in(keys)).await.map_err(|_| TIMED_OUT)? {
                Err(Failure(code)) if code == "RATE_LIMITED" || code == "OVERLOADED" => {
                    tokio::time::sleep(Duration::from_millis(rand::random_range(200..1000))).await
                }
                outcome => return outcome,
            }
        }
        self.log_in(keys).await
    }

    /// Its first use asks the database, which is no part of a steady load.
    async fn visit_with_app_token(&mut self, grant: &Grant) -> Result<Request, Failure> {
        #[derive(Deserialize)]
        struct Issued {
            token: String,
        }
        let bearer = |token| format!("Bearer {token}");
        let create =
            self.post("/v1/me/tokens").header("authorization", &bearer(&grant.access_token));
        let Issued { token } = self
            .client
            .call(
                &create.json(&json!({"app": self.options.oidc.app_name, "name": "turnstr bench"})),
            )
            .await?;
        let visit = self.visit().header("authorization", &bearer(&token));
        self.client.send(&visit).await?;
        Ok(visit)
    }

    fn visit(&self) -> Request {
        match &self.target.app {
            Some(app) if self.options.scenario == Scenario::Proxy => Request::new("GET", "/", app),
            _ => self.target.check(),
        }
    }

    fn next_user(&mut self) -> Result<usize, Failure> {
        self.turn += 1;
        self.turn.checked_rem(self.users.len()).ok_or(UNREADABLE)
    }

    fn next_keys(&mut self) -> Result<Keys, Failure> {
        let index = self.next_user()?;
        self.users.get(index).map(|user| user.keys.clone()).ok_or(UNREADABLE)
    }

    pub fn sign_proof(&mut self) -> Result<Request, Failure> {
        self.target.proof(&self.signing_keys()?, Signature::Genuine)
    }

    fn signing_keys(&mut self) -> Result<Keys, Failure> {
        if self.options.new_accounts { Ok(Keys::generate()) } else { self.next_keys() }
    }

    /// Does one operation.
    pub async fn act(&mut self, signed_ahead: &RefCell<SignedRequests>) -> Result<(), Failure> {
        let scenario = match (self.options.scenario, rand::random_range(0..100)) {
            (Scenario::Mix, 0..2) => Scenario::Login,
            (Scenario::Mix, 2..5) => Scenario::Refresh,
            (Scenario::Mix, 5..10) => Scenario::Nip98,
            (scenario, _) => scenario,
        };
        match scenario {
            Scenario::Session | Scenario::Proxy | Scenario::Mix => {
                let index = self.next_user()?;
                if self
                    .users
                    .get(index)
                    .and_then(|user| user.renew_at)
                    .is_some_and(|at| clock::now().unix() >= at)
                {
                    Box::pin(self.refresh(index)).await?;
                }
                self.client.send(&self.users.get(index).ok_or(UNREADABLE)?.visit).await.map(drop)
            }
            Scenario::Nip98 => {
                let request = signed_ahead.borrow_mut().take();
                let request = request.map_or_else(|| self.sign_proof(), Ok)?;
                self.client.send(&request).await.map(drop)
            }
            Scenario::Flood => self
                .client
                .send(
                    self.forgery
                        .reuse(|| self.target.proof(&Keys::generate(), Signature::Forged))?,
                )
                .await
                .map(drop),
            Scenario::Login => {
                let keys = self.signing_keys()?;
                self.log_in(&keys).await.map(drop)
            }
            Scenario::Refresh => {
                let index = self.next_user()?;
                self.refresh(index).await
            }
            Scenario::Oidc => {
                let index = self.next_user()?;
                let authorization = &self.users.get(index).ok_or(UNREADABLE)?.visit;
                Box::pin(self.options.oidc.sign_in(
                    &mut self.client,
                    &self.target.url,
                    authorization,
                ))
                .await
            }
            Scenario::Nip46 => Box::pin(self.log_in_remotely()).await,
            Scenario::Relay => Box::pin(self.publish()).await,
        }
    }

    /// `Origin` makes a login one for the app.
    fn post(&self, path: &'static str) -> Request {
        let request = Request::new("POST", path, &self.target.url);
        let is_for_gateway =
            self.options.scenario == Scenario::Oidc || self.options.credential == Credential::Token;
        match &self.target.app {
            Some(app) if !is_for_gateway => request.header("origin", app.as_str()),
            _ => request,
        }
    }

    async fn log_in(&mut self, keys: &Keys) -> Result<Grant, Failure> {
        let Challenge { event } =
            self.client.call(&self.post("/v1/challenge").json(&json!({}))).await?;
        let event = event.sign(keys).map_err(|_| UNREADABLE)?;
        self.client
            .call(
                &self.post("/v1/login").json(&std::collections::BTreeMap::from([("event", event)])),
            )
            .await
    }

    async fn refresh(&mut self, index: usize) -> Result<(), Failure> {
        let (request, visit) = (self.post("/v1/refresh"), self.visit());
        let user = self.users.get_mut(index).ok_or(UNREADABLE)?;
        let grant: Grant =
            self.client.call(&request.json(&json!({"refresh_token": user.refresh_token}))).await?;
        if user.renew_at.is_some() {
            user.use_token(visit, &grant);
        }
        user.refresh_token = grant.refresh_token;
        Ok(())
    }

    async fn publish(&mut self) -> Result<(), Failure> {
        let keys = &self.users.first().ok_or(UNREADABLE)?.keys;
        let mut publisher = match self.publisher.take() {
            Some(publisher) => publisher,
            None => Publisher::connect(self.target, keys).await?,
        };
        let outcome = publisher.publish(keys).await;
        self.publisher = (outcome != Err(BROKEN)).then_some(publisher);
        outcome
    }

    async fn log_in_remotely(&mut self) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Started {
            id: String,
            uri: String,
        }
        #[derive(Deserialize)]
        struct Status {
            status: String,
            code: Option<String>,
        }
        let (keys, mut signer) = (
            self.next_keys()?,
            match self.signer.take() {
                Some(signer) => signer,
                None => remote_signer::connect(&self.target.url).await?,
            },
        );
        let Started { id, uri } =
            match self.client.call(&self.post("/v1/connect").json(&json!({}))).await {
                Ok(started) => started,
                Err(failure) => {
                    self.signer = Some(signer);
                    return Err(failure);
                }
            };
        remote_signer::scan(&mut signer, &uri, &keys).await?;
        self.signer = Some(signer);
        loop {
            match self.client.call(&self.post("/v1/connect/wait").json(&json!({"id": id}))).await? {
                Status { status, .. } if status == "done" => return Ok(()),
                Status { code: Some(code), .. } => return Err(Failure(code.into())),
                _ => {}
            }
        }
    }
}
