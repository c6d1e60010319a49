//! The ephemeral state that replicas share. One multiplexed connection pipelines all of a replica's commands.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures_util::StreamExt;
use redis::aio::PubSub;
use redis::{Cmd, FromRedisValue, RedisResult, Script, cmd};
use tokio::sync::watch;
use turnstr_protocol::{Code, Refusal, Timestamp, Unix};

use super::redis_connection::{Connection, Target, fault};
use super::{Answer, Backend, Key, Notice, Notices, Proof, Spend};
use crate::base::clock::skew::{STORES, TOLERANCE};
use crate::base::error::StartError;
use crate::base::supervisor::Supervisor;
use crate::base::telemetry::{Metrics, StoreStats};
use crate::base::{clock, net};

const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long Sentinel's word on the master holds. It is within what the cutoff allows for a failover.
const MASTER_HOLDS: Duration = Duration::from_secs(1);
/// Proofs are kept this much longer than needed, for replicas whose clocks differ.
const MARGIN: u64 = TOLERANCE.as_secs();

/// Spends KEYS[2] and returns the cutoff and the outcome. Without it, this is the heartbeat, which
/// writes too, so as to notice a Redis that has stopped taking writes.
///
/// The epoch hash keeps the cutoff in its field `floor`, and names the Redis run that it was written in. If
/// it is gone or names another, spent proofs may be lost, so the cutoff rises to now. After a failover it
/// rises a little further, as some replica may not have left the old master yet. Now is by the clocks that
/// agree: ARGV[2] is the milliseconds by which the latest of those is ahead of Redis's.
///
/// A clock that leaps ahead expires spent proofs, so the cutoff also rises if Redis's has moved far since
/// the last heartbeat. The lead is then out of date, and ARGV[3] is the agreed time itself.
const SPEND: &str = r"
local run, cutoff, seen = unpack(redis.call('HMGET', KEYS[1], 'run', 'floor', 'seen'))
local time = redis.call('TIME')
local has_leapt = seen and time[1] - seen > tonumber(ARGV[4])
cutoff = tonumber(cutoff) or 0
if run ~= ARGV[1] or has_leapt then
  local now = run == ARGV[1] and ARGV[3] / 1e3 or time[1] + time[2] / 1e6 + ARGV[2] / 1e3
  cutoff = math.max(cutoff, math.floor(now) + 1 + (run and 2 or 0))
  redis.call('HSET', KEYS[1], 'run', ARGV[1], 'floor', cutoff, 'seen', time[1])
end
if not KEYS[2] then redis.call('HSET', KEYS[1], 'seen', time[1]) return {cutoff, 2} end
if tonumber(ARGV[5]) <= cutoff then return {cutoff, 2} end
return {cutoff, redis.call('SET', KEYS[2], '', 'NX', 'EX', ARGV[6]) and 0 or 1}
";

pub(crate) struct Redis {
    /// Empty while Redis is down, so that callers fail at once.
    connection: ArcSwapOption<Connection>,
    /// When Sentinel was last asked, and named this master. Empty without a Sentinel that answers.
    named_at: watch::Sender<Option<Instant>>,
    prefix: String,
    script: Script,
    cutoff: AtomicU64,
    timeout: Duration,
    notices: Arc<Notices>,
    stats: StoreStats,
}

impl Redis {
    /// `name` keeps deployments that share a Redis apart.
    pub async fn start(
        url: &str,
        name: &str,
        timeout: Duration,
        notices: Arc<Notices>,
        metrics: &Metrics,
        supervisor: &Supervisor,
    ) -> Result<Arc<Self>, StartError> {
        net::init_tls();
        let mut target = Target::parse(url).map_err(StartError)?;
        let redis = Arc::new(Self {
            connection: ArcSwapOption::empty(),
            named_at: watch::Sender::default(),
            prefix: format!("turnstr:{{{name}}}:"),
            script: Script::new(SPEND),
            cutoff: 0.into(),
            timeout,
            notices,
            stats: metrics.store("redis"),
        });
        let first = redis.connect(&mut target).await;
        let first = first
            .map_err(|error| StartError(format!("cannot use Redis at store.redis_url: {error}")))?;
        let (running, critical) = (redis.clone(), supervisor.critical("redis"));
        actix::spawn(async move {
            let _critical = critical;
            running.keep_connected(target, first).await;
        });
        Ok(redis)
    }

    async fn connect(&self, target: &mut Target) -> RedisResult<(Arc<Connection>, PubSub)> {
        let (connection, notices) = Connection::open(
            target.master(self.timeout).await?,
            &target.dialer,
            &self.prefix,
            self.timeout,
        )
        .await?;
        self.read_clock(&connection).await?;
        self.run_script(&connection, None).await?;
        let connection = Arc::new(connection);
        self.connection.store(Some(connection.clone()));
        self.stats.report("redis", None);
        Ok((connection, notices))
    }

    async fn keep_connected(&self, mut target: Target, first: (Arc<Connection>, PubSub)) {
        let mut attempt = Ok(first);
        loop {
            let (was_up, since) = (attempt.is_ok(), Instant::now());
            let error = match attempt {
                Ok((connection, notices)) => tokio::select! {
                    error = self.beat(&connection, &mut target) => error,
                    error = self.listen(notices) => error,
                },
                Err(error) => error,
            };
            self.connection.store(None);
            self.stats.report("redis", Some(&error));
            // A connection that was only dropped is made again at once.
            if !was_up || since.elapsed() < HEARTBEAT {
                tokio::time::sleep(HEARTBEAT).await;
            }
            attempt = self.connect(&mut target).await;
        }
    }

    /// Returns once Redis is silent or no longer the master. Silent Sentinels alone stop nothing.
    async fn beat(&self, connection: &Connection, target: &mut Target) -> redis::RedisError {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let (asked_at, master) = (Instant::now(), target.master(self.timeout).await);
            if master.as_ref().is_ok_and(|url| *url != connection.url) {
                return fault("Sentinel has chosen another master");
            }
            let has_sentinel = master.is_ok() && target.has_sentinels();
            self.named_at.send_replace(has_sentinel.then_some(asked_at));
            // The empty notice shows `listen` that its own connection is alive.
            let pulse = cmd("PUBLISH").arg(&self.prefix).arg("").take();
            let mut commands = connection.commands.clone();
            if let Err(error) = tokio::try_join!(
                connection.expect_unchanged(),
                self.read_clock(connection),
                self.run_script(connection, None),
                pulse.exec_async(&mut commands)
            ) {
                return error;
            }
        }
    }

    async fn listen(&self, notices: PubSub) -> redis::RedisError {
        let mut messages = notices.into_on_message();
        while let Ok(Some(message)) =
            tokio::time::timeout(3 * self.timeout + HEARTBEAT, messages.next()).await
        {
            if let Ok(notice) = serde_json::from_slice(message.get_payload_bytes()) {
                self.notices.deliver(&notice);
            }
        }
        fault("the connection for notices was lost")
    }

    async fn read_clock(&self, connection: &Connection) -> RedisResult<()> {
        let asked_at = Instant::now();
        let (seconds, micros): (u64, u64) =
            cmd("TIME").query_async(&mut connection.commands.clone()).await?;
        STORES.redis.note(Timestamp::from_unix(seconds) + Duration::from_micros(micros), asked_at);
        STORES.report();
        Ok(())
    }

    async fn run_script(
        &self,
        connection: &Connection,
        proof: Option<Proof>,
    ) -> RedisResult<Spend> {
        let (mut call, now) = (self.script.prepare_invoke(), clock::now().unix());
        let latest = STORES.latest().millis();
        let lead = STORES.redis.time().map_or(0, |its| latest as i64 - its.millis() as i64);
        call.key(format!("{}epoch", self.prefix)).arg(&connection.run_id).arg(lead);
        call.arg(latest).arg(MARGIN);
        if let Some(proof) = proof {
            call.key(self.name("spent", proof.key))
                .arg(proof.dated)
                .arg(proof.good_until.saturating_sub(now) + MARGIN);
        }
        let (cutoff, outcome): (Unix, u8) =
            call.invoke_async(&mut connection.commands.clone()).await?;
        self.cutoff.store(cutoff, Relaxed);
        Ok(match outcome {
            0 => Spend::Fresh { cutoff },
            1 => Spend::Spent,
            _ => Spend::Unknowable,
        })
    }

    /// A replica that wakes from a pause may have spent on a master that was replaced meanwhile.
    async fn expect_master(&self, connection: &Arc<Connection>) -> Result<(), Refusal> {
        let now = Instant::now();
        let holds = |named_at: &Option<Instant>| {
            named_at.is_none_or(|named_at| now < named_at + MASTER_HOLDS)
        };
        if holds(&self.named_at.borrow()) {
            return Ok(());
        }
        let mut named_at = self.named_at.subscribe();
        let is_named = tokio::time::timeout(self.timeout, named_at.wait_for(holds)).await.is_ok();
        let is_same =
            self.connection.load().as_ref().is_some_and(|current| Arc::ptr_eq(current, connection));
        if is_named && is_same { Ok(()) } else { Err(down()) }
    }

    fn name(&self, kind: &str, key: Key) -> String {
        format!("{}{kind}:{}", self.prefix, key.to_hex())
    }

    async fn measured<T>(&self, work: impl Future<Output = RedisResult<T>>) -> Result<T, Refusal> {
        let started = Instant::now();
        let outcome = work.await;
        self.stats.duration.observe(started.elapsed().as_secs_f64());
        outcome.inspect_err(|_| self.stats.errors.inc()).map_err(|_| down())
    }

    fn run<T: FromRedisValue + Send>(&self, command: Cmd) -> Answer<'_, T> {
        Box::pin(async move {
            let mut commands = self.connection.load().as_ref().ok_or_else(down)?.commands.clone();
            self.measured(command.query_async(&mut commands)).await
        })
    }
}

pub(super) fn down() -> Refusal {
    Code::Unavailable.because("Redis is not answering; try again shortly")
}

impl Backend for Redis {
    fn spend(&self, proof: Proof) -> Answer<'_, Spend> {
        Box::pin(async move {
            STORES.expect_ours_right()?;
            let connection = self.connection.load_full().ok_or_else(down)?;
            let outcome = self.measured(self.run_script(&connection, Some(proof))).await?;
            self.expect_master(&connection).await?;

            // A replica that was frozen meanwhile may have asked after Redis let the proof go.
            Ok(if clock::now().unix() >= proof.good_until + MARGIN {
                Spend::Unknowable
            } else {
                outcome
            })
        })
    }

    fn is_known_spent(&self, _: Key) -> bool {
        false
    }

    fn put(&self, key: Key, value: Vec<u8>, ttl: Duration) -> Answer<'_, ()> {
        self.run(
            cmd("SET")
                .arg(self.name("value", key))
                .arg(value)
                .arg("PX")
                .arg(ttl.as_millis().max(1) as u64)
                .take(),
        )
    }

    fn get(&self, key: Key) -> Answer<'_, Option<Vec<u8>>> {
        self.run(cmd("GET").arg(self.name("value", key)).take())
    }

    fn take(&self, key: Key) -> Answer<'_, Option<Vec<u8>>> {
        self.run(cmd("GETDEL").arg(self.name("value", key)).take())
    }

    fn publish(&self, notice: Notice) -> Answer<'_, ()> {
        self.run(cmd("PUBLISH").arg(&self.prefix).arg(serde_json::json!(notice).to_string()).take())
    }

    fn reopen(&self) -> Answer<'_, ()> {
        self.run(
            cmd("HSET")
                .arg(format!("{}epoch", self.prefix))
                .arg("floor")
                .arg(STORES.latest().unix() + 1)
                .take(),
        )
    }

    fn cutoff(&self) -> Unix {
        self.cutoff.load(Relaxed)
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }
}
