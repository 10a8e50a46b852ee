//! Keeps long loops over a huge input from holding up other exchanges.

/// About a millisecond of hashing or copying.
const STRIDE: usize = 1 << 20;
/// What handling an item costs besides its text, in the same unit.
const ITEM: usize = 1024;

#[derive(Default)]
pub struct Pacer {
    spent: usize,
}

impl Pacer {
    /// Counts one item of this many bytes, and lets other tasks run when enough work has added up.
    pub async fn step(&mut self, bytes: usize) {
        self.spent += ITEM + bytes;
        if self.spent >= STRIDE {
            self.spent = 0;
            tokio::task::yield_now().await;
        }
    }
}
