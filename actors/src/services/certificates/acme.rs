//! Keeps a certificate for each host that no file covers. Of all replicas, one orders it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use turnstr_protocol::text::quote;
use turnstr_protocol::{Refusal, Timestamp, Unix};

use super::authority::{self, proof_key};
use super::record::{Issued, Record, Records, Version, damaged, name_of};
use super::{Certificates, Certified};
use crate::base::clock;
use crate::base::common::Common;
use crate::base::settings::HOUR;
use crate::state::ephemeral::Ephemeral;
use crate::state::store::{SECRETS, Store};

const MAX_ORDERS: usize = 4;
/// In seconds, as are the next two. An order ends well within its lease.
const ORDER_TIME: u64 = 75;
const LEASE: u64 = 90;
/// How often the store is read while a certificate is awaited.
const POLL: u64 = 2;

pub struct Acme {
    common: Arc<Common>,
    certificates: Arc<Certificates>,
    records: Records,
    ephemeral: Arc<Ephemeral>,
}

/// When a host is next looked at.
struct Due {
    at: Instant,
    /// The operator has just loaded the settings, and so may have mended what failed.
    is_eager: bool,
}

impl Acme {
    pub(crate) fn new(
        common: &Arc<Common>,
        certificates: &Arc<Certificates>,
        store: &Arc<Store>,
        ephemeral: &Arc<Ephemeral>,
    ) -> Result<Arc<Self>, Refusal> {
        let records = Records { store: store.clone(), vault: common.master.vault(SECRETS)? };
        let (common, certificates) = (common.clone(), certificates.clone());
        Ok(Arc::new(Self { common, certificates, records, ephemeral: ephemeral.clone() }))
    }

    /// What the authority expects to read for `token`, whichever replica has ordered.
    pub async fn proof_for(&self, token: &str) -> Result<Option<String>, Refusal> {
        self.ephemeral.get(proof_key(token)).await
    }

    /// Puts the stored certificates to use, so that no client finds a restarted gateway without them.
    pub async fn load(&self) {
        for host in self.certificates.uncovered() {
            if let Ok((record, _)) = self.records.read(&host).await {
                self.put_to_use(&host, &record);
            }
        }
    }

    /// To be started once the gateway listens, as the authority will call.
    pub async fn run(self: Arc<Self>) {
        let _critical = self.common.supervisor.critical("certificate renewal");
        let (mut waiting, mut busy) = (HashMap::<String, Due>::default(), Vec::<String>::new());
        let (mut looks, mut wanted) = (FuturesUnordered::new(), Vec::new());
        loop {
            let next =
                waiting.iter().min_by_key(|(_, due)| due.at).filter(|_| busy.len() < MAX_ORDERS);
            let next = next.map(|(host, due)| (host.clone(), due.at, due.is_eager));
            let at = next.as_ref().map(|(_, at, _)| *at);
            tokio::select! {
                () = self.certificates.reloaded.notified() => {
                    wanted = self.certificates.uncovered();
                    let idle = wanted.iter().filter(|host| !busy.contains(host));
                    waiting = idle.map(|host| (host.clone(), Due { at: Instant::now(), is_eager: true })).collect();
                }
                Some((host, seconds)) = looks.next() => {
                    busy.retain(|other| *other != host);
                    if wanted.contains(&host) {
                        waiting.insert(host, Due { at: Instant::now() + Duration::from_secs(seconds), is_eager: false });
                    }
                }
                () = sleep_until(at.unwrap_or_else(Instant::now)), if at.is_some() => {
                    let Some((host, _, is_eager)) = next else { continue };
                    waiting.remove(&host);
                    busy.push(host.clone());
                    let this = &self;
                    looks.push(async move {
                        let seconds = this.look(&host, is_eager).await.unwrap_or_else(|it| pause_after(&host, &it));
                        (host, seconds)
                    });
                }
            }
        }
    }

    /// Says when it is to be renewed.
    fn put_to_use(&self, host: &str, record: &Record) -> Option<Unix> {
        let Issued { chain, key, directory } = record.issued.as_ref()?;
        let certificate = Certified::from_pem(chain, key)?;
        let renewal_at = certificate.renewal_at();
        self.certificates.put_issued(host, certificate.into());
        // One from a trial authority serves only until the real one has issued.
        (self.common.config.tls.acme.directory.as_ref() == Some(directory)).then_some(renewal_at)
    }

    /// Does what is due for `host`, and says in how many seconds to look again.
    async fn look(&self, host: &str, is_eager: bool) -> Result<u64, Refusal> {
        let ((mut record, version), now) = (self.records.read(host).await?, clock::now().unix());
        if let Some(renewal_at) = self.put_to_use(host, &record).filter(|&at| at > now) {
            return Ok((renewal_at - now).min(HOUR));
        }
        // A time that no replica would set is a wrong clock's.
        let is_ahead = |until: Unix, most: u64| (now + 1..=now + 2 * most).contains(&until);
        let is_leased = self.records.store.is_shared() && is_ahead(record.leased_until, LEASE);
        if is_leased || (!is_eager && is_ahead(record.rests_until, HOUR)) {
            return Ok(POLL);
        }
        record.leased_until = now + LEASE;
        if let Some(leased) = self.records.replace(host, version, &record).await? {
            let record = self.order(host, record).await;
            self.save(host, leased, &record).await;
        }
        Ok(POLL)
    }

    /// Gives the record that follows from an order, however it ends.
    async fn order(&self, host: &str, old: Record) -> Record {
        let ordering =
            authority::order(&self.common.config.tls.acme, &self.records, &self.ephemeral, host);
        let outcome = timeout(Duration::from_secs(ORDER_TIME), ordering).await;
        let outcome =
            outcome.unwrap_or_else(|_| Err("the authority did not finish in time".into()));
        let outcome = outcome.and_then(|issued| {
            let certificate =
                Certified::from_pem(&issued.chain, &issued.key).filter(|it| it.covers(host));
            Ok((certificate.ok_or("the authority sent a certificate that does not fit")?, issued))
        });
        let result = if outcome.is_ok() { "ok" } else { "failed" };
        self.common.metrics.tls.orders.with_label_values(&[result]).inc();
        match outcome {
            Ok((certificate, issued)) => {
                let expires_at = Timestamp::from_unix(certificate.expires_at);
                // To a wrong clock, even a new certificate looks old.
                let rests_until = clock::now().unix() + (certificate.lifetime() / 2).min(HOUR);
                self.certificates.put_issued(host, certificate.into());
                tracing::info!(host, %expires_at, "a certificate was issued");
                Record { issued: Some(issued), rests_until, ..Record::default() }
            }
            Err(error) => {
                let (rest, error) =
                    ((15 << (2 * old.failures.min(4))).min(HOUR), quote(&error.to_string()));
                let retry_in = humantime::format_duration(Duration::from_secs(rest));
                tracing::warn!(host, error, %retry_in, "cannot get a certificate");
                let failures = old.failures.saturating_add(1);
                Record { leased_until: 0, rests_until: clock::now().unix() + rest, failures, ..old }
            }
        }
    }

    /// Authorities issue only so many, so a new certificate outwaits a short fault of the store.
    async fn save(&self, host: &str, leased: Version, record: &Record) {
        for _ in 0..LEASE / POLL {
            if self.records.replace(host, leased.clone(), record).await.is_ok() {
                return;
            }
            sleep(Duration::from_secs(POLL)).await;
        }
    }
}

/// In seconds. That the store is down is logged elsewhere.
fn pause_after(host: &str, refusal: &Refusal) -> u64 {
    if *refusal != damaged(&name_of(host)) {
        return POLL;
    }
    tracing::warn!(host, error = %refusal.message, "cannot get a certificate");
    LEASE
}
