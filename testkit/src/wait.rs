//! Waiting for a condition rather than for a guessed time.

use std::time::{Duration, Instant};

/// How long a test waits for something that should happen at once. Generous, since CI machines stall.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value. Panics, naming `what`, if it gives none within [`PATIENCE`].
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        let pause = (start.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(200));
        tokio::time::sleep(pause).await;
    }
}

/// [`eventually`], for a plain condition.
pub async fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, async || condition().then_some(())).await;
}
