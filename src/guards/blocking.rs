//! Keeps long passes over text from holding up the runtime's other tasks.

use tokio::runtime::{Handle, RuntimeFlavor};

const LARGE_TEXT: usize = 256 * 1024;

/// Runs work that borrows its text. If the text is large, the thread first hands its other tasks to another.
pub fn compute_in_place<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let has_other_threads =
        || Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread);
    if bytes >= LARGE_TEXT && has_other_threads() { tokio::task::block_in_place(work) } else { work() }
}
