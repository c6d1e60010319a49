//! What every board must do.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::observe::Metrics;
use crate::vital::Halt;

const MINUTE: Duration = Duration::from_secs(60);

async fn conforms(board: &dyn Backend, notices: &Arc<Notices>) {
    let key = |name: &str| Key::new("test", name.as_bytes());
    let dated = board.floor() + 1;
    let proof = Proof { key: key("proof"), dated, good_until: clock::now().unix() + 60 };
    let spends = join_all((0..40).map(|_| board.spend(proof))).await;
    assert_eq!(spends.iter().filter(|spend| matches!(spend, Ok(Spend::Fresh { .. }))).count(), 1);
    assert_eq!(spends.iter().filter(|spend| **spend == Ok(Spend::Spent)).count(), 39);
    assert!(!board.is_known_spent(key("other")));
    assert_eq!(
        board.spend(Proof { key: key("old"), dated: dated - 1, ..proof }).await,
        Ok(Spend::Unknowable)
    );

    assert_eq!(board.get(key("value")).await, Ok(None));
    board.put(key("value"), vec![1], MINUTE).await.unwrap();
    board.put(key("value"), vec![0, 255], MINUTE).await.unwrap();
    assert_eq!(board.get(key("value")).await, Ok(Some(vec![0, 255])));
    let takes = join_all((0..40).map(|_| board.take(key("value")))).await;
    assert_eq!(takes.into_iter().filter_map(Result::unwrap).collect::<Vec<_>>(), [[0, 255]]);

    board.put(key("brief"), vec![1], Duration::from_millis(1)).await.unwrap();
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert_eq!(board.get(key("brief")).await, Ok(None));

    let mut watcher = notices.watch(key("watched"));
    board.publish(Notice::Changed(key("watched"))).await.unwrap();
    tokio::time::timeout(MINUTE, watcher.changed()).await.unwrap();
}

#[actix::test]
async fn memory_conforms() {
    let (folder, notices) = (tempfile::tempdir().unwrap(), Arc::<Notices>::default());
    let board = Memory::open(
        folder.path().join("spent"),
        crate::data_dir::Life::Later,
        100,
        60,
        notices.clone(),
        &Metrics::new().unwrap(),
    );
    conforms(&board.unwrap(), &notices).await;
}

#[actix::test]
#[ignore = "needs Redis; tests/run starts one and includes this test"]
async fn redis_conforms() {
    let (url, notices) =
        (std::env::var("TURNSTR_TEST_REDIS_URL").unwrap(), Arc::<Notices>::default());
    let name = rand::random::<u64>().to_string();
    let board = Redis::start(
        &url,
        &name,
        MINUTE,
        notices.clone(),
        &Metrics::new().unwrap(),
        &Halt::default(),
    )
    .await;
    conforms(&*board.unwrap(), &notices).await;
}
