//! Series that every request adds to. Each thread counts by itself until a scrape, so that no two
//! cores write to one cache line.

use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use prometheus::local::{LocalHistogram, LocalIntCounter};
use prometheus::{Histogram, IntCounter};
use thread_local::ThreadLocal;

/// Some counters, of which each event moves one, and the times of those events.
pub struct Batch {
    counters: Vec<IntCounter>,
    times: Option<Histogram>,
    by_thread: ThreadLocal<CachePadded<Mutex<Local>>>,
}

struct Local {
    counters: Vec<LocalIntCounter>,
    times: Option<LocalHistogram>,
}

#[derive(Clone, Default)]
pub struct Batches(Arc<Mutex<Vec<Weak<Batch>>>>);

impl Batches {
    pub fn open(
        &self,
        counters: impl Into<Vec<IntCounter>>,
        times: Option<Histogram>,
    ) -> Arc<Batch> {
        let batch =
            Arc::new(Batch { counters: counters.into(), times, by_thread: ThreadLocal::new() });
        let mut all = self.0.lock();
        if all.len() == all.capacity() {
            all.retain(|batch| batch.strong_count() > 0);
        }
        all.push(Arc::downgrade(&batch));
        batch
    }

    pub(super) fn flush(&self) {
        for batch in self.0.lock().iter().filter_map(Weak::upgrade) {
            batch.flush();
        }
    }
}

impl Batch {
    pub fn count(&self, counter: usize, seconds: Option<f64>) {
        let local = self.by_thread.get_or(|| {
            let counters = self.counters.iter().map(IntCounter::local).collect();
            Mutex::new(Local { counters, times: self.times.as_ref().map(Histogram::local) }).into()
        });
        let Local { counters, times } = &*local.lock();
        if let Some(counter) = counters.get(counter) {
            counter.inc();
        }
        if let (Some(times), Some(seconds)) = (times, seconds) {
            times.observe(seconds);
        }
    }

    fn flush(&self) {
        for local in &self.by_thread {
            let Local { counters, times } = &*local.lock();
            for counter in counters {
                counter.flush();
            }
            if let Some(times) = times {
                times.flush();
            }
        }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.flush();
    }
}
