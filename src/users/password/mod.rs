//! Checks passwords: off the workers, in a time that does not tell which names exist, and not for those who guess.

mod failures;
mod hash;
mod queue;

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use self::failures::{LoginFailures, LoginKey};
use self::hash::{Hash, Unusable};
use self::queue::{CheckQueue, MAX_WAIT, QueuePermit};
use crate::clock;
use crate::config::endpoints::WrongPasswords;
use crate::observe::metrics;
use crate::refusal::Refusal;
use crate::thread_pool::ThreadPool;

const BUSY: Refusal = Refusal::Unavailable(std::borrow::Cow::Borrowed("too many passwords are waiting to be checked"));

const SUSPECT_SLOTS: usize = 4096;

static HASHING: ThreadPool = ThreadPool::new("password");

/// Limits and times the password checks for one user table.
pub struct PasswordGuard {
    failures: Mutex<LoginFailures>,
    /// By a hash of the address, the second until which `failures` may have an entry for it.
    suspects: Box<[AtomicU64]>,
    addresses: foldhash::fast::RandomState,
    queue: CheckQueue,
    /// The costliest hash seen in the table. Every failure is made to take as long as it does.
    costliest: Mutex<Option<Arc<Hash>>>,
}

/// A permit for one password check.
pub struct Attempt {
    guard: Arc<PasswordGuard>,
    login: LoginKey,
    _permit: QueuePermit,
}

impl PasswordGuard {
    pub fn new(rates: &WrongPasswords) -> Arc<Self> {
        Arc::new(Self {
            failures: Mutex::new(LoginFailures::new(rates.clone())),
            suspects: (0..SUSPECT_SLOTS).map(|_| AtomicU64::new(0)).collect(),
            addresses: foldhash::fast::RandomState::default(),
            queue: CheckQueue::default(),
            costliest: Mutex::default(),
        })
    }

    /// Call this before looking `name` up, so that a guesser who is refused costs no query.
    pub async fn admit(self: &Arc<Self>, client: IpAddr, name: &str) -> Result<Attempt, Refusal> {
        let address = subscriber(client);
        let login = self.failures.lock().login(address, name);
        self.check(login)?;
        let permit = self.queue.acquire(address).await.ok_or(BUSY)?;
        // Checks that were ahead in the queue may have used up the budget.
        self.check(login)?;
        Ok(Attempt { guard: Arc::clone(self), login, _permit: permit })
    }

    /// Call this before taking a password from a cache, or a guesser who is refused could still tell the right one.
    /// It takes no lock unless the address, or one in its slot, gave a wrong password lately.
    pub fn check_known(&self, client: IpAddr, name: &str, uptime: Duration) -> Result<(), Refusal> {
        let address = subscriber(client);
        if uptime.as_secs() >= self.suspect_until(address).load(Relaxed) {
            return Ok(());
        }
        let login = self.failures.lock().login(address, name);
        self.check(login)
    }

    /// Shows the guard what this table's hashes cost, before anyone has logged in.
    pub fn learn(&self, stored: &str) {
        self.read(stored);
    }

    fn check(&self, login: LoginKey) -> Result<(), Refusal> {
        let Some(wait) = self.failures.lock().wait(login, clock::uptime()) else { return Ok(()) };
        Err(Refusal::Throttled {
            throttle: "wrong_passwords".into(),
            wait: wait.as_secs_f64().ceil() as u64,
            message: None,
        })
    }

    fn note_wrong(&self, login: LoginKey) {
        let mut failures = self.failures.lock();
        let now = clock::uptime();
        self.suspect_until(login.address).store((now + failures.memory()).as_secs() + 1, Relaxed);
        failures.note_wrong(login, now);
    }

    fn suspect_until(&self, address: IpAddr) -> &AtomicU64 {
        &self.suspects[self.addresses.hash_one(address) as usize % SUSPECT_SLOTS]
    }

    fn read(&self, stored: &str) -> Option<Arc<Hash>> {
        let hash = match Hash::parse(stored) {
            Ok(hash) => Arc::new(hash),
            Err(Unusable::Disabled) => return None,
            Err(cause) => {
                tracing::warn!(%cause, "a user's password cannot be checked");
                return None;
            }
        };
        let mut costliest = self.costliest.lock();
        if costliest.as_ref().is_none_or(|known| known.work() < hash.work()) {
            *costliest = Some(Arc::clone(&hash));
        }
        Some(hash)
    }

    /// What is left to compute after `failed` did not match, or in place of a hash that there is not.
    fn padding(&self, failed: Option<&Hash>) -> Option<Arc<Hash>> {
        let costliest = self.costliest.lock().clone().unwrap_or_else(|| Arc::new(Hash::filler(None)));
        let Some(failed) = failed else { return Some(costliest) };
        let missing = costliest.work().saturating_sub(failed.work());
        (missing > 0).then(|| Arc::new(Hash::filler(Some(missing))))
    }
}

impl Attempt {
    /// Whether `password` fits the `stored` hash. With none, for a name that fits no one account, the answer
    /// takes as long and counts as wrong.
    pub async fn verify(self, password: &str, stored: Option<&str>) -> Result<bool, Refusal> {
        let (password, hash) = (password.to_owned(), stored.and_then(|stored| self.guard.read(stored)));
        // The job owns the attempt, so a client that hangs up neither frees its permit nor escapes the count.
        let result = HASHING.run(move || self.settle(password.as_bytes(), hash.as_deref()));
        tokio::time::timeout(MAX_WAIT, result).await.ok().flatten().ok_or(BUSY)
    }

    fn settle(self, password: &[u8], hash: Option<&Hash>) -> bool {
        let is_right = hash.is_some_and(|hash| hash.matches(password));
        if is_right {
            self.guard.failures.lock().note_right(self.login, clock::uptime());
        } else {
            std::hint::black_box(self.guard.padding(hash).map(|padding| padding.matches(password)));
            self.guard.note_wrong(self.login);
        }
        let result = if is_right { "right" } else { "wrong" };
        metrics::counter("password_checks", "Passwords that were hashed", &[("result", result)]).inc();
        is_right
    }
}

/// An IPv6 subscriber has a whole /64 to pick from.
fn subscriber(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    fn stored(iterations: u32) -> String {
        format!("pbkdf2_sha256${iterations}$salt${}=", "A".repeat(43))
    }

    #[test]
    fn every_failure_costs_what_the_costliest_hash_does() {
        let guard = PasswordGuard::new(&WrongPasswords::default());
        let rows = [stored(1_000), stored(9_000), stored(4_000), "!unusable".into(), stored(4_000_000_000)];
        rows.iter().for_each(|row| guard.learn(row));
        for hash in rows.iter().map(|row| guard.read(row)).chain([None]) {
            let spent = hash.clone().into_iter().chain(guard.padding(hash.as_deref())).map(|hash| hash.work());
            assert_eq!(spent.sum::<u64>(), 9_000);
        }
    }

    #[tokio::test]
    async fn parallel_guesses_from_one_subscriber_do_not_pass_the_limit() {
        let guard = PasswordGuard::new(&WrongPasswords::default());
        let guess = async |host| {
            let client = IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, host]);
            guard.admit(client, "alice").await?.verify("guess", Some(&stored(1))).await
        };
        let results = join_all((0..50).map(guess)).await;
        assert_eq!(results.iter().filter(|result| matches!(result, Ok(false))).count(), 10);
        assert_eq!(results.iter().filter(|result| matches!(result, Err(Refusal::Throttled { .. }))).count(), 40);

        let known =
            |subnet| guard.check_known([0x2001, 0xdb8, 0, subnet, 0, 0, 0, 99].into(), "alice", clock::uptime());
        assert!(known(0).is_err() && known(1).is_ok());
    }
}
