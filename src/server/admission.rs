//! Lets new requests into a busy worker a few at a time, in the order in which they came.
//!
//! Between two such rounds the worker looks for replies, so it finishes requests before it begins others.
//! Fewer are then in flight, on fewer connections to the app, and their state stays in the processor's cache.
//! On a worker that has time to sleep, no request waits.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem::replace;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::clock;

const MIN_ROUND: u64 = 8;
/// A round admits one more for each of these that the last took, so that streams cannot crowd requests out.
/// It is well above what a request costs, or rounds would grow of themselves.
const TIME_FOR_ONE_MORE: Duration = Duration::from_micros(250);

#[derive(Default)]
struct Admission {
    /// The next ticket's number.
    issued: u64,
    /// Tickets below this may pass.
    admitted: u64,
    /// One for each ticket from `admitted` on.
    waiting: VecDeque<Waker>,
    runner: Option<Waker>,
}

thread_local! {
    static ADMISSION: RefCell<Admission> = RefCell::default();
}

/// One task's place in the queue, while it has one.
#[derive(Default)]
pub struct Ticket(Cell<Option<u64>>);

impl Ticket {
    pub fn poll_admitted(&self, cx: &Context) -> Poll<()> {
        ADMISSION.with_borrow_mut(|admission| {
            let number = self.0.take().unwrap_or_else(|| admission.issue(cx.waker()));
            if number < admission.admitted {
                return Poll::Ready(());
            }
            self.0.set(Some(number));
            Poll::Pending
        })
    }

    pub fn is_waiting(&self) -> bool {
        self.0.get().is_some()
    }
}

pub async fn pass() {
    let ticket = Ticket::default();
    poll_fn(move |cx| ticket.poll_admitted(cx)).await;
}

/// For a worker that has just woken.
pub fn open() {
    ADMISSION.with_borrow_mut(|admission| {
        if admission.waiting.is_empty() {
            admission.admitted = admission.issued + MIN_ROUND;
        }
    });
}

/// Every worker runs this as a task.
pub async fn run() {
    let mut began = clock::instant();
    loop {
        if ADMISSION.with_borrow(|admission| admission.waiting.is_empty()) {
            poll_fn(|cx| ADMISSION.with_borrow_mut(|admission| admission.poll_waiting(cx))).await;
            began = clock::recent();
        }
        // The runtime polls the sockets before it comes back.
        tokio::task::yield_now().await;
        let ended = clock::instant();
        let more = (ended - replace(&mut began, ended)).as_micros() / TIME_FOR_ONE_MORE.as_micros();
        ADMISSION.with_borrow_mut(|admission| admission.admit(MIN_ROUND + more as u64));
        let_others_run().await;
    }
}

/// Goes to the back of the runtime's queue. Unlike `yield_now`, it does not wait for the sockets to be polled.
async fn let_others_run() {
    let mut has_waited = false;
    poll_fn(|cx| {
        if replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Admission {
    fn issue(&mut self, task: &Waker) -> u64 {
        if self.issued >= self.admitted {
            self.waiting.push_back(task.clone());
            self.runner.take().into_iter().for_each(Waker::wake);
        }
        self.issued += 1;
        self.issued - 1
    }

    fn admit(&mut self, count: u64) {
        self.admitted += count;
        self.waiting.drain(..self.waiting.len().min(count as usize)).for_each(Waker::wake);
    }

    /// Ready when a ticket waits.
    fn poll_waiting(&mut self, cx: &Context) -> Poll<()> {
        if !self.waiting.is_empty() {
            return Poll::Ready(());
        }
        self.runner = Some(cx.waker().clone());
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use tokio::task::{JoinSet, LocalSet, spawn_local};

    use super::*;

    #[tokio::test]
    async fn everyone_passes_in_order_though_some_leave_the_queue() {
        let passed = Rc::new(RefCell::new(Vec::new()));
        let test = async {
            open();
            let mut tasks = JoinSet::new();
            for number in 0..100 {
                let passed = passed.clone();
                tasks.spawn_local(async move {
                    if number % 3 == 0 {
                        return futures_util::FutureExt::now_or_never(pass()).unwrap_or_default();
                    }
                    pass().await;
                    passed.borrow_mut().push(number);
                });
            }
            tokio::task::yield_now().await;
            assert_eq!(*passed.borrow(), [1, 2, 4, 5, 7], "only a round's worth passes by itself");
            spawn_local(run());
            tasks.join_all().await;
        };
        LocalSet::new().run_until(test).await;
        assert_eq!(*passed.borrow(), (0..100).filter(|number| number % 3 != 0).collect::<Vec<_>>());
    }
}
