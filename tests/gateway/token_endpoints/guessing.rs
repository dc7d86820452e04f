//! Wrong passwords, and the cost of hashing.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::site::*;
use crate::harness::{Request, eventually, json};

const HASHES: &str = "tollgate_password_checks_total";

fn attempt(login: &Login, host: u8, name: &str, password: &str) -> Request {
    let request = login.gateway.post("/obtain/").header("X-Forwarded-For", &format!("192.0.2.{host}"));
    request.json(&json!({"username": name, "password": password}))
}

#[test]
fn by_default_an_address_gets_twenty_wrong_passwords_even_all_at_once() {
    let login = PLAIN.start();
    let replies = race((0..40).map(|n| attempt(&login, 1, &format!("user{n}"), "guess")));
    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((count(401), count(429)), (20, 20));
    // Names that do not exist were hashed all the same, and refused attempts were not.
    assert_eq!(login.gateway.metric(HASHES, &[]), 20.0);

    let refused = attempt(&login, 1, "alice", PASSWORD).send();
    assert_eq!(refused.verdict(), "429 throttled");
    assert!((1..=300).contains(&refused.header("retry-after").unwrap().parse::<u64>().unwrap()));
    assert_eq!(attempt(&login, 2, "alice", PASSWORD).send().status, 200);
}

#[test]
fn right_passwords_are_not_counted() {
    let login = PLAIN.start();
    assert!(race((0..40).map(|_| attempt(&login, 1, "alice", PASSWORD))).iter().all(|reply| reply.status == 200));
}

#[test]
fn strangers_at_many_addresses_are_slowed_and_cannot_lock_the_owner_out() {
    let login = PLAIN.start();
    for name in ["alice", "nobody"] {
        let admitted = |host| (0..5).filter(|_| attempt(&login, host, name, "guess").send().status == 401).count();
        assert_eq!([1, 2, 3, 4].map(admitted), [5, 5, 1, 1]);
    }
    assert_eq!(attempt(&login, 9, "alice", PASSWORD).send().status, 200);
}

#[test]
fn basic_and_login_share_one_budget_which_a_reload_keeps() {
    let login = PLAIN.start_with(users("basic: true, wrong_passwords: {by_address: 2/hour, by_account: unlimited}"));
    let basic = |password| {
        let credentials = format!("Basic {}", BASE64_STANDARD.encode(format!("alice:{password}")));
        login.gateway.get("/api").header("Authorization", &credentials).send().status
    };
    assert_eq!([basic(PASSWORD), basic("guess"), login.obtain("alice", "guess").status], [200, 401, 401]);
    assert_eq!([basic(PASSWORD), basic("guess"), login.obtain("alice", PASSWORD).status], [429; 3]);
    login.gateway.reload(&std::fs::read_to_string(login.gateway.site.path("gateway.yaml")).unwrap());
    assert_eq!(login.obtain("alice", PASSWORD).status, 429);
}

#[test]
fn the_only_worker_serves_requests_while_passwords_wait_to_be_hashed() {
    let login = PLAIN.start_with(With { top: "workers: 1", ..With::default() });
    let token = login.log_in("alice").0;
    let slow = hash(PASSWORD, 1).replace("$1$", "$25000000$");
    login.sql(&format!("UPDATE auth_user SET password = '{slow}' WHERE id = 3"));
    let flood = (1..=50).map(|host| {
        let mut connection = crate::harness::Connection::open(login.gateway.address);
        connection.write(attempt(&login, host, "bob", "guess").bytes()).unwrap();
        connection
    });
    let flood: Vec<_> = flood.collect();
    for _ in 0..100 {
        assert!(login.user_of(&token).is_some());
    }
    // That is minutes of hashing, so it is an order of events that is checked here, not a speed.
    assert!(login.gateway.metric(HASHES, &[]) < flood.len() as f64);
}

#[test]
#[cfg(target_os = "linux")]
fn hashing_has_few_threads_and_they_yield_to_the_workers() {
    let login = PLAIN.start();
    race((1..=40).map(|host| attempt(&login, host, "alice", PASSWORD)));
    let niceness = |stat: &str| stat.rsplit_once(") ").unwrap().1.split(' ').nth(16).unwrap().parse::<i32>().unwrap();
    let process = format!("/proc/{}", login.gateway.process.id());
    let main = niceness(&std::fs::read_to_string(format!("{process}/stat")).unwrap());
    eventually("the hashing threads have lowered their priority", || {
        let threads = std::fs::read_dir(format!("{process}/task")).unwrap();
        let stats = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok());
        let hashing: Vec<_> = stats.filter(|stat| stat.contains("(password)")).collect();
        (1..=8).contains(&hashing.len()) && hashing.iter().all(|stat| niceness(stat) == (main + 10).min(19))
    });
}
