//! Keeps background tasks alive.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{sleep, timeout};

use super::health::Signal;
use super::metrics;

const RESTART_DELAY: Duration = Duration::from_millis(250);
/// How long `/readyz` lists a task that was restarted.
const REPORTED_FOR: Duration = Duration::from_secs(60);

/// Runs a task until it returns, and starts it again each time that it panics.
pub async fn supervise<F: Future<Output = ()>>(name: impl Into<String>, mut start: impl FnMut() -> F) {
    let name = name.into();
    let signal = Signal::new(format!("task `{name}`"));
    loop {
        let mut task = pin!(AssertUnwindSafe(start()).catch_unwind());
        let outcome = match timeout(REPORTED_FOR, &mut task).await {
            Ok(outcome) => outcome,
            Err(_) => {
                signal.recover();
                task.await
            }
        };
        if outcome.is_ok() {
            return;
        }
        metrics::counter("task_restarts", "Background tasks that died and were restarted", &[("task", &name)]).inc();
        // The panic's own message is on standard error. It may quote data, so it stays out of `/readyz`.
        signal.degrade("it panicked and was restarted");
        sleep(RESTART_DELAY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::health;

    #[tokio::test]
    async fn a_task_that_panics_is_restarted_and_reported() {
        let mut reports = Vec::new();
        supervise("fragile", || {
            reports.push(health::report().degraded.into_iter().find(|line| line.contains("fragile")));
            let is_first = reports.len() == 1;
            async move { assert!(!is_first) }
        })
        .await;
        assert_eq!(reports, [None, Some("task `fragile`: it panicked and was restarted".to_owned())]);
        assert!(metrics::render().contains("tollgate_task_restarts_total{task=\"fragile\"} 1"));
    }
}
