//! The time. Ask [`now`] for it, or [`checked_now`] to judge a credential.

pub mod skew;

use std::time::Duration;

use parking_lot::Mutex;
use turnstr_protocol::{Refusal, Timestamp};
use uuid::{ContextV7, Uuid};

/// Ids keep their order over a step back of up to this much.
const MAX_STEP_BACK: Duration = Duration::from_secs(1);

/// This machine's time. On a replica whose clock is ahead of both its stores', or behind both, it is that of
/// the nearer store. So replicas agree, and one wrong clock of the three is outvoted.
pub fn now() -> Timestamp {
    skew::STORES.read().middle()
}

/// [`now`], for judging a credential. When no store agrees with this machine, it may be the stores that are
/// wrong. Good credentials would then be called expired, and their clients would drop them.
pub fn checked_now() -> Result<Timestamp, Refusal> {
    let reading = skew::STORES.read();
    reading.expect_ours_right().map(|()| reading.middle())
}

pub fn new_id() -> Uuid {
    id_at(now())
}

/// An id that tells its time, and sorts after those before it. A session is dated by its id, so one
/// that was made by a clock that ran ahead must not drag later ones along.
pub fn id_at(time: Timestamp) -> Uuid {
    static ORDER: Mutex<(Timestamp, ContextV7)> =
        Mutex::new((Timestamp::from_unix(0), ContextV7::new()));
    let (latest, order) = &mut *ORDER.lock();
    if time + MAX_STEP_BACK < *latest {
        (*latest, *order) = (time, ContextV7::new());
    }
    *latest = time.max(*latest);
    let nanos = Duration::from_millis(time.millis()).subsec_nanos();
    Uuid::new_v7(uuid::Timestamp::from_unix(&*order, time.unix(), nanos))
}
