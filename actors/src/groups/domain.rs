//! Follows a NIP-05 domain: its whole file where it serves one, and else the names that keys claim in
//! their profiles, each confirmed by the domain.

use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use nostr::prelude::PublicKey;
use quick_cache::unsync::Cache;
use serde_json::json;
use tokio::sync::oneshot;
use tokio::time::Instant;
use turnstr_protocol::keys::master::sha256;
use turnstr_protocol::lists::filter::Want;
use turnstr_protocol::lists::{self, Heading, ListEvent, PROFILE};
use turnstr_protocol::people::nip05::{Address, Directory, ROOT};
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::text::{json, plain_line};

use super::post::{News, Order, Post};
use crate::bounds::Claim;
use crate::clock;
use crate::net::{Reach, nip05_file};
use crate::relay::Fed;
use crate::store::Said;

const MAX_FILE: usize = 4 << 20;
const MAX_ANSWER: usize = 256 * 1024;
const MAX_NAMES: usize = 20_000;
const AT_ONCE: usize = 4;
const RETRY: Duration = Duration::from_secs(5);
/// How long a key's profile is looked for, and how long after that it is not looked for again.
const LOOK_FOR: Duration = Duration::from_secs(10);
const MAX_WAITERS: usize = 16;
/// The file is stored under this author, and each confirmed name under its key.
const FILE: PublicKey = PublicKey::from_byte_array([0; 32]);

type Names = HashMap<PublicKey, String>;

/// A request to the domain, and what came of it.
enum Reply {
    File(Word),
    /// Whether the domain gives this name to this key.
    Claim(Vec<Verdict>),
    /// The same for all names that were confirmed before.
    Recheck(Vec<Verdict>),
}

struct Verdict {
    key: PublicKey,
    name: String,
    /// Silence is `None`.
    holds: Option<bool>,
}

enum Word {
    Said(Directory),
    /// It has no such file, or no such name.
    NotFound,
    Silence,
}

/// A key whose profile is being looked for.
struct Candidate {
    until: Instant,
    /// Relays that have not answered, and requests to the domain.
    awaited: usize,
    tried: Vec<String>,
    waiters: Vec<oneshot::Sender<()>>,
    _seat: Claim,
}

struct Follower {
    post: Post,
    site: Site,
    /// What the whole file lists. `None` until it has been read once.
    file: Option<Names>,
    confirmed: Names,
    candidates: HashMap<PublicKey, Candidate>,
    considered: Cache<PublicKey, Instant>,
    requests: FuturesUnordered<LocalBoxFuture<'static, Reply>>,
    unsaved: HashMap<PublicKey, Option<String>>,
    is_unread: bool,
    is_rechecking: bool,
    fetch_at: Instant,
}

#[derive(Clone)]
struct Site {
    address: Address,
    timeout: Duration,
}

impl Site {
    /// The operator has named this domain, so it may be anywhere.
    async fn get(&self, name: Option<&str>) -> Word {
        let (url, limit) = name.map_or_else(
            || (self.address.directory_url(), MAX_FILE),
            |name| (self.address.url(name), MAX_ANSWER),
        );
        match nip05_file(url, Reach::Anywhere, self.timeout, limit).await {
            Ok(answer) if answer.status() == 200 => match json("nostr.json", answer.body()) {
                Ok(document @ serde_json::Value::Object(_)) => Word::Said(Directory(document)),
                _ => Word::Silence,
            },
            Ok(answer) if matches!(answer.status().as_u16(), 400 | 404 | 422) => Word::NotFound,
            _ => Word::Silence,
        }
    }

    async fn confirm(self, claims: Names) -> Vec<Verdict> {
        let confirm = async |(key, name): (PublicKey, String)| {
            let holds = match self.get(Some(&name)).await {
                Word::Said(directory)
                    if directory.0.get("error").is_none() || directory.names().is_some() =>
                {
                    Some(directory.key(&name) == Some(key))
                }
                Word::NotFound => Some(false),
                _ => None,
            };
            Verdict { key, name, holds }
        };
        stream::iter(claims).map(confirm).buffer_unordered(AT_ONCE).collect().await
    }
}

/// `loaded` is dropped once what is stored is in force.
pub(super) async fn follow(mut post: Post, domain: String, loaded: oneshot::Sender<()>) {
    let Ok(address) = Address::parse(&domain) else { return };
    post.touch().await;
    let mut follower = Follower {
        site: Site { address, timeout: post.around.ground.config.relays.timeout.0 },
        post,
        file: None,
        confirmed: Names::default(),
        candidates: HashMap::default(),
        considered: Cache::new(MAX_NAMES),
        requests: FuturesUnordered::new(),
        unsaved: HashMap::default(),
        is_unread: true,
        is_rechecking: false,
        fetch_at: Instant::now(),
    };
    follower.settle().await;
    drop(loaded);
    while follower.step().await.is_some() {}
}

impl Follower {
    async fn step(&mut self) -> Option<()> {
        let retry_at = (self.is_unread || !self.unsaved.is_empty()).then(|| Instant::now() + RETRY);
        let until = self
            .candidates
            .values()
            .map(|candidate| candidate.until)
            .chain(retry_at)
            .fold(self.fetch_at, Instant::min);
        tokio::select! {
            Some(reply) = self.requests.next() => match reply {
                Reply::File(word) => self.take_file(word),
                Reply::Claim(verdicts) => self.take_verdicts(verdicts),
                Reply::Recheck(verdicts) => {
                    self.is_rechecking = false;
                    self.take_verdicts(verdicts);
                }
            },
            news = self.post.next(until, true) => self.take_news(news?),
        }
        if Instant::now() >= self.fetch_at {
            self.fetch_at = Instant::now() + self.post.refresh().max(self.site.timeout);
            let site = self.site.clone();
            self.requests.push(async move { Reply::File(site.get(None).await) }.boxed_local());
        }
        self.settle().await;
        Some(())
    }

    /// A file that lists only the domain's own key says nothing of its users.
    fn has_whole_file(&self) -> bool {
        self.file.iter().flatten().any(|(_, name)| name != ROOT)
    }

    fn take_news(&mut self, news: News) {
        match news {
            News::Order(Order::Explain(key, reply)) => {
                let name =
                    self.file.as_ref().and_then(|file| file.get(&key)).or(self.confirmed.get(&key));
                let _ = reply.send(name.cloned().into_iter().collect());
            }
            News::Order(Order::Consider { key, seat, done }) => {
                let is_recent = self.considered.get(&key).is_some_and(|at| at.elapsed() < LOOK_FOR);
                if !is_recent && !self.confirmed.contains_key(&key) {
                    let (until, awaited) = (Instant::now() + LOOK_FOR, self.post.relay_count());
                    let new = Candidate {
                        until,
                        awaited,
                        tried: Vec::new(),
                        waiters: Vec::new(),
                        _seat: seat,
                    };
                    let waiters = &mut self.candidates.entry(key).or_insert(new).waiters;
                    waiters.extend((waiters.len() < MAX_WAITERS).then_some(done));
                }
            }
            News::Fed(Fed::Event(text)) => _ = self.take_profile(&text),
            News::Fed(Fed::Answered(addresses)) => {
                for address in addresses {
                    self.count_answer(&address.author);
                }
            }
            News::Stored(_) => self.is_unread = true,
            News::Quiet => {}
        }
    }

    /// Any version of the profile will do, since it is the domain that vouches.
    fn take_profile(&mut self, text: &str) -> Option<()> {
        let key = Heading::read(text).ok().filter(|heading| heading.kind == PROFILE)?.pubkey;
        let candidate =
            self.candidates.get_mut(&key).filter(|candidate| candidate.tried.len() < AT_ONCE)?;
        let claim =
            Address::parse(&Profile::parse(ListEvent::verify(text).ok()?.content()).nip05?).ok()?;
        if claim.is_on_same_domain(&self.site.address) && !candidate.tried.contains(&claim.name) {
            candidate.tried.push(claim.name.clone());
            candidate.awaited += 1;
            self.requests.push(
                self.site
                    .clone()
                    .confirm([(key, claim.name)].into_iter().collect())
                    .map(Reply::Claim)
                    .boxed_local(),
            );
        }
        Some(())
    }

    fn count_answer(&mut self, key: &PublicKey) {
        if let Some(candidate) = self.candidates.get_mut(key) {
            candidate.awaited = candidate.awaited.saturating_sub(1);
        }
    }

    fn take_file(&mut self, word: Word) {
        self.fetch_at = Instant::now() + self.post.refresh();
        let listed = match &word {
            Word::Said(directory) => directory.names().map(|names| {
                names.map(|(name, key)| (key, plain_line(name, 64))).collect::<Names>()
            }),
            _ => None,
        };
        match (listed, word) {
            (Some(listed), _) if listed.len() <= MAX_NAMES => {
                self.post.status.hear();
                self.replace_file(listed);
            }
            (None, Word::NotFound | Word::Said(_)) if !self.has_whole_file() => {}
            _ => {
                tracing::warn!(source = %self.post.source, "a domain served no readable nostr.json of up to {MAX_NAMES} names; its members stay");
                self.fetch_at = self.fetch_at.min(Instant::now() + RETRY * 6);
                return;
            }
        }
        if !self.confirmed.is_empty() && !std::mem::replace(&mut self.is_rechecking, true) {
            self.requests.push(
                self.site.clone().confirm(self.confirmed.clone()).map(Reply::Recheck).boxed_local(),
            );
        }
    }

    /// When a domain stops listing, those whom it listed are asked about one by one. Once it lists, that is all.
    fn replace_file(&mut self, listed: Names) {
        if self.file.as_ref() == Some(&listed) {
            return;
        }
        self.unsaved.insert(FILE, Some(json!(listed).to_string()));
        let old = self.file.replace(listed).unwrap_or_default();
        if self.has_whole_file() {
            self.unsaved.extend(self.confirmed.drain().map(|(key, _)| (key, None)));
        } else {
            self.unsaved.extend(old.iter().map(|(key, name)| (*key, Some(name.clone()))));
            self.confirmed.extend(old);
        }
    }

    fn take_verdicts(&mut self, verdicts: Vec<Verdict>) {
        for Verdict { key, name, holds } in verdicts {
            let is_known = self.confirmed.get(&key) == Some(&name);
            self.count_answer(&key);
            match holds {
                Some(true)
                    if !is_known
                        && !self.has_whole_file()
                        && self.confirmed.len() < MAX_NAMES
                        && key != FILE =>
                {
                    self.unsaved.insert(key, Some(name.clone()));
                    self.confirmed.insert(key, name);
                }
                Some(false) if is_known => {
                    self.unsaved.insert(key, None);
                    self.confirmed.remove(&key);
                }
                _ => {}
            }
            if holds.is_some() {
                self.post.status.hear();
            }
        }
    }

    async fn settle(&mut self) {
        let has_changed = self.is_unread || !self.unsaved.is_empty();
        self.save().await;
        if self.is_unread && self.unsaved.is_empty() {
            self.read().await;
        }
        if has_changed && (self.file.is_some() || !self.confirmed.is_empty()) {
            let mut members: Vec<_> =
                self.file.iter().flatten().chain(&self.confirmed).map(|(key, _)| *key).collect();
            members.sort_unstable();
            members.dedup();
            self.post.publish(members);
        }
        let is_over = |key: &PublicKey, candidate: &mut Candidate| {
            candidate.awaited == 0
                || candidate.until <= Instant::now()
                || self.confirmed.contains_key(key)
        };
        for (key, _) in self.candidates.extract_if(is_over) {
            self.considered.insert(key, Instant::now());
        }
        self.post.status.go_by_name(!self.has_whole_file());
        if !self.has_whole_file() {
            self.post.ask(
                self.candidates
                    .keys()
                    .map(|key| Want::of(lists::Address::plain(PROFILE, *key)))
                    .collect(),
                &[],
            );
        }
    }

    async fn read(&mut self) {
        let id = self.post.id;
        let Ok(rows) = self.post.around.store.read(move |tx| tx.all_said(id)).await else { return };
        self.confirmed = rows.into_iter().collect();
        self.file = self.confirmed.remove(&FILE).and_then(|file| serde_json::from_str(&file).ok());
        self.is_unread = false;
    }

    async fn save(&mut self) {
        if self.unsaved.is_empty() {
            return;
        }
        let said = |(author, body): (&PublicKey, &Option<String>)| {
            let body = body.as_deref()?;
            Some(Said {
                author: *author,
                role: "names",
                rank: clock::now_ms(),
                id: sha256(body.as_bytes()),
                body: body.into(),
            })
        };
        let (id, said): (_, Vec<_>) =
            (self.post.id, self.unsaved.iter().filter_map(said).collect());
        let gone: Vec<_> =
            self.unsaved.iter().filter(|(_, body)| body.is_none()).map(|(key, _)| *key).collect();
        let saving = self.post.around.store.write(move |tx| {
            tx.forget_authors(id, &gone)?;
            tx.save_said(id, &said)
        });
        if saving.await.is_ok() {
            self.unsaved.clear();
        }
    }
}
