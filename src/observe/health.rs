//! What is loading or degraded right now, as `/readyz` tells it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

static SIGNALS: Mutex<Vec<Weak<State>>> = Mutex::new(Vec::new());

struct State {
    name: String,
    status: Mutex<Status>,
}

#[derive(Clone, PartialEq)]
enum Status {
    Healthy,
    Loading,
    Degraded(String),
}

/// The health of one thing that the gateway depends on. It is listed for as long as it lives.
pub struct Signal(Arc<State>);

#[derive(Default)]
pub struct Report {
    pub is_loading: bool,
    /// One `name: reason` for each thing that is loading or in trouble.
    pub degraded: Vec<String>,
}

impl Signal {
    /// `name` is such as `redis` or `issuer sso`.
    pub fn new(name: impl Into<String>) -> Self {
        let state = Arc::new(State { name: name.into(), status: Mutex::new(Status::Healthy) });
        let mut signals = SIGNALS.lock();
        signals.retain(|signal| signal.strong_count() > 0);
        signals.push(Arc::downgrade(&state));
        Self(state)
    }

    /// Until the next `recover` or `degrade`, answers lack something that is on its way.
    pub fn load(&self) {
        *self.0.status.lock() = Status::Loading;
    }

    /// Logs only a change, so it can be called on every failure.
    pub fn degrade(&self, reason: impl Into<String>) {
        let reason = reason.into();
        if self.set(Status::Degraded(reason.clone())) != Status::Degraded(reason.clone()) {
            tracing::warn!("{} is degraded: {reason}", self.0.name);
        }
    }

    pub fn recover(&self) {
        if matches!(self.set(Status::Healthy), Status::Degraded(_)) {
            tracing::info!("{} has recovered", self.0.name);
        }
    }

    fn set(&self, status: Status) -> Status {
        std::mem::replace(&mut self.0.status.lock(), status)
    }
}

pub fn report() -> Report {
    let mut report = Report::default();
    for state in SIGNALS.lock().iter().filter_map(Weak::upgrade) {
        match &*state.status.lock() {
            Status::Healthy => {}
            Status::Loading => {
                report.is_loading = true;
                report.degraded.push(format!("{}: still loading", state.name));
            }
            Status::Degraded(reason) => report.degraded.push(format!("{}: {reason}", state.name)),
        }
    }
    report
}
