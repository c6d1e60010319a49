//! A signer app's end of a NIP-46 conversation, over one relay.

use futures_util::{SinkExt, StreamExt};
use nostr::prelude::{Event, Keys, PublicKey};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config, tungstenite};
use turnstr_actors::base::clock;
use turnstr_actors::base::net::{Io, Reach, dial};
use turnstr_protocol::nip46::{Cipher, KIND, Message, Outcome, Request};
use turnstr_protocol::proof::event::VerifiedEvent;
use turnstr_protocol::relay::RelayUrl;
use turnstr_protocol::text::plain_line;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the connection to the relay failed")]
    Broken,
    #[error("the relay's answer could not be read")]
    Unreadable,
    /// With the gateway's error code.
    #[error("the relay refused the connection ({0})")]
    TurnedAway(String),
    #[error("the relay refused a message ({0})")]
    Refused(String),
}

pub struct SignerClient {
    socket: WebSocketStream<Box<dyn Io>>,
    /// Made for this link alone.
    keys: Keys,
}

impl SignerClient {
    pub async fn connect(relay: &RelayUrl) -> Result<Self, Fault> {
        let io = dial(relay.url(), Reach::Anywhere).await.map_err(|_| Fault::Broken)?;
        let config = WebSocketConfig::default().read_buffer_size(4096);
        let handshake = client_async_with_config(relay.url().as_str(), io, Some(config)).await;
        let (socket, _) = handshake.map_err(|error| {
            let tungstenite::Error::Http(refusal) = error else { return Fault::Broken };
            let code = refusal.headers().get("x-turnstr-error").and_then(|code| code.to_str().ok());
            code.map_or(Fault::Broken, |code| Fault::TurnedAway(code.into()))
        })?;
        let mut link = Self { socket, keys: Keys::generate() };
        let filter = json!({"kinds": [KIND], "#p": [link.keys.public_key()]});
        link.send(json!(["REQ", "inbox", filter])).await.map(|()| link)
    }

    /// Answers a client's link with its secret, and tells it that we sign for `user`. Returns its first
    /// request to sign.
    pub async fn pair(
        &mut self,
        client: &PublicKey,
        secret: &str,
        user: &PublicKey,
    ) -> Result<Request, Fault> {
        self.answer(client, "1".into(), Outcome::Result(secret.into())).await?;
        loop {
            let request = self.next_request(client).await?;
            let outcome = match request.method.as_str() {
                "sign_event" => return Ok(request),
                "get_public_key" => Outcome::Result(user.to_hex()),
                "switch_relays" => Outcome::Result("null".into()),
                _ => Outcome::Error("this signer only signs in".into()),
            };
            self.answer(client, request.id, outcome).await?;
        }
    }

    pub async fn next_request(&mut self, client: &PublicKey) -> Result<Request, Fault> {
        loop {
            let Some(event) = self.next_event().await?.filter(|event| event.pubkey == *client)
            else {
                continue;
            };
            let opened =
                VerifiedEvent::verify(event).and_then(|event| Message::open(&event, &self.keys));
            if let Ok((Message::Request(request), _)) = opened {
                return Ok(request);
            }
        }
    }

    pub async fn answer(
        &mut self,
        client: &PublicKey,
        id: Value,
        outcome: Outcome,
    ) -> Result<(), Fault> {
        let event = Message::Response(id, outcome).seal(
            &self.keys,
            client,
            Cipher::Nip44,
            clock::now().unix(),
        );
        self.send(json!(["EVENT", event.map_err(|_| Fault::Unreadable)?])).await
    }

    /// `None` for any other message.
    async fn next_event(&mut self) -> Result<Option<Event>, Fault> {
        let message = self.socket.next().await.and_then(Result::ok).ok_or(Fault::Broken)?;
        let tungstenite::Message::Text(text) = message else { return Ok(None) };
        let refused = |reason: &str| Err(Fault::Refused(plain_line(reason, 200)));
        match serde_json::from_str::<Vec<Value>>(&text)
            .map_err(|_| Fault::Unreadable)?
            .as_mut_slice()
        {
            [verb, _, event] if verb == "EVENT" => Ok(serde_json::from_value(event.take()).ok()),
            [.., Value::String(reason)] if reason.starts_with("rate-limited") => refused(reason),
            [_, _, Value::Bool(false), Value::String(reason)] => refused(reason),
            _ => Ok(None),
        }
    }

    async fn send(&mut self, message: Value) -> Result<(), Fault> {
        self.socket.send(message.to_string().into()).await.map_err(|_| Fault::Broken)
    }
}
