//! Giving freed memory back while the gateway is idle.

use std::time::Duration;

const EVERY: Duration = Duration::from_secs(1);

/// The allocator gives memory back only as pages are freed, or when a thread that has used it ends.
/// So what a burst has taken would stay until the next one.
pub(super) async fn give_back() {
    loop {
        tokio::time::sleep(EVERY).await;
        let _ = std::thread::Builder::new().spawn(|| std::hint::black_box(Box::new(0_u8)));
    }
}
