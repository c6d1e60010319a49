//! A client of a guarded relay, and a relay that takes everything and keeps nothing.

use futures_util::{SinkExt, StreamExt};
use nostr::prelude::{Event, Keys};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, accept_async_with_config, client_async_with_config};
use turnstr_actors::base::clock;
use turnstr_actors::base::net::{Io, Reach, dial};
use turnstr_protocol::proof::event::{CLIENT_AUTH, Template};

use super::Target;
use super::client::{BROKEN, Failure, UNREADABLE};

/// Ephemeral, so that a real relay stores none of the load.
const KIND: u16 = 20_001;

fn config() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(4096))
}

pub(super) struct Publisher(WebSocketStream<Box<dyn Io>>);

impl Publisher {
    pub async fn connect(target: &Target, keys: &Keys) -> Result<Self, Failure> {
        let relay = target.app.as_ref().ok_or(UNREADABLE)?.as_str().replacen("http", "ws", 1);
        let gateway = target.url.as_str().parse().map_err(|_| UNREADABLE)?;
        let io = dial(&gateway, Reach::Anywhere).await.map_err(|_| BROKEN)?;
        let mut publisher =
            Self(client_async_with_config(&relay, io, config()).await.map_err(|_| BROKEN)?.0);
        let challenge = publisher.next("AUTH").await?;
        let tags = [
            ["relay", &relay],
            ["challenge", challenge.get(1).and_then(Value::as_str).ok_or(UNREADABLE)?],
        ];
        let answer = Template::new(CLIENT_AUTH, clock::now().unix(), &tags, "")
            .sign(keys)
            .map_err(|_| UNREADABLE)?;
        publisher.send("AUTH", &answer).await.map(|()| publisher)
    }

    pub async fn publish(&mut self, keys: &Keys) -> Result<(), Failure> {
        let content = format!("{:0200x}", rand::random::<u128>());
        self.send(
            "EVENT",
            &Template::new(KIND, clock::now().unix(), &[], content)
                .sign(keys)
                .map_err(|_| UNREADABLE)?,
        )
        .await
    }

    async fn send(&mut self, verb: &str, event: &Event) -> Result<(), Failure> {
        self.0
            .send(format!(r#"["{verb}",{}]"#, event.as_json()).into())
            .await
            .map_err(|_| BROKEN)?;
        match self.next("OK").await?.as_slice() {
            [_, _, Value::Bool(true), ..] => Ok(()),
            [_, _, _, Value::String(why)] if why.starts_with("rate-limited") => {
                Err(Failure("RATE_LIMITED".into()))
            }
            _ => Err(Failure("RELAY_REFUSED".into())),
        }
    }

    async fn next(&mut self, verb: &str) -> Result<Vec<Value>, Failure> {
        loop {
            let message = self.0.next().await.and_then(Result::ok).ok_or(BROKEN)?;
            let parts: Vec<Value> =
                serde_json::from_slice(&message.into_data()).unwrap_or_default();
            if parts.first().is_some_and(|first| first == verb) {
                return Ok(parts);
            }
        }
    }
}

pub(super) async fn serve(listener: TcpListener) {
    while let Ok((stream, _)) = listener.accept().await {
        actix::spawn(async move {
            stream.set_nodelay(true).ok()?;
            let mut socket = accept_async_with_config(stream, config()).await.ok()?;
            loop {
                let Message::Text(text) = socket.next().await?.ok()? else { continue };
                let (_, event): (Value, Value) = serde_json::from_str(&text).ok()?;
                if socket
                    .send(json!(["OK", event.get("id"), true, ""]).to_string().into())
                    .await
                    .is_err()
                {
                    return Some(());
                }
            }
        });
    }
}
