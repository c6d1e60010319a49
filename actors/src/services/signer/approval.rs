//! Requests that need a person's yes: beyond a client's permissions, a pairing with no secret, or
//! a new account.

use std::sync::Arc;

use nostr::prelude::{Keys, PublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use turnstr_protocol::keys::pubkey;
use turnstr_protocol::nip46::Outcome;
use turnstr_protocol::nip46::permission::{Operation, Permission};
use turnstr_protocol::people::{Person, nip05};
use turnstr_protocol::policy::Pubkey;
use turnstr_protocol::proof::event::Template;
use turnstr_protocol::{Code, Refusal, Secret, Unix};

use super::call::Call;
use super::keys::Hosted;
use super::pairing::{granted, new_pairing};
use super::{Bunker, Signer};
use crate::base::bounds::Holder;
use crate::base::clock;
use crate::base::telemetry::Caller;
use crate::state::ephemeral::Key;
use crate::state::store::{CreatedKey, Pairing};

/// The most that an unpaired client can have kept for an owner to read.
const MAX_STRANGERS_REQUEST: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Approval {
    call: Call,
    client_name: Option<String>,
    expires_at: Unix,
}

/// What an owner is shown.
#[derive(Serialize, JsonSchema)]
pub struct Question {
    key: String,
    pubkey: Pubkey,
    npub: String,
    client: Pubkey,
    /// The client's own word.
    client_name: Option<String>,
    method: String,
    params: Vec<String>,
    /// Exactly what would be signed.
    event: Option<Template>,
    /// What `always` would grant.
    permission: Option<Permission>,
    expires_at: Unix,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    Once,
    Always,
    Deny,
}

/// Who answers a question.
#[derive(Clone, Copy)]
struct Owner {
    pubkey: PublicKey,
    address: Holder,
}

fn approval_key(id: &str) -> Key {
    Key::new("approval", id.as_bytes())
}

fn is_pairing(call: &Call) -> bool {
    matches!(call.request.method.as_str(), "connect" | "create_account")
}

fn gone() -> Refusal {
    Code::NotFound.because("that request has expired, or was answered already")
}

impl Signer {
    pub async fn question(&self, id: &str, viewer: PublicKey) -> Result<Question, Refusal> {
        let (key, Approval { call, client_name, expires_at }) =
            self.bunker.approval(id, viewer).await?;
        let operation = Operation::parse(&call.request, &call.signer).ok();
        Ok(Question {
            key: key.name.clone(),
            pubkey: Pubkey(call.signer),
            npub: pubkey::npub(&call.signer),
            client: Pubkey(call.client),
            client_name,
            method: call.request.method.clone(),
            params: call
                .request
                .params
                .iter()
                .map(|param| param.as_str().map_or_else(|| param.to_string(), str::to_owned))
                .collect(),
            event: operation.as_ref().and_then(Operation::template).cloned(),
            permission: operation.map(|operation| operation.permission),
            expires_at,
        })
    }

    pub async fn decide(
        &self,
        caller: &Caller,
        id: &str,
        decider: PublicKey,
        freshness: Result<(), Refusal>,
        decision: Decision,
    ) -> Result<(), Refusal> {
        let (key, Approval { call, .. }) = self.bunker.approval(id, decider).await?;
        // With a client of their own, whoever has copied a cookie could have a login signed.
        if decision != Decision::Deny && is_pairing(&call) {
            freshness?;
        }
        self.bunker.ephemeral.take::<Approval>(approval_key(id)).await?.ok_or_else(gone)?;
        let outcome = match decision {
            Decision::Deny => Err(Code::Forbidden.because("the request was denied")),
            _ => {
                let (key, call) = (key.clone(), call.clone());
                let owner = Owner { pubkey: decider, address: caller.holder() };
                self.run(owner.address, async move |bunker| {
                    bunker.grant(&key, &call, owner, decision).await
                })
                .await
            }
        };
        if outcome.is_ok() && call.request.method == "create_account" {
            let _ = self.reload_keys().await;
        }
        let (caller, failure) =
            (caller.clone(), outcome.clone().err().filter(|_| decision != Decision::Deny));
        self.run(caller.holder(), async move |bunker| {
            let outcome =
                outcome.map_or_else(|why| Outcome::Error(why.message.into()), Outcome::Result);
            let outcome = bunker.record(&caller, &key, &call, outcome);
            bunker
                .ephemeral
                .put(call.key("question"), &outcome, bunker.settings.approval_timeout.0)
                .await?;
            bunker.relays.publish(&call.relays, call.seal(&key, outcome)?);
            Ok(())
        })
        .await?;
        failure.map_or(Ok(()), Err)
    }
}

impl Bunker {
    pub async fn ask_owner(
        &self,
        call: &Call,
        pairing: Option<&Pairing>,
    ) -> Result<Outcome, Refusal> {
        if let Some(outcome) = self.follow_question(call).await? {
            return Ok(outcome);
        }
        self.questions.charge((call.signer, call.client))?;
        if pairing.is_none() {
            if serde_json::json!(call.request).to_string().len() > MAX_STRANGERS_REQUEST {
                return Err(Code::TooLarge.because("the request is longer than 4096 bytes"));
            }
            self.strangers_questions.charge(call.source)?;
        }
        let (id, lifetime) = (Secret::random::<16>(), self.settings.approval_timeout);
        let client_name =
            pairing.map_or_else(|| call.pairing().name, |pairing| pairing.name.clone());
        let approval = Approval {
            call: call.clone(),
            client_name,
            expires_at: clock::now().unix() + lifetime.secs(),
        };
        let outcome =
            Outcome::AuthUrl(format!("{}/nip46/approve/{}", self.public_url, id.expose()));
        let key = approval_key(id.expose());
        match pairing {
            Some(_) => {
                self.ephemeral
                    .add(key, &approval, lifetime.0, &self.kept_bytes, &call.holders())
                    .await?
            }
            // Its size and rate are capped, so paired clients need not be able to crowd it out.
            None => self.ephemeral.put(key, &approval, lifetime.0).await?,
        }
        self.ephemeral.put(call.key("question"), &outcome, lifetime.0).await.map(|()| outcome)
    }

    /// For a call that was put to an owner: the same link while it is open, and then, once, the answer.
    pub async fn follow_question(&self, call: &Call) -> Result<Option<Outcome>, Refusal> {
        match self.ephemeral.get(call.key("question")).await? {
            Some(Outcome::Result(_) | Outcome::Error(_)) => {
                self.ephemeral.take(call.key("question")).await
            }
            open => Ok(open),
        }
    }

    /// Anyone who is signed in may approve a new account, and so becomes its owner.
    async fn approval(
        &self,
        id: &str,
        person: PublicKey,
    ) -> Result<(Arc<Hosted>, Approval), Refusal> {
        let approval: Approval = self.ephemeral.get(approval_key(id)).await?.ok_or_else(gone)?;
        let Call { signer, client, ref request, .. } = approval.call;
        let key = self.keys.load().with_pubkey(&signer).map_err(|_| gone())?;
        let is_owner = if key.is_created {
            let name = key.name.clone();
            self.store.read(move |tx| tx.owns_created_key(person, &name)).await?
        } else {
            let account = self.store.read(move |tx| tx.key(&person)).await?.map(|key| key.account);
            Person { pubkey: person, account }.names().any(|name| key.owners.contains(&name))
        };
        if request.method != "create_account" && !is_owner {
            return Err(Code::Forbidden.because("only an owner of the key may answer this request"));
        }
        let needs_pairing = !is_pairing(&approval.call);
        if needs_pairing && self.store.read(move |tx| tx.pairing(signer, client)).await?.is_none() {
            return Err(gone());
        }
        Ok((key, approval))
    }

    async fn grant(
        &self,
        key: &Hosted,
        call: &Call,
        owner: Owner,
        decision: Decision,
    ) -> Result<String, Refusal> {
        match call.request.method.as_str() {
            "create_account" => return self.create_account(call, owner).await,
            "connect" => {
                let pairing = call.pairing();
                return self
                    .store
                    .write(move |tx| tx.save_pairing(&pairing))
                    .await
                    .map(|()| "ack".into());
            }
            _ => {}
        }
        let (operation, signer, client) =
            (Operation::parse(&call.request, &call.signer)?, call.signer, call.client);
        let permission = operation.permission;
        self.store
            .write(move |tx| {
                let mut pairing = tx.pairing(signer, client)?.ok_or_else(gone)?;
                if decision == Decision::Always && !granted(&pairing).contains(&permission) {
                    pairing.granted = granted(&pairing)
                        .into_iter()
                        .chain([permission])
                        .map(String::from)
                        .collect::<Vec<_>>()
                        .join(",");
                    tx.save_pairing(&pairing)?;
                }
                Ok(())
            })
            .await?;
        operation.perform(&key.keys)
    }

    pub async fn offer_account(&self, call: &Call) -> Result<Outcome, Refusal> {
        if let Some(outcome) = self.follow_question(call).await? {
            return Ok(outcome);
        }
        self.free_name(call)?;
        self.ask_owner(call, None).await
    }

    fn free_name(&self, call: &Call) -> Result<String, Refusal> {
        if !self.settings.create_account {
            return Err(Code::Forbidden.because("this signer does not create accounts"));
        }
        let (name, domain) =
            (call.request.required(0)?.trim().to_ascii_lowercase(), self.public_url.authority());
        if call.request.optional(1).is_some_and(|asked| !asked.trim().eq_ignore_ascii_case(domain))
        {
            return Err(Code::Malformed.because(format!("this signer's domain is {domain}")));
        }
        if !nip05::is_name(&name) {
            return Err(Code::Malformed.because("a name is 1 to 64 of a-z, 0-9, -, _ and ."));
        }
        if self.keys.load().named(&name).is_ok() {
            Err(Code::Conflict.because("that name is taken"))
        } else {
            Ok(name)
        }
    }

    async fn create_account(&self, call: &Call, owner: Owner) -> Result<String, Refusal> {
        let (name, keys) = (self.free_name(call)?, Keys::generate());
        self.new_accounts.charge(owner.address)?;
        let created = CreatedKey {
            sealed: self.vault.seal(keys.secret_key().as_secret_bytes(), name.as_bytes())?,
            name,
            owner: owner.pubkey,
        };
        let pairing = new_pairing(keys.public_key(), call.client, call.request.optional(3), None);
        self.store
            .write(move |tx| tx.create_key(&created).and_then(|()| tx.save_pairing(&pairing)))
            .await?;
        Ok(keys.public_key().to_hex())
    }
}
