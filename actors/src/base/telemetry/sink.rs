//! A log destination that never makes its writers wait for I/O.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;
use std::{mem, thread};

use parking_lot::Mutex;
use prometheus::IntCounter;

use super::Metrics;

const MAX_BUFFERED: usize = 4 << 20;
const FLUSH_EVERY: Duration = Duration::from_millis(50);

type Output = Box<dyn Write + Send>;

/// Lines gather in a bounded buffer that a thread of its own writes out. The thread polls, since
/// waking it for each line would cost more than the line.
pub struct Sink {
    buffer: Mutex<Vec<u8>>,
    output: Mutex<Output>,
    dropped: IntCounter,
}

impl Sink {
    pub fn start(output: Output, metrics: &Metrics) -> io::Result<Arc<Self>> {
        let dropped = metrics.log_dropped.with_label_values(&["overflow"]);
        let sink = Arc::new(Self { buffer: Mutex::default(), output: Mutex::new(output), dropped });
        let weak = Arc::downgrade(&sink);
        thread::Builder::new().name("log".into()).spawn(move || {
            while let Some(sink) = weak.upgrade() {
                sink.drain(&mut sink.output.lock());
                thread::sleep(FLUSH_EVERY);
            }
        })?;
        Ok(sink)
    }

    pub(super) fn push(&self, line: &[u8]) {
        let mut buffer = self.buffer.lock();
        if buffer.len() < MAX_BUFFERED {
            buffer.extend_from_slice(line)
        } else {
            self.dropped.inc()
        }
    }

    fn drain(&self, output: &mut Output) {
        let lines = mem::take(&mut *self.buffer.lock());
        // A pipe keeps small writes whole, so lines from another sink never land inside ours.
        let mut rest = lines.as_slice();
        while !rest.is_empty() {
            let end = rest
                .iter()
                .take(4096)
                .rposition(|&byte| byte == b'\n')
                .map_or(rest.len(), |at| at + 1);
            let (chunk, tail) = rest.split_at(end);
            if output.write_all(chunk).is_err() {
                self.dropped.inc_by(chunk.iter().filter(|&&byte| byte == b'\n').count() as u64);
            }
            rest = tail;
        }
    }

    /// Writes out what is buffered and, if given another output, switches to it. Gives up on an
    /// output that is stuck.
    pub fn settle(&self, next: Option<Output>) {
        let Some(mut output) = self.output.try_lock_for(Duration::from_secs(1)) else { return };
        self.drain(&mut output);
        if let Some(next) = next {
            *output = next;
        }
    }
}

impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
