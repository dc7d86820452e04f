//! Ends a WebSocket or event stream when its token would no longer open one.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::auth::Principal;
use crate::clock::Now;
use crate::refusal::Refusal;
use crate::revocation::Revocations;

/// Expiry and revocation are noticed at once. Retired keys and users send no signal, and are polled.
const POLL_SECONDS: f64 = 1.0;

/// Resolves to the reason why the stream must end.
pub struct StreamAuthWatch(Pin<Box<dyn Future<Output = Refusal>>>);

impl StreamAuthWatch {
    pub(super) fn new(caller: Arc<Principal>, revocations: Arc<Revocations>) -> Self {
        Self(Box::pin(async move {
            let mut changes = revocations.changes();
            loop {
                let now = Now::read();
                if let Err(refusal) = caller.check_stream(now, &revocations) {
                    return refusal;
                }
                let wait = Duration::from_secs_f64((caller.validity.until - now.unix).clamp(0.0, POLL_SECONDS));
                let _ = tokio::time::timeout(wait, changes.changed()).await;
            }
        }))
    }
}

impl Future for StreamAuthWatch {
    type Output = Refusal;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Refusal> {
        self.0.as_mut().poll(cx)
    }
}
