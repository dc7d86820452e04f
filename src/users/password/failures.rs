//! Who gave wrong passwords lately, and who must wait because of it.
//!
//! An address that is over its limit waits. An account that is over its limit is never closed, since anyone
//! could then close it: instead, each address gets one guess at it. An address from which the owner has logged
//! in has a budget of its own for that account, which neighbours guessing at other accounts do not use up.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::config::Rate;
use crate::config::endpoints::WrongPasswords;

/// The most entries for wrong passwords, and the most for addresses that owners logged in from.
const CAPACITY: usize = 100_000;

pub struct LoginFailures {
    rates: WrongPasswords,
    capacity: usize,
    /// When each wrong password came, oldest first, and only as many as a rate can ask about.
    wrong: HashMap<Key, VecDeque<Duration>>,
    /// When the right password last came from an address.
    known_logins: HashMap<(IpAddr, u64), Duration>,
    names: RandomState,
}

/// An address and the name it tries. Names are hashed, to keep entries small whatever was sent.
#[derive(Clone, Copy)]
pub struct LoginKey {
    pub address: IpAddr,
    /// The same for spellings that a collation may not tell apart.
    account: u64,
    /// Case-sensitive: Alice and alice may be different accounts.
    spelling: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Address(IpAddr),
    Account(u64),
    Both(IpAddr, u64),
}

impl LoginFailures {
    pub fn new(rates: WrongPasswords) -> Self {
        Self {
            rates,
            capacity: CAPACITY,
            wrong: HashMap::new(),
            known_logins: HashMap::new(),
            names: RandomState::new(),
        }
    }

    pub fn login(&self, address: IpAddr, name: &str) -> LoginKey {
        LoginKey { address, account: self.names.hash_one(folded(name)), spelling: self.names.hash_one(name) }
    }

    /// How long until this guesser may try again. None: now.
    pub fn wait(&self, login: LoginKey, now: Duration) -> Option<Duration> {
        let LoginKey { address, account, spelling } = login;
        let both = Key::Both(address, account);
        let until = |key, rate: &Rate| self.full_until(key, *rate, now);
        let until = if self.known_logins.contains_key(&(address, spelling)) {
            self.all_rates().map(|rate| until(both, rate)).max()
        } else {
            let by_address = self.rates.by_address.0.iter().map(|rate| until(Key::Address(address), rate));
            let one_guess =
                |rate: &Rate| until(Key::Account(account), rate).min(until(both, &Rate { count: 1, ..*rate }));
            by_address.chain(self.rates.by_account.0.iter().map(one_guess)).max()
        };
        until?.checked_sub(now).filter(|wait| !wait.is_zero())
    }

    pub fn note_wrong(&mut self, LoginKey { address, account, .. }: LoginKey, now: Duration) {
        let Some(kept) = self.all_rates().map(|rate| rate.count as usize).max() else { return };
        let period = self.memory();
        let is_recent = |time: &Duration| *time + period > now;
        if self.wrong.len() + 3 > self.capacity {
            // Entries nearest a limit are kept, so that a flood of new names cannot reset a count.
            drop_lower_half(&mut self.wrong, |times| {
                (times.iter().filter(|time| is_recent(time)).count(), times.back().copied())
            });
        }
        for key in [Key::Address(address), Key::Account(account), Key::Both(address, account)] {
            let times = self.wrong.entry(key).or_default();
            times.push_back(now);
            while times.len() > kept || times.front().is_some_and(|time| !is_recent(time)) {
                times.pop_front();
            }
        }
    }

    /// Clears no count, or a guesser could reset theirs by logging in to their own account.
    pub fn note_right(&mut self, login: LoginKey, now: Duration) {
        if self.known_logins.len() >= self.capacity {
            drop_lower_half(&mut self.known_logins, |time| *time);
        }
        self.known_logins.insert((login.address, login.spelling), now);
    }

    /// How long a wrong password counts.
    pub fn memory(&self) -> Duration {
        self.all_rates().map(|rate| rate.period).max().unwrap_or_default()
    }

    /// When `key` has room under `rate`. A time in the past if it has now.
    fn full_until(&self, key: Key, rate: Rate, now: Duration) -> Duration {
        let Some(before_last) = (rate.count as usize).checked_sub(1) else { return now + rate.period };
        let oldest_that_counts = self.wrong.get(&key).and_then(|times| times.iter().nth_back(before_last));
        oldest_that_counts.map_or(Duration::ZERO, |time| *time + rate.period)
    }

    fn all_rates(&self) -> impl Iterator<Item = &Rate> {
        self.rates.by_address.0.iter().chain(&self.rates.by_account.0)
    }
}

/// Without letter case, width, accents, spaces and invisible characters. No name is long enough to need more of it.
fn folded(name: &str) -> String {
    let counts =
        |letter: &char| letter.is_ascii_punctuation() || (letter.is_alphanumeric() && !is_combining_mark(*letter));
    name.chars().take(1024).nfkd().filter(counts).flat_map(char::to_uppercase).collect()
}

fn drop_lower_half<K, V, R: Ord>(map: &mut HashMap<K, V>, rank: impl Fn(&V) -> R) {
    let mut ranks: Vec<R> = map.values().map(&rank).collect();
    let middle = ranks.len() / 2;
    let (_, median, _) = ranks.select_nth_unstable(middle);
    map.retain(|_, value| rank(value) > *median);
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: u64 = 300;

    #[test]
    fn spellings_that_a_collation_may_take_as_one_share_a_count() {
        for name in ["Strasse", "straße", "stràsse ", "ｓtras\u{200B}se"] {
            assert_eq!(folded(name), "STRASSE");
        }
    }

    impl LoginFailures {
        fn wait_at(&self, second: u64, host: u32, name: &str) -> Option<u64> {
            let login = self.login(IpAddr::V4(host.into()), name);
            self.wait(login, Duration::from_secs(second)).map(|wait| wait.as_secs())
        }

        /// Whether the guess was let in.
        fn guess(&mut self, second: u64, host: u32, name: &str) -> bool {
            let admitted = self.wait_at(second, host, name).is_none();
            if admitted {
                self.note_wrong(self.login(IpAddr::V4(host.into()), name), Duration::from_secs(second));
            }
            admitted
        }

        fn log_in(&mut self, host: u32, name: &str) {
            self.note_right(self.login(IpAddr::V4(host.into()), name), Duration::ZERO);
        }
    }

    fn failures() -> LoginFailures {
        LoginFailures::new(WrongPasswords::default())
    }

    #[test]
    fn an_address_that_tries_many_names_waits_exactly_as_long_as_it_is_told() {
        let mut failures = failures();
        assert_eq!((0..50).filter(|n| failures.guess(*n, 1, &format!("user{n}"))).count(), 20);
        assert_eq!(failures.wait_at(50, 1, "another"), Some(PERIOD - 50));
        assert!(!failures.guess(PERIOD - 1, 1, "another"));
        assert!(failures.guess(PERIOD, 1, "another"));
        assert!(!failures.guess(PERIOD, 1, "another"));
    }

    #[test]
    fn past_an_accounts_limit_each_address_gets_one_guess_and_the_owner_gets_in() {
        let mut failures = failures();
        assert_eq!((0..50).filter(|_| failures.guess(0, 1, "alice")).count(), 10);
        for host in 2..100 {
            assert_eq!((0..5).filter(|_| failures.guess(1, host, "ALICE")).count(), 1);
        }
        assert_eq!(failures.wait_at(2, 100, "alice"), None);
    }

    #[test]
    fn an_owner_at_home_may_mistype_whatever_strangers_and_neighbours_do() {
        let mut failures = failures();
        failures.log_in(1, "alice");
        for n in 0..50 {
            failures.guess(0, 2, "alice");
            failures.guess(0, 1, &format!("user{n}"));
        }
        assert_eq!((0..50).filter(|_| failures.guess(1, 1, "alice")).count(), 10);
    }

    #[test]
    fn logging_in_to_ones_own_account_buys_no_guesses() {
        let mut failures = failures();
        let admitted = (0..50).filter(|n| {
            failures.log_in(1, "mallory");
            failures.guess(0, 1, &format!("user{n}"))
        });
        assert_eq!(admitted.count(), 20);
    }

    #[test]
    fn a_flood_of_newcomers_is_bounded_and_frees_nobody() {
        let mut failures = LoginFailures { capacity: 100, ..failures() };
        while failures.guess(0, 1, "alice") {}
        for host in 2..2000 {
            failures.guess(1, host, &format!("user{host}"));
            failures.log_in(host, "mallory");
            assert!(failures.wrong.len() <= 100 && failures.known_logins.len() <= 100);
        }
        assert!(!failures.guess(2, 1, "alice"));
    }
}
