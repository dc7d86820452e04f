//! A timeout that is cheap to move and to poll.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

/// Nearly every deadline is pushed back before it passes. So that is only noted here, and the
/// runtime's timer is moved when it fires.
pub struct Deadline {
    at: Instant,
    timer: Pin<Box<Sleep>>,
    /// Whom the timer will wake.
    waiting: Option<Waker>,
}

impl Deadline {
    pub fn after(wait: Duration) -> Self {
        Self::at(Instant::now() + wait)
    }

    pub fn at(at: Instant) -> Self {
        Self { at, timer: Box::pin(sleep_until(at)), waiting: None }
    }

    pub fn set(&mut self, at: Instant) {
        self.at = at;
        if at < self.timer.deadline() {
            self.move_timer();
        }
    }

    pub fn poll_passed(&mut self, cx: &mut Context) -> Poll<()> {
        if self.waiting.as_ref().is_some_and(|waiting| waiting.will_wake(cx.waker())) && !self.timer.is_elapsed() {
            return Poll::Pending;
        }
        // In a task that has used up its turn, the timer would be pending without having been started.
        while pin!(unconstrained(self.timer.as_mut())).poll(cx).is_ready() {
            if self.at <= self.timer.deadline() {
                return Poll::Ready(());
            }
            self.move_timer();
        }
        self.waiting = Some(cx.waker().clone());
        Poll::Pending
    }

    fn move_timer(&mut self) {
        self.timer.as_mut().reset(self.at);
        self.waiting = None;
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::task::coop::consume_budget;

    use super::*;

    #[tokio::test]
    async fn it_passes_though_first_polled_by_a_task_that_has_used_up_its_turn() {
        let mut deadline = Deadline::after(Duration::from_millis(1));
        while consume_budget().now_or_never().is_some() {}
        tokio::select! {
            biased;
            () = poll_fn(|cx| deadline.poll_passed(cx)) => {}
            () = tokio::time::sleep(Duration::from_secs(10)) => panic!("the timer was never started"),
        }
    }
}
