//! Finding the Redis master, directly or through Sentinel, and connecting to it.

use std::sync::Arc;
use std::time::Duration;

use redis::aio::{MultiplexedConnection, PubSub};
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, InfoDict, RedisResult, cmd};
use rustls::ClientConfig;
use turnstr_protocol::text::quote;
use turnstr_protocol::web::origin::{Origin, query_value};

use crate::base::net::{Io, Names, Reach, Trust, dial_trusting, first_ok};

const FORMS: &str = "store.redis_url: expected redis://HOST:PORT, rediss://HOST:PORT or redis+sentinel://HOST:PORT,HOST:PORT/MASTER";

const IN_THE_CLEAR: &str = "store.redis_url: its password could cross the network in the clear; use rediss://, or accept that with ?tls=off";

pub(crate) struct Target {
    discovery: Discovery,
    pub(super) dialer: Dialer,
}

enum Discovery {
    Direct(String),
    Sentinel(Sentinels),
}

/// The redis crate's `Sentinel` cannot use [`Dialer`], and dials the master anew for each look-up.
struct Sentinels {
    name: String,
    /// The master's URL is its address between these two.
    around: (String, String),
    nodes: Vec<(Client, Option<MultiplexedConnection>)>,
}

/// Makes the connections. The redis crate's own cannot take a self-signed certificate.
pub(super) struct Dialer(Option<Arc<ClientConfig>>);

impl Dialer {
    /// `None` where the crate's own way will do.
    async fn dial(&self, client: &Client) -> RedisResult<Option<Box<dyn Io>>> {
        let (Some(tls), ConnectionAddr::TcpTls { host, port, .. }) =
            (&self.0, client.get_connection_info().addr())
        else {
            return Ok(None);
        };
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let url = format!("https://{host}:{port}").parse().map_err(std::io::Error::other)?;
        Ok(Some(
            dial_trusting(&url, Reach::Anywhere, Some(tls)).await.map_err(std::io::Error::other)?,
        ))
    }

    async fn commands(
        &self,
        client: &Client,
        timeout: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(timeout))
            .set_response_timeout(Some(timeout));
        within(timeout, async {
            let Some(io) = self.dial(client).await? else {
                return client.get_multiplexed_async_connection_with_config(&config).await;
            };
            let (commands, driver) = MultiplexedConnection::new_with_config(
                client.get_connection_info().redis_settings(),
                io,
                config,
            )
            .await?;
            tokio::spawn(driver);
            Ok(commands)
        })
        .await
    }

    async fn notices(&self, client: &Client) -> RedisResult<PubSub> {
        match self.dial(client).await? {
            Some(io) => PubSub::new(client.get_connection_info().redis_settings(), io).await,
            None => client.get_async_pubsub().await,
        }
    }
}

async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    tokio::time::timeout(timeout, work).await.map_err(|_| fault("timed out"))?
}

fn crosses_network_in_the_clear(url: &str) -> bool {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let is_safe =
        |part: &str| ["rediss", "valkeys", "unix"].iter().any(|it| it.eq_ignore_ascii_case(part));
    if rest.is_empty() || scheme.split('+').any(is_safe) {
        return false;
    }
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let mut hosts = authority.rsplit('@').next().unwrap_or_default().split(',');
    !hosts.all(|host| Origin::new("http", host).is_some_and(|host| host.is_loopback()))
}

impl Target {
    /// Errors never repeat the URL, which can hold a password.
    pub fn parse(url: &str) -> Result<Self, String> {
        let query = url.rsplit_once('?').map_or("", |(_, query)| query);
        let options = url::form_urlencoded::parse(query.as_bytes());
        // Other clients take these for TLS, and without it the password would go in the clear.
        let asks_for_tls = |name: &str| {
            ["ssl", "tls"].iter().any(|start| name.to_ascii_lowercase().starts_with(start))
        };
        let (off, others): (Vec<_>, Vec<_>) =
            options.partition(|(name, value)| name == "tls" && value == "off");
        if !url.starts_with("rediss")
            && let Some((name, _)) = others.iter().find(|(name, _)| asks_for_tls(name))
        {
            return Err(format!(
                "store.redis_url: the option `{}` is not supported; for TLS, write rediss://",
                quote(name)
            ));
        }
        let option = |name| options.clone().find(|(key, _)| key == name).map(|(_, value)| value);
        let has_password = url.contains('@') || option("sentinel_password").is_some();
        if has_password && off.is_empty() && crosses_network_in_the_clear(url) {
            return Err(IN_THE_CLEAR.into());
        }
        let tls = match option("ca_file") {
            Some(_) if !url.starts_with("rediss") => {
                return Err("store.redis_url: `ca_file` needs rediss://".into());
            }
            Some(file) => {
                let trust = Trust::new(Some(&file), Names::OfStrangers)
                    .and_then(|trust| trust.client_config());
                Some(trust.map_err(|why| format!("store.redis_url: ca_file: {why}"))?.into())
            }
            None => None,
        };
        let discovery = match url.split_once("+sentinel://") {
            Some((scheme, rest)) => {
                Sentinels::parse(scheme, rest, option("sentinel_password").as_deref())
                    .map(Discovery::Sentinel)
            }
            None => Client::open(url).ok().map(|_| Discovery::Direct(url.into())),
        };
        Ok(Self { discovery: discovery.ok_or(FORMS)?, dialer: Dialer(tls) })
    }

    pub(super) fn has_sentinels(&self) -> bool {
        matches!(self.discovery, Discovery::Sentinel(_))
    }

    /// The URL of the present master.
    pub(super) async fn master(&mut self, timeout: Duration) -> RedisResult<String> {
        let Sentinels { name, around: (before, after), nodes } = match &mut self.discovery {
            Discovery::Direct(url) => return Ok(url.clone()),
            Discovery::Sentinel(sentinels) => sentinels,
        };
        let (name, dialer) = (name.as_str(), &self.dialer);
        // The first in the list that answers decides, so that two who disagree cause no flapping.
        let questions = nodes.iter_mut().map(|(client, kept)| async move {
            let mut connection = match kept.take() {
                Some(connection) => connection,
                None => dialer.commands(client, timeout).await?,
            };
            let question = cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).take();
            let address: Option<(String, u16)> = question.query_async(&mut connection).await?;
            *kept = Some(connection);
            address.ok_or_else(|| fault("Sentinel knows no master of that name"))
        });
        let (host, port) = first_ok(questions, Duration::from_millis(100)).await?;
        Ok(if host.contains(':') {
            format!("{before}[{host}]:{port}{after}")
        } else {
            format!("{before}{host}:{port}{after}")
        })
    }
}

impl Sentinels {
    fn parse(scheme: &str, rest: &str, password: Option<&str>) -> Option<Self> {
        let rest = rest.split('?').next()?;
        let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/')?;
        let (name, database) = path.split_once('/').unwrap_or((path, "0"));
        let own_login =
            password.map(|password| format!(":{}@", query_value(password))).unwrap_or_default();
        let node = |host| Some((Client::open(format!("{scheme}://{own_login}{host}")).ok()?, None));
        let (nodes, around) = (
            hosts.split(',').map(node).collect::<Option<_>>()?,
            (format!("{scheme}://{login}"), format!("/{database}")),
        );
        (!name.is_empty()).then(|| Self { name: name.into(), around, nodes })
    }
}

pub(super) struct Connection {
    pub url: String,
    pub commands: MultiplexedConnection,
    /// Changes when Redis restarts, evicts a key or is replaced. Each may have lost writes.
    pub run_id: String,
}

impl Connection {
    pub async fn open(
        url: String,
        dialer: &Dialer,
        channel: &str,
        timeout: Duration,
    ) -> RedisResult<(Self, PubSub)> {
        let client = Client::open(url.as_str())?;
        let mut commands = dialer.commands(&client, timeout).await?;
        let run_id = name_run(&mut commands).await?;
        let mut notices = within(timeout, dialer.notices(&client)).await?;
        within(timeout, notices.subscribe(channel)).await?;
        Ok((Self { url, commands, run_id }, notices))
    }

    pub async fn expect_unchanged(&self) -> RedisResult<()> {
        let run_id = name_run(&mut self.commands.clone()).await?;
        if run_id == self.run_id {
            Ok(())
        } else {
            Err(fault("Redis has evicted keys, or was replaced"))
        }
    }
}

/// Refuses a Redis that could lose a spent proof, and names this run of it.
async fn name_run(commands: &mut MultiplexedConnection) -> RedisResult<String> {
    let info: InfoDict = cmd("INFO").query_async(commands).await?;
    let field = |name| info.get::<String>(name).unwrap_or_default();
    if field("role") == "slave" {
        return Err(fault("this Redis is a read-only replica"));
    }
    if !matches!(&*field("maxmemory"), "" | "0") && field("maxmemory_policy") != "noeviction" {
        return Err(fault(
            "this Redis may evict spent proofs; set its maxmemory-policy to noeviction",
        ));
    }
    let run = [field("run_id"), field("master_replid")]
        .into_iter()
        .find(|id| id.bytes().any(|digit| digit != b'0'));
    let run = run.ok_or_else(|| fault("its INFO shows neither run_id nor master_replid, so a restart that loses spent proofs could go unnoticed"))?;
    Ok(format!("{run} {}", field("evicted_keys")))
}

pub(super) fn fault(why: &'static str) -> redis::RedisError {
    std::io::Error::other(why).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_goes_to_another_machine_in_the_clear_only_by_name() {
        for (url, is_taken) in [
            ("redis://:sesame@redis.example", false),
            ("VALKEY://:sesame@redis.example", false),
            ("redis+sentinel://:sesame@127.0.0.1:1,redis.example:2/main", false),
            ("redis+sentinel://redis.example:1/main?sentinel_password=sesame", false),
            ("redis://:sesame@redis.example?tls=off", true),
            ("redis+sentinel://:sesame@redis.example:1/main?tls=off", true),
            ("rediss://:sesame@redis.example", true),
            ("redis://:sesame@[::1]:6379/2", true),
            ("redis://redis.example", true),
        ] {
            let fault = Target::parse(url).err();
            assert_eq!(fault.as_deref(), (!is_taken).then_some(IN_THE_CLEAR), "{url}");
        }
    }
}
