//! Writes lines in batches from a thread of its own, so that a slow reader never holds up traffic.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::metrics;

/// Past this many waiting bytes, lines are dropped and counted.
const CAPACITY: usize = 4 << 20;
/// How long lines gather, so that a busy service makes few system calls.
const BATCH_DELAY: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// A pipe takes this much in one piece, so that lines stay whole when stdout and stderr share it.
const ATOMIC_WRITE: usize = 4096;

pub struct Sink(Arc<Shared>);

struct Shared {
    name: &'static str,
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// Whether there is a line that is not yet written.
    busy: bool,
}

impl Sink {
    pub fn start(name: &'static str, output: impl Write + Send + 'static) -> Self {
        let shared = Arc::new(Shared { name, queue: Mutex::default(), changed: Condvar::new() });
        let writer = Arc::clone(&shared);
        std::thread::spawn(move || writer.write_forever(output));
        Self(shared)
    }

    /// Queues a line, which ends in a newline.
    pub fn push(&self, line: &[u8]) {
        let mut queue = self.0.queue.lock();
        if queue.lines.len() + line.len() > CAPACITY {
            return metrics::dropped(self.0.name, 1);
        }
        queue.lines.extend_from_slice(line);
        if !queue.busy {
            queue.busy = true;
            self.0.changed.notify_all();
        }
    }

    pub fn flush(&self) {
        self.0.changed.wait_while_for(&mut self.0.queue.lock(), |queue| queue.busy, FLUSH_TIMEOUT);
    }
}

impl Shared {
    fn write_forever(&self, mut output: impl Write) {
        loop {
            self.changed.wait_while(&mut self.queue.lock(), |queue| !queue.busy);
            std::thread::sleep(BATCH_DELAY);
            let batch = std::mem::take(&mut self.queue.lock().lines);
            for lines in whole_lines(&batch) {
                if output.write_all(lines).and_then(|()| output.flush()).is_err() {
                    metrics::dropped(self.name, memchr::memchr_iter(b'\n', lines).count());
                }
            }
            let mut queue = self.queue.lock();
            queue.busy = !queue.lines.is_empty();
            self.changed.notify_all();
        }
    }
}

/// Cuts a batch between lines, into pieces of at most `ATOMIC_WRITE` bytes where the lines allow it.
fn whole_lines(mut batch: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let fitting = memchr::memrchr(b'\n', batch.get(..ATOMIC_WRITE).unwrap_or(batch));
        let end = fitting.or_else(|| memchr::memchr(b'\n', batch))?;
        batch.split_off(..=end)
    })
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_stalled_reader_costs_whole_lines_which_are_counted() {
        let (reader, writer) = std::io::pipe().unwrap();
        let sink = Sink::start("stalled", writer);
        let line = "x".repeat(999) + "\n";
        let sent = 3 * CAPACITY / line.len();
        (0..sent).for_each(|_| sink.push(line.as_bytes()));

        let metrics = metrics::render(0, 0);
        let counter = metrics.lines().find_map(|line| line.split_once("{kind=\"stalled\"} ")).unwrap();
        let dropped: usize = counter.1.parse().unwrap();
        assert!(dropped > 0 && dropped < sent);
        let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
        assert!(lines.by_ref().take(sent - dropped).all(|read| read == line.trim_end()));
        sink.push(b"last\n");
        assert_eq!(lines.next().unwrap(), "last");
    }
}
