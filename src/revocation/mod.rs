//! Revoked tokens and users: whole in memory for requests, on disk for restarts, and through Redis for a fleet.

mod index;
mod record;
mod rotation;
mod spellings;
mod subject;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use self::index::Index;
pub use self::index::Watcher;
pub use self::record::{GRACE, Record, RevocationKind, Target};
pub use self::rotation::ROTATION_CLAIM;
use self::rotation::Rotation;
pub use self::spellings::{any_spelling, usual_spelling};
pub use self::subject::{LOGIN_END_CLAIM, Lifetimes, RenewalLimits, Subject, UserRole};
use crate::clock;
use crate::redis::Redis;
use crate::refusal::Refusal;
use crate::store::{Entry, Log, Stamp};
pub use crate::store::{Filter, Id, NEVER};

/// Every method may be called from any runtime. Trouble with the disk or Redis is [`Refusal::Unavailable`].
pub struct Revocations {
    index: Arc<Index>,
    /// None where nothing may be changed.
    log: Option<Log<Index>>,
}

/// A change that is on disk and in force on this node.
#[derive(Debug)]
pub struct Acknowledgement {
    pub record: Record,
    /// In a fleet, whether Redis has it. If not, it is sent when Redis returns.
    pub shared: Option<bool>,
}

impl Revocations {
    /// Holds nothing, and touches neither disk nor network.
    pub fn empty() -> Arc<Self> {
        Arc::new(Self { index: Arc::new(Index::new()), log: None })
    }

    /// Loads the whole store, and gives Redis a moment to add to it. Call it in the control runtime.
    pub async fn open(data_dir: &Path, redis: Option<Arc<Redis>>) -> Result<Arc<Self>, String> {
        let index = Arc::new(Index::new());
        let log = Log::open(data_dir, redis, index.clone()).await?;
        Ok(Arc::new(Self { index, log: Some(log) }))
    }

    /// What the store holds now. It is safe beside a running gateway.
    pub async fn read_only(data_dir: &Path) -> Result<Arc<Self>, String> {
        let index = Arc::new(Index::new());
        Log::read(data_dir, index.clone()).await?;
        Ok(Arc::new(Self { index, log: None }))
    }

    #[inline]
    pub fn check(&self, subject: &Subject) -> Result<(), Refusal> {
        self.index.check(subject)
    }

    /// For a stream that its [`Watcher`] has woken, which may be before [`Self::check`] sees the change.
    pub fn check_latest(&self, subject: &Subject) -> Result<(), Refusal> {
        self.index.look_up(subject)
    }

    pub fn watch(&self, subject: &Subject) -> Watcher {
        Watcher::new(self.index.clone(), subject)
    }

    /// False on a node that has yet to hear what its fleet has revoked.
    pub fn is_complete(&self) -> bool {
        self.index.is_complete()
    }

    /// Whether a cut-off or a `disable` is in force under exactly this name.
    pub fn names_user(&self, issuer: &str, name: &str) -> bool {
        [RevocationKind::Disable, RevocationKind::User]
            .into_iter()
            .any(|kind| self.index.holds(Id::of(kind, issuer, name)))
    }

    /// The other spellings of an integer or a UUID that records are stored under.
    pub fn other_spellings(&self, issuer: &str, id: &str) -> Vec<Box<str>> {
        self.index.spellings.of(issuer, id)
    }

    /// Refuses a credential, and every token of its login where the claims name one.
    pub async fn revoke(&self, subject: &Subject) -> Result<Acknowledgement, Refusal> {
        let (target, expires) = subject.token.login();
        self.revoke_target(target, expires).await
    }

    /// Refuses the tokens that the gateway has rotated this one into, where no claim ties them to it.
    pub async fn revoke_successors(&self, subject: &Subject) -> Result<(), Refusal> {
        let is_spent = self.index.holds(subject.token.spent().0.id());
        match subject.token.unnamed_login().filter(|_| is_spent) {
            Some((target, expires)) => self.revoke_target(target, expires).await.map(drop),
            None => Ok(()),
        }
    }

    /// `expires` is from [`Record::expiry`].
    pub async fn revoke_target(&self, target: Target, expires: i64) -> Result<Acknowledgement, Refusal> {
        let acknowledgement = self.write(self.record(target, expires, true)).await?;
        if acknowledgement.record.target.kind == RevocationKind::User {
            // A cut-off takes in the rest of its second. Waiting that out lets a login that follows the reply work.
            let rest = acknowledgement.record.stamp.cut_off() - clock::unix_time();
            tokio::time::sleep(Duration::from_secs_f64(rest.clamp(0.0, 1.0))).await;
        }
        Ok(acknowledgement)
    }

    /// Refuses this one token, not those renewed from it, and tells whether this call was the first to.
    /// In a fleet only Redis can tell, so while it is away this fails and the token stays unspent.
    pub async fn spend(&self, subject: &Subject) -> Result<bool, Refusal> {
        let log = self.log()?;
        let (target, expires) = subject.token.spent();
        let mut record = self.record(target, expires, true);
        let serial = subject.token.rotation.as_ref().map(|rotation| rotation.stamp);
        record.stamp = serial.unwrap_or(record.stamp);
        let is_spent = |held: Option<Stamp>| held.is_some_and(|held| serial.map_or(held.in_force(), |own| held >= own));
        if is_spent(self.index.stamp(record.id)) {
            return Ok(false);
        }
        log.claim(record, is_spent).await.map_err(unavailable)
    }

    /// None if no such revocation is in force.
    pub async fn lift(&self, id: Id) -> Result<Option<Acknowledgement>, Refusal> {
        let Some(Record { target, expires, .. }) = self.find(id).await? else { return Ok(None) };
        if Rotation::is_record(&target) {
            return Err(Refusal::BadRequest("this record counts one login's rotations, and cannot be lifted"));
        }
        self.write(self.record(target, expires, false)).await.map(Some)
    }

    pub async fn find(&self, id: Id) -> Result<Option<Record>, Refusal> {
        let record = self.log()?.find(id).await.map_err(unavailable)?;
        Ok(record.filter(|record| record.stamp.in_force()))
    }

    /// Revocations in force, oldest first, each with the position to go on from.
    pub async fn list(&self, filter: &Filter) -> Result<Vec<(i64, Record)>, Refusal> {
        self.log()?.list(filter).await.map_err(unavailable)
    }

    fn record(&self, target: Target, expires: i64, in_force: bool) -> Record {
        let id = target.id();
        Record { id, target, stamp: Stamp::after(self.index.stamp(id), in_force), expires }
    }

    async fn write(&self, record: Record) -> Result<Acknowledgement, Refusal> {
        let shared = self.log()?.write(record.clone()).await.map_err(unavailable)?;
        Ok(Acknowledgement { record, shared })
    }

    fn log(&self) -> Result<&Log<Index>, Refusal> {
        self.log.as_ref().ok_or(Refusal::Unavailable("only a running gateway keeps revocations".into()))
    }
}

fn unavailable(cause: String) -> Refusal {
    Refusal::Unavailable(cause.into())
}

#[cfg(test)]
mod tests;
