//! What the directory's tasks share: the database, what is known of it, and the records.

use std::sync::{Arc, Once};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use super::By;
use super::blacklist::Blacklist;
use super::password::PasswordGuard;
use super::records::{Found, Records};
use super::settings::Settings;
use super::sql::{self, Database, DatabaseError, Schema};
use crate::clock;
use crate::observe::health::Signal;
use crate::observe::metrics::{self, Gauge};
use crate::refusal::Refusal;

pub struct Store {
    pub settings: Settings,
    pub database: Database,
    pub records: Records,
    pub blacklist: Option<Arc<Blacklist>>,
    pub guard: Arc<PasswordGuard>,
    /// Asks `refresh` to examine the database without waiting for its next round.
    pub recheck: Notify,
    pub users_held: Gauge,
    status: watch::Sender<Status>,
    pub health: Signal,
    pub issuer: String,
    blacklist_warning: Once,
}

/// Both are absent until the first round has ended.
#[derive(Default)]
struct Status {
    /// It outlives an outage, to find the records by.
    schema: Option<Arc<Schema>>,
    outage: Option<String>,
    /// The schema from before a reload, to find the inherited records by if the first round fails.
    inherited: Option<Arc<Schema>>,
    /// When a round last succeeded.
    last_round: Duration,
}

impl Store {
    pub fn new(issuer: &str, settings: Settings) -> Result<Self, String> {
        Ok(Self {
            database: Database::new(issuer, &settings.database, &settings.base)?,
            records: Records::new(settings.refresh),
            blacklist: settings.blacklist.map(|tables| Arc::new(Blacklist::new(tables))),
            guard: PasswordGuard::new(&settings.wrong_passwords),
            recheck: Notify::new(),
            users_held: metrics::gauge("directory_users", "Users and API keys held in memory", &[("issuer", issuer)]),
            status: watch::Sender::default(),
            health: Signal::new(format!("users of issuer {issuer}")),
            issuer: issuer.to_owned(),
            blacklist_warning: Once::new(),
            settings,
        })
    }

    /// Takes over what `previous` knows. It must have read every field that this store reads.
    pub fn inherit(&mut self, previous: &Self) {
        let (inherited, last_round) = {
            let status = previous.status.borrow();
            (status.schema.clone().or_else(|| status.inherited.clone()), status.last_round)
        };
        self.status.send_replace(Status { inherited, last_round, ..Status::default() });
        self.records.copy_from(&previous.records, |user| user.with_only(&self.settings.fields));
        (self.blacklist, self.guard) = (previous.blacklist.clone(), previous.guard.clone());
    }

    /// Whether the database is down, and users in memory are still believed.
    pub fn is_serving_through_outage(&self) -> bool {
        let is_recent = self.status.borrow().last_round + self.settings.max_stale >= clock::uptime();
        self.outage().is_some() && is_recent && self.records.count() > 0
    }

    /// Waits for the first round, if that is still under way.
    pub async fn schema(&self) -> Result<Arc<Schema>, Refusal> {
        if let Some(schema) = self.known_schema() {
            return Ok(schema);
        }
        let mut status = self.status.subscribe();
        let settled = status.wait_for(|status| status.schema.is_some() || status.outage.is_some());
        _ = tokio::time::timeout(sql::TIMEOUT * 2, settled).await;
        let loading = || Refusal::Unavailable("the user database is still being read".into());
        self.known_schema().ok_or_else(|| self.outage().unwrap_or_else(loading))
    }

    /// Fails once an outage has lasted longer than `max_stale`.
    pub async fn check_recent(&self) -> Result<(), Refusal> {
        self.schema().await?;
        let is_stale = self.status.borrow().last_round + self.settings.max_stale < clock::uptime();
        self.outage().filter(|_| is_stale).map_or(Ok(()), Err)
    }

    pub fn known_schema(&self) -> Option<Arc<Schema>> {
        self.status.borrow().schema.clone()
    }

    pub fn outage(&self) -> Option<Refusal> {
        self.status.borrow().outage.clone().map(|cause| Refusal::Unavailable(cause.into()))
    }

    /// Reads one batch into the records.
    pub async fn read(&self, schema: &Schema, by: By, values: &[&str]) -> Result<Vec<Found>, DatabaseError> {
        let began = clock::uptime();
        let users = schema.read(&self.database, by, values).await?;
        Ok(values.iter().zip(users).map(|(value, user)| self.records.learn(by, value, user, began)).collect())
    }

    pub fn warn_of_blacklist(&self, table: &str) {
        self.blacklist_warning.call_once(|| {
            tracing::warn!(
                issuer = self.issuer,
                table,
                "the gateway answers `refresh` but does not read the app's blacklist, so it renews tokens that were \
                 logged out there; add `users.blacklist: true`, or `false` to accept that"
            );
        });
    }

    pub fn mark_up(&self, schema: Arc<Schema>) {
        self.status.send_modify(|status| {
            *status = Status { schema: Some(schema), outage: None, inherited: None, last_round: clock::uptime() };
            self.records.tolerate(self.settings.refresh);
            self.health.recover();
        });
    }

    pub fn mark_down(&self, failure: &DatabaseError) {
        self.status.send_modify(|status| {
            status.outage = Some(failure.to_string());
            status.schema = status.inherited.take().or(status.schema.take());
            self.records.tolerate(self.settings.max_stale);
            self.health.degrade(failure.to_string());
        });
    }
}
