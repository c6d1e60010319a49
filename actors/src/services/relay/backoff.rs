//! How long to leave a relay alone after trouble: twice as long each time, up to a few seconds.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_millis(500);
const LONGEST: Duration = Duration::from_secs(8);
/// After this long without trouble, pauses start short again.
const CALM: Duration = Duration::from_secs(30);

pub(super) struct Backoff {
    pause: Duration,
    until: Instant,
}

impl Backoff {
    pub fn new() -> Self {
        Self { pause: Duration::ZERO, until: Instant::now() }
    }

    pub fn left(&self) -> Duration {
        self.until.saturating_duration_since(Instant::now())
    }

    /// More trouble during a pause does not lengthen it.
    pub fn begin(&mut self) {
        if self.left().is_zero() {
            let is_calm = self.until.elapsed() > CALM;
            self.pause = if is_calm { FIRST } else { (self.pause * 2).clamp(FIRST, LONGEST) };
            self.until = Instant::now() + self.pause.mul_f64(rand::random_range(1.0..1.25));
        }
    }

    /// Ends a first pause whose cause has been mended. Repeated trouble is waited out.
    pub fn forgive(&mut self) {
        if self.pause <= FIRST {
            self.until = Instant::now();
        }
    }
}
