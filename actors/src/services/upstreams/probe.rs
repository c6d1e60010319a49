//! Asks servers how they are: at their `health_path`, or else once they have been set aside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use hyper::{Request, StatusCode};
use tokio::time::{sleep, timeout};
use turnstr_protocol::policy::App;

use super::{Server, ServerGroup, Upstreams};
use crate::base::net::{ask, dial_upstream};
use crate::base::telemetry::Failure;

const EVERY: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);

enum Probe {
    Health(String),
    /// Any answer will do.
    Answer,
    Connect,
}

impl Upstreams {
    pub(crate) async fn probe(self: Arc<Self>) {
        loop {
            let groups: Vec<_> = self.groups.lock().values().cloned().collect();
            for group in groups {
                for server in &group.servers {
                    if let Some(probe) = Probe::due(&group, server)
                        && !server.is_being_probed.swap(true, Relaxed)
                    {
                        actix::spawn(probe.run(group.app.clone(), server.clone()));
                    }
                }
            }
            sleep(EVERY).await;
        }
    }
}

impl Probe {
    fn due(group: &ServerGroup, server: &Server) -> Option<Self> {
        match (&group.app.settings.health_path, server.fault()) {
            (Some(path), _) => Some(Self::Health(path.clone())),
            (None, Some(Failure::Connect | Failure::Probe)) => Some(Self::Connect),
            // An app's only server gets every request anyway.
            (None, fault) => fault.filter(|_| group.servers.len() > 1).map(|_| Self::Answer),
        }
    }

    async fn run(self, app: Arc<App>, server: Arc<Server>) {
        let outcome = timeout(TIMEOUT, self.send(&app, &server)).await;
        match (outcome.unwrap_or_else(|_| Err("no answer in time".into())), self) {
            (Ok(()), _) => server.take_back(),
            (Err(why), Self::Health(path)) => {
                server.failed(Failure::Probe, &format_args!("the probe of {path} failed: {why}"));
            }
            _ => {}
        }
        server.is_being_probed.store(false, Relaxed);
    }

    async fn send(&self, app: &App, Server { address, .. }: &Server) -> Result<(), String> {
        let stream = dial_upstream(address).await.map_err(|error| error.to_string())?;
        let (request, origin) = match (self, app.settings.origins.first()) {
            (Self::Health(path), Some(origin)) => (Request::get(path), origin),
            (Self::Answer, Some(origin)) => (Request::options("*"), origin),
            _ => return Ok(()),
        };
        let request = request
            .header("host", app.host_for(address, origin))
            .header("x-forwarded-host", origin.authority())
            .header("x-forwarded-proto", origin.scheme().name());
        let answer = ask(stream, request, Bytes::new(), None).await;
        let status = answer.map_err(|error| error.to_string())?.status();
        match self {
            Self::Health(_) if status >= StatusCode::BAD_REQUEST => {
                Err(format!("it answered {status}"))
            }
            _ => Ok(()),
        }
    }
}
