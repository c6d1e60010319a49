//! What every backend must do.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::base::supervisor::Supervisor;
use crate::base::telemetry::Metrics;

const MINUTE: Duration = Duration::from_secs(60);

async fn conforms(backend: &dyn Backend, notices: &Arc<Notices>) {
    let key = |name: &str| Key::new("test", name.as_bytes());
    let dated = backend.cutoff() + 1;
    let proof = Proof { key: key("proof"), dated, good_until: clock::now().unix() + 60 };
    let spends = join_all((0..40).map(|_| backend.spend(proof))).await;
    assert_eq!(spends.iter().filter(|spend| matches!(spend, Ok(Spend::Fresh { .. }))).count(), 1);
    assert_eq!(spends.iter().filter(|spend| **spend == Ok(Spend::Spent)).count(), 39);
    assert!(!backend.is_known_spent(key("other")));
    assert_eq!(
        backend.spend(Proof { key: key("old"), dated: dated - 1, ..proof }).await,
        Ok(Spend::Unknowable)
    );

    assert_eq!(backend.get(key("value")).await, Ok(None));
    backend.put(key("value"), vec![1], MINUTE).await.unwrap();
    backend.put(key("value"), vec![0, 255], MINUTE).await.unwrap();
    assert_eq!(backend.get(key("value")).await, Ok(Some(vec![0, 255])));
    let takes = join_all((0..40).map(|_| backend.take(key("value")))).await;
    assert_eq!(takes.into_iter().filter_map(Result::unwrap).collect::<Vec<_>>(), [[0, 255]]);

    backend.put(key("brief"), vec![1], Duration::from_millis(1)).await.unwrap();
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert_eq!(backend.get(key("brief")).await, Ok(None));

    let mut watcher = notices.watch(key("watched"));
    backend.publish(Notice::Changed(key("watched"))).await.unwrap();
    tokio::time::timeout(MINUTE, watcher.changed()).await.unwrap();
}

#[actix::test]
async fn memory_conforms() {
    let (folder, notices) = (tempfile::tempdir().unwrap(), Arc::<Notices>::default());
    let backend = Memory::open(
        folder.path().join("spent"),
        crate::base::data_dir::Start::Later,
        100,
        60,
        notices.clone(),
        &Metrics::new().unwrap(),
    );
    conforms(&backend.unwrap(), &notices).await;
}

#[actix::test]
#[ignore = "needs Redis; tests/run starts one and includes this test"]
async fn redis_conforms() {
    let (url, notices) =
        (std::env::var("TURNSTR_TEST_REDIS_URL").unwrap(), Arc::<Notices>::default());
    let name = rand::random::<u64>().to_string();
    let backend = Redis::start(
        &url,
        &name,
        MINUTE,
        notices.clone(),
        &Metrics::new().unwrap(),
        &Supervisor::default(),
    )
    .await;
    conforms(&*backend.unwrap(), &notices).await;
}
