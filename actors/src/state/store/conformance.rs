//! What every database must do.

use futures_util::future::join_all;
use nostr::prelude::{Keys, PublicKey};
use turnstr_protocol::Secret;
use turnstr_protocol::keys::master::MasterKey;
use turnstr_protocol::people::KeyOrAccount;
use turnstr_protocol::people::profile::Profile;
use turnstr_protocol::policy::{Policy, PolicyOptions};

use super::*;
use crate::base::error::StartError;
use crate::base::supervisor::Supervisor;
use crate::base::telemetry::Metrics;
use crate::base::{clock, settings};

/// Small, so that the tests overflow it.
const MAX_REVOKED: usize = 4;

async fn open(location: &Location, master: u8) -> std::result::Result<Store, StartError> {
    let (metrics, master) =
        (Metrics::new().unwrap(), MasterKey::from_hex(&hex::encode([master; 32])).unwrap());
    let loader = KeyLoader::new(&master, &settings::Tokens::default()).unwrap();
    let settings = settings::Store {
        timeout: turnstr_protocol::units::span::Span::of(60),
        ..Default::default()
    };
    let mirror = Mirror::new(loader, MAX_REVOKED, &metrics);
    Store::open(mirror, location.clone(), &settings, &master, &metrics, &Supervisor::default())
        .await
}

fn no_policy() -> Policy {
    let options = PolicyOptions { is_registration_open: true, isolates_apps: true };
    Policy::new(Vec::new(), &Default::default(), &Default::default(), options).unwrap()
}

fn stranger() -> PublicKey {
    Keys::generate().public_key()
}

fn login(pubkey: PublicKey) -> NewSession {
    let user_agent = Some("'; --\0?1".into());
    NewSession {
        pubkey,
        began_at: clock::now(),
        app: None,
        method: "native",
        user_agent,
        expires_at: clock::now().unix() + 600,
        strength: Default::default(),
        may_register: true,
    }
}

async fn conforms(location: Location) {
    let store = open(&location, 1).await.unwrap();
    racing_first_logins_make_one_account(&store).await;
    keys_link_to_one_account(&store).await;
    profiles_never_go_back(&store).await;
    pairing_secrets_work_once(&store).await;
    rotations_are_kept_and_expired_sessions_swept(&store).await;
    endings_outlast_a_full_mirror_and_a_restart(store, &location).await;
    assert!(open(&location, 2).await.err().unwrap().0.contains("another master key"));
}

async fn racing_first_logins_make_one_account(store: &Store) {
    let key = stranger();
    let closed = store.log_in(NewSession { may_register: false, ..login(key) }).await;
    assert_eq!(closed.unwrap_err().code, Code::Forbidden);
    assert!(store.read(move |tx| tx.key(&key)).await.unwrap().is_none());

    let opened: Vec<_> = join_all((0..40).map(|_| store.log_in(login(key))))
        .await
        .into_iter()
        .map(|it| it.unwrap())
        .collect();
    let account = opened[0].session.account;
    assert!(opened.iter().all(|it| it.session.account == account));
    assert_eq!(opened.iter().filter(|it| it.new_account).count(), 1);
    assert!(store.mirror.key(&key).is_err(), "the cached absence is gone");
    assert_eq!(
        store.read(move |tx| tx.sessions(Some(account), None, 100)).await.unwrap().len(),
        40
    );
}

async fn keys_link_to_one_account(store: &Store) {
    let (first, second, taken) = (stranger(), stranger(), stranger());
    let account = store.log_in(login(first)).await.unwrap().session.account;
    store.write(move |tx| tx.add_account(taken, 1)).await.unwrap();
    assert_eq!(
        store.write(move |tx| tx.link_key(account, taken, 9, 1)).await.unwrap_err().code,
        Code::Conflict
    );
    assert_eq!(
        store
            .write(move |tx| tx.unlink_keys(account, &[first], &no_policy()))
            .await
            .unwrap_err()
            .code,
        Code::Conflict
    );
    store.write(move |tx| tx.link_key(account, second, 9, 1)).await.unwrap();
    let session = store.log_in(login(second)).await.unwrap().session;
    assert_eq!(session.account, account);

    store.write(move |tx| tx.unlink_keys(account, &[second], &no_policy())).await.unwrap();
    assert_eq!(store.mirror.is_live(&session.id), Some(false));
    store.write(move |tx| tx.delete_account(account, &no_policy())).await.unwrap();
    assert_eq!(
        store.read(move |tx| tx.account(KeyOrAccount::Key(first))).await.unwrap_err().code,
        Code::NotFound
    );
}

async fn profiles_never_go_back(store: &Store) {
    let key = stranger();
    store.log_in(login(key)).await.unwrap();
    for (name, dated) in [("new ✓", 20), ("old", 10)] {
        let found = (Profile { name: Some(name.into()), ..Profile::default() }, dated);
        store.write(move |tx| tx.save_profile(key, Some(&found), 30)).await.unwrap();
    }
    assert_eq!(
        store.log_in(login(key)).await.unwrap().key.unwrap().profile().name.unwrap(),
        "new ✓"
    );
}

async fn pairing_secrets_work_once(store: &Store) {
    let (signer, other) = (stranger(), stranger());
    store.write(move |tx| tx.add_pairing_secret(signer, "s", u64::MAX)).await.unwrap();
    assert_eq!(store.write(move |tx| tx.take_pairing_secret(other, "s", 1)).await, Ok(false));
    let takes =
        join_all((0..9).map(|_| store.write(move |tx| tx.take_pairing_secret(signer, "s", 1))))
            .await;
    assert_eq!(takes.iter().filter(|taken| **taken == Ok(true)).count(), 1);
}

async fn rotations_are_kept_and_expired_sessions_swept(store: &Store) {
    let id =
        store.log_in(NewSession { expires_at: 5, ..login(stranger()) }).await.unwrap().session.id;
    let refresh = |offered, grace| {
        store.refresh(Refresh {
            of: Rotating::Session,
            id,
            offered,
            grace: Duration::from_millis(grace),
        })
    };
    assert_eq!(join_all((0..9).map(|_| refresh(0, 60_000))).await, vec![Ok(Refreshed::For(1)); 9]);
    assert_eq!(refresh(1, 0).await, Ok(Refreshed::For(2)));
    assert_eq!(refresh(0, 0).await, Ok(Refreshed::Reused));
    // Neither a clock that is behind nor one that is ahead moves the mark by more than its step.
    let mark = store.write(|tx| tx.advance_sweep(u64::MAX, 0)).await.unwrap();
    assert!(mark <= clock::now().unix());
    assert_eq!(store.write(|tx| tx.advance_sweep(4, 1)).await, Ok(4));
    assert_eq!(store.write(|tx| tx.advance_sweep(u64::MAX, 2)).await, Ok(mark + 2));
    assert_eq!(store.write(|tx| tx.sweep(6)).await, Ok(false));
    assert_eq!(refresh(2, 0).await, Ok(Refreshed::Ended));
}

async fn endings_outlast_a_full_mirror_and_a_restart(store: Store, location: &Location) {
    let (kept, banned) = (store.log_in(login(stranger())).await.unwrap().session.id, stranger());
    let mut ended = Vec::new();
    for _ in 0..3 * MAX_REVOKED {
        let id = store.log_in(login(stranger())).await.unwrap().session.id;
        assert_eq!(store.write(move |tx| tx.end_session(id)).await, Ok(1));
        ended.push(id);
    }
    store.write(move |tx| tx.ban_key(banned, None, 1)).await.unwrap();
    for store in [open(location, 1).await.unwrap(), store] {
        assert_eq!(store.mirror.directory.ban_on(&banned), Some(Reach::Key));
        assert!(ended.iter().all(|id| store.mirror.is_live(id) != Some(true)));
        assert_eq!(store.mirror.is_live(&kept), None);
        assert_eq!(store.is_live(kept).await, Ok(true));
        assert_eq!(store.mirror.is_live(&kept), Some(true));
    }
}

#[actix::test]
async fn sqlite_conforms() {
    let folder = tempfile::tempdir().unwrap();
    conforms(Location::Sqlite(folder.path().join("db"))).await;
}

#[actix::test]
#[ignore = "needs PostgreSQL; tests/run starts one and includes this test"]
async fn postgres_conforms() {
    let database_url = Some(Secret::new(std::env::var("TURNSTR_TEST_DATABASE_URL").unwrap()));
    let schema = format!("test_{}", rand::random::<u64>());
    conforms(Location::Postgres(settings::Store { database_url, schema, ..Default::default() }))
        .await;
}
