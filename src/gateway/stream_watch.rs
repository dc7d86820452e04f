//! Ends a WebSocket, an event stream or a gRPC call when its request would no longer open one.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{self, Poll};
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::StatusCode;
use http::request::Parts;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::decision::{Context, Decision};
use super::snapshot::{Services, Snapshot};
use crate::auth::Principal;
use crate::clock::Now;
use crate::config::Mode;
use crate::proxy::{Client, Peer, RequestFlags};
use crate::refusal::Refusal;
use crate::revocation::Watcher;

/// Expiry, revocation and reloads are noticed at once. Retired keys and changed users send no signal, and are polled.
const POLL: Duration = Duration::from_secs(1);
/// Bounds the error when the system's clock is set.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Resolves to the reason why the stream must end.
pub struct StreamAuthWatch(Pin<Box<dyn Future<Output = Refusal>>>);

/// An issuer's name, and a user of it.
type UserKey = (Arc<str>, Option<Box<str>>);

pub(super) fn user_key(caller: &Arc<Principal>) -> UserKey {
    (caller.identity.issuer.clone(), caller.identity.user.clone())
}

/// The request that opened a stream, as the client sent it, and what was decided.
pub(super) struct OpenStream {
    pub request: Parts,
    pub peer: Peer,
    pub received: RequestFlags,
    /// Whom the app was told of.
    pub told: Option<UserKey>,
    /// Whose credential must go on holding. None in a trial run.
    pub caller: Option<Arc<Principal>>,
    /// The serial of the snapshot that last judged it. Holding the snapshot itself would keep its cache alive.
    pub judged_by: u64,
    pub services: Services,
}

impl StreamAuthWatch {
    /// Costs only a timer until `delay` is over.
    pub(super) fn new(stream: OpenStream, delay: Option<Duration>) -> Self {
        Self(Box::pin(async move {
            OptionFuture::from(delay.map(sleep)).await;
            // A task of its own: a check may hold a lock, and a client that does not read must not suspend it.
            let mut task = JoinSet::new();
            task.spawn_local(stream.watch());
            let ended = task.join_next().await.and_then(Result::ok);
            ended.unwrap_or(Refusal::Unavailable("the stream can no longer be checked".into()))
        }))
    }
}

impl Future for StreamAuthWatch {
    type Output = Refusal;

    fn poll(mut self: Pin<&mut Self>, cx: &mut task::Context) -> Poll<Refusal> {
        self.0.as_mut().poll(cx)
    }
}

impl OpenStream {
    async fn watch(mut self) -> Refusal {
        let mut snapshots = self.services.latest.subscribe();
        let mut watcher = self.watcher();
        loop {
            let (serial, latest) = snapshots.borrow_and_update().clone();
            if serial > self.judged_by {
                match Box::pin(self.judge(latest)).await {
                    Err(refusal) if ends_stream(&refusal) => return refusal,
                    _ => watcher = self.watcher(),
                }
            }
            let now = Now::read();
            let mut wait = (serial > self.judged_by).then_some(POLL);
            if let Some(caller) = &self.caller {
                let check = caller.check_stream(now, &self.services.revocations);
                let most =
                    if wait.is_some() || check.is_err() || caller.needs_polling() { POLL } else { LONGEST_SLEEP };
                if let Some(refusal) = check.err().filter(ends_stream) {
                    return refusal;
                }
                let left = Duration::try_from_secs_f64(caller.validity.until - now.unix);
                wait = Some(left.map_or(most, |left| left.min(most)));
            }
            tokio::select! {
                _ = snapshots.changed() => {}
                Some(()) = OptionFuture::from(watcher.as_ref().map(Watcher::changed)) => {}
                Some(()) = OptionFuture::from(wait.map(sleep)) => {}
            }
        }
    }

    /// Routes, authenticates and authorizes the request again. Throttles were charged when it came.
    async fn judge(&mut self, snapshot: Weak<Snapshot>) -> Result<(), Refusal> {
        // A snapshot that is gone has a successor, which is judged next.
        let Some(snapshot) = snapshot.upgrade() else { return Ok(()) };
        let client = Client::new(&self.peer, &self.request.headers, &snapshot.trusted_proxies);
        let context =
            Context { snapshot: &snapshot, client, received: self.received, mode: Mode::Proxy, now: Now::read() };
        let mut decision = Decision::new(context, &self.request);
        let outcome = decision.judge(&self.request).await.map(drop);
        let is_watched = decision.policy.as_ref().is_none_or(|policy| policy.end_streams);
        let caller = decision.findings.accepted.take().map(|accepted| accepted.caller);
        drop(decision);
        if is_watched {
            outcome?;
            if self.told.is_some() && self.told != caller.as_ref().map(user_key) {
                return Err(Refusal::UserChanged);
            }
        }
        (self.caller, self.judged_by) = (caller.filter(|_| is_watched), snapshot.serial);
        Ok(())
    }

    fn watcher(&self) -> Option<Watcher> {
        self.caller.as_ref().map(|caller| self.services.revocations.watch(&caller.subject))
    }
}

/// The gateway's own trouble does not, and neither does a throttle on wrong passwords.
fn ends_stream(refusal: &Refusal) -> bool {
    !matches!(refusal.status(), StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS)
}
