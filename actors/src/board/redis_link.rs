//! Finding the Redis master, directly or through Sentinel, and connecting to it.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::{AsyncConnectionConfig, Client, InfoDict, RedisResult, cmd};
use turnstr_protocol::web::origin::query_value;

const FORMS: &str = "store.redis_url: expected redis://HOST:PORT, rediss://HOST:PORT or redis+sentinel://HOST:PORT,HOST:PORT/MASTER";

pub(super) enum Target {
    Direct(String),
    Sentinel(Sentinels),
}

pub(super) struct Sentinels {
    name: String,
    /// The master's URL is its address between these two.
    around: (String, String),
    nodes: Vec<(Client, Option<MultiplexedConnection>)>,
}

impl Target {
    /// Errors never repeat the URL, which can hold a password.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let Some((scheme, rest)) = url.split_once("+sentinel://") else {
            return Client::open(url).map(|_| Self::Direct(url.into())).map_err(|_| FORMS);
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').ok_or(FORMS)?;
        let (name, database) = path.split_once('/').unwrap_or((path, "0"));
        let password = url::form_urlencoded::parse(query.as_bytes())
            .find(|(key, _)| key == "sentinel_password");
        let sentinel_login = password
            .map(|(_, password)| format!(":{}@", query_value(&password)))
            .unwrap_or_default();
        let node = |host| {
            Client::open(format!("{scheme}://{sentinel_login}{host}")).map(|client| (client, None))
        };
        let nodes = hosts.split(',').map(node).collect::<Result<_, _>>().map_err(|_| FORMS)?;
        let around = (format!("{scheme}://{login}"), format!("/{database}"));
        if name.is_empty() {
            Err(FORMS)
        } else {
            Ok(Self::Sentinel(Sentinels { name: name.into(), around, nodes }))
        }
    }

    /// The URL of the present master.
    pub async fn master(&mut self, timeout: Duration) -> RedisResult<String> {
        let Sentinels { name, around: (before, after), nodes } = match self {
            Self::Direct(url) => return Ok(url.clone()),
            Self::Sentinel(sentinels) => sentinels,
        };
        let name = name.as_str();
        // The first in the list that answers decides, so that two who disagree cause no flapping.
        let questions = (0..).zip(nodes).map(|(turn, (client, kept))| {
            Box::pin(async move {
                tokio::time::sleep(Duration::from_millis(100) * turn).await;
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => connect(client, timeout).await?,
                };
                let question = cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).take();
                let address: Option<(String, u16)> = question.query_async(&mut connection).await?;
                *kept = Some(connection);
                address.ok_or_else(|| fault("Sentinel knows no master of that name"))
            })
        });
        let ((host, port), _) = select_ok(questions).await?;
        Ok(if host.contains(':') {
            format!("{before}[{host}]:{port}{after}")
        } else {
            format!("{before}{host}:{port}{after}")
        })
    }
}

pub(super) struct Link {
    pub url: String,
    pub commands: MultiplexedConnection,
    /// Changes when Redis restarts, evicts a key or is replaced. Each may have lost writes.
    pub run_id: String,
}

impl Link {
    pub async fn open(
        url: String,
        channel: &str,
        timeout: Duration,
    ) -> RedisResult<(Self, PubSub)> {
        let client = Client::open(url.as_str())?;
        let mut commands = connect(&client, timeout).await?;
        let run_id = name_run(&mut commands).await?;
        let mut notices = tokio::time::timeout(timeout, client.get_async_pubsub())
            .await
            .map_err(|_| fault("timed out"))??;
        tokio::time::timeout(timeout, notices.subscribe(channel))
            .await
            .map_err(|_| fault("timed out"))??;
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
    Ok(format!("{} {}", field("run_id"), field("evicted_keys")))
}

async fn connect(client: &Client, timeout: Duration) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(timeout))
        .set_response_timeout(Some(timeout));
    client.get_multiplexed_async_connection_with_config(&config).await
}

pub(super) fn fault(why: &'static str) -> redis::RedisError {
    std::io::Error::other(why).into()
}
