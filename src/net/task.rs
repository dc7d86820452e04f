//! A task that does not outlive its owner.

use tokio::task::{JoinHandle, spawn_local};

pub struct AbortOnDrop<T>(pub JoinHandle<T>);

impl<T: 'static> AbortOnDrop<T> {
    /// Runs `work` on this worker.
    pub fn spawn(work: impl Future<Output = T> + 'static) -> Self {
        Self(spawn_local(work))
    }
}

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
