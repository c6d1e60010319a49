//! A signer app on the gateway's built-in relay, which approves everything.

use futures_util::{SinkExt, StreamExt};
use nostr::prelude::{Event, Keys, PublicKey};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, protocol::WebSocketConfig};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use turnstr_actors::clock;
use turnstr_actors::net::{Io, Reach, dial};
use turnstr_protocol::nip46::{Cipher, ClientLink, KIND, Message, Outcome};
use turnstr_protocol::proof::event::{Template, VerifiedEvent};
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::web::origin::Origin;

use super::client::{BROKEN, Failure, UNREADABLE};

pub(super) struct RemoteSigner {
    socket: WebSocketStream<Box<dyn Io>>,
    keys: Keys,
}

fn unreadable<E>(_: E) -> Failure {
    UNREADABLE
}

impl RemoteSigner {
    pub async fn connect(gateway: &Origin) -> Result<Self, Failure> {
        let relay = RelayUrl::builtin(gateway).map_err(unreadable)?;
        let io = dial(relay.url(), Reach::Anywhere).await.map_err(|_| BROKEN)?;
        let handshake = client_async_with_config(
            relay.as_str(),
            io,
            Some(WebSocketConfig::default().read_buffer_size(4096)),
        )
        .await;
        let (socket, _) = handshake.map_err(|error| match error {
            tungstenite::Error::Http(refusal) => refusal
                .headers()
                .get("x-turnstr-error")
                .and_then(|code| code.to_str().ok())
                .map_or(BROKEN, |code| Failure(code.to_owned().into())),
            _ => BROKEN,
        })?;
        let mut signer = Self { socket, keys: Keys::generate() };
        signer
            .send(json!(["REQ", "inbox", {"kinds": [KIND], "#p": [signer.keys.public_key()]}]))
            .await
            .map(|()| signer)
    }

    /// Pairs with the login behind `uri`, and answers it as `user` until it has its signature.
    pub async fn scan(&mut self, uri: &str, user: &Keys) -> Result<(), Failure> {
        let ClientLink { client, secret, .. } = ClientLink::parse(uri).map_err(unreadable)?;
        self.answer(&client, "1".into(), secret.ok_or(UNREADABLE)?.expose().into()).await?;
        loop {
            let event = self.next_event().await?;
            if event.pubkey != client {
                continue;
            }
            let opened =
                VerifiedEvent::verify(event).and_then(|event| Message::open(&event, &self.keys));
            let (Message::Request(request), _) = opened.map_err(unreadable)? else { continue };
            if request.method == "sign_event" {
                let template: Template =
                    serde_json::from_str(request.optional(0).unwrap_or_default())
                        .map_err(unreadable)?;
                return self
                    .answer(&client, request.id, template.sign(user).map_err(unreadable)?.as_json())
                    .await;
            }
            self.answer(&client, request.id, user.public_key().to_hex()).await?;
        }
    }

    async fn next_event(&mut self) -> Result<Event, Failure> {
        loop {
            let tungstenite::Message::Text(text) =
                self.socket.next().await.and_then(Result::ok).ok_or(BROKEN)?
            else {
                continue;
            };
            match serde_json::from_str::<Vec<Value>>(&text).map_err(unreadable)?.as_mut_slice() {
                [verb, _, event] if verb == "EVENT" => {
                    return serde_json::from_value(event.take()).map_err(unreadable);
                }
                [.., Value::String(reason)] if reason.starts_with("rate-limited") => {
                    return Err(Failure("RATE_LIMITED".into()));
                }
                [_, _, Value::Bool(false), _] => return Err(Failure("RELAY_REFUSED".into())),
                _ => {}
            }
        }
    }

    async fn answer(
        &mut self,
        client: &PublicKey,
        id: Value,
        result: String,
    ) -> Result<(), Failure> {
        let event = Message::Response(id, Outcome::Result(result)).seal(
            &self.keys,
            client,
            Cipher::Nip44,
            clock::now(),
        );
        self.send(json!(["EVENT", event.map_err(unreadable)?])).await
    }

    async fn send(&mut self, message: Value) -> Result<(), Failure> {
        self.socket.send(message.to_string().into()).await.map_err(|_| BROKEN)
    }
}
