use std::net::IpAddr;

use proptest::prelude::*;

use super::*;
use crate::config::{Config, Problems};
use crate::identity::Identity;
use crate::policy::{Compiler, Facts, Params};

struct Bench {
    throttles: Vec<Throttle>,
    counters: Counters,
}

impl Bench {
    fn new(throttles: &str) -> Self {
        let config = Config::from_yaml(&format!("routes: []\nthrottles: {throttles}"));
        let mut problems = Problems::default();
        let mut compiler = Compiler::new(&config, &mut problems);
        let throttles = config.throttles.iter().map(|(name, written)| Throttle::compile(name, written, &mut compiler));
        Self { throttles: throttles.collect(), counters: Counters::new() }
    }

    /// One request, from an address or a user. The error is the wait.
    fn ask(&self, who: &str, millis: u64) -> Result<(), u64> {
        let ip = who.parse::<IpAddr>();
        let user = Identity::new("app".into(), Some(who.into()), [].into(), Default::default());
        let (request, ()) = http::Request::new(()).into_parts();
        let facts = Facts {
            request: &request,
            hidden_fields: &[],
            method: &request.method,
            identity: ip.is_err().then_some(&user),
            ip: ip.unwrap_or([127, 0, 0, 1].into()),
            params: &Params::new(),
        };
        let mut charges = Charges::default();
        self.throttles.iter().for_each(|throttle| charges.add(throttle, &facts));
        self.counters.charge(&mut charges.0, Duration::from_millis(millis));
        verdict(&charges.0).map_err(|refusal| match refusal {
            Refusal::Throttled { wait, .. } => wait,
            other => panic!("{other}"),
        })
    }

    fn sweep(&self, millis: u64) {
        (0..counters::SHARDS).for_each(|shard| self.counters.sweep(shard, Duration::from_millis(millis)));
    }
}

#[test]
fn a_refused_request_is_charged_to_no_window() {
    for throttles in ["{a: [2/min, 3/day]}", "{a: 2/min, b: 3/day}"] {
        let bench = Bench::new(throttles);
        let outcomes: Vec<_> = (0..4).map(|_| bench.ask("alice", 0)).collect();
        assert_eq!(outcomes, [Ok(()), Ok(()), Err(60), Err(60)]);
        assert_eq!(bench.ask("alice", 60_000), Ok(()));
        assert_eq!(bench.ask("alice", 60_000), Err(86_340));
    }
}

#[test]
fn a_bucket_admits_its_burst_and_then_its_rate() {
    let bench = Bench::new("{a: {rate: 1/10s, burst: 3}}");
    assert_eq!((0..5).filter(|_| bench.ask("alice", 0).is_ok()).count(), 3);
    assert_eq!(bench.ask("alice", 4_000), Err(6));
    assert_eq!((0..5).filter(|_| bench.ask("alice", 10_000).is_ok()).count(), 1);
    assert_eq!((0..9).filter(|_| bench.ask("alice", 900_000).is_ok()).count(), 3);
}

#[test]
fn a_bucket_and_a_window_do_not_charge_each_other() {
    let bench = Bench::new("{a: {rate: 1/min, burst: 2}, b: [1/s, 3/day]}");
    let outcomes = [0, 1, 2, 1_000, 2_000, 3_000, 60_000].map(|millis| bench.ask("alice", millis).is_ok());
    assert_eq!(outcomes, [true, false, false, true, false, false, true]);
}

#[test]
fn a_zero_rate_refuses_everyone() {
    assert_eq!(Bench::new("{a: 0/min}").ask("alice", 0), Err(60));
}

#[test]
fn an_ipv6_client_is_its_slash_64() {
    let bench = Bench::new("{a: 1/min}");
    assert_eq!(bench.ask("2001:db8::1", 0), Ok(()));
    assert_eq!(bench.ask("2001:db8::2", 0), Err(60));
    assert_eq!(bench.ask("2001:db8:0:1::1", 0), Ok(()));
}

#[test]
fn a_flood_neither_resets_a_caller_nor_locks_out_users() {
    let bench = Bench::new("{a: 1/min}");
    bench.counters.set_capacity(160);
    assert_eq!(bench.ask("192.0.2.1", 0), Ok(()));
    for newcomer in 0..20_000u32 {
        let _ = bench.ask(&std::net::Ipv4Addr::from(newcomer.wrapping_mul(2_654_435_761)).to_string(), 1);
    }
    assert!(bench.counters.len() <= 160);
    assert_eq!(bench.ask("192.0.2.1", 2), Err(60));
    assert!((0..30).all(|user| bench.ask(&format!("user {user}"), 2).is_ok()));
    bench.sweep(62_000);
    assert_eq!(bench.counters.len(), 0);
}

#[test]
fn users_beyond_the_capacity_are_spread_over_a_bounded_number_of_budgets() {
    let bench = Bench::new("{a: 1/min}");
    bench.counters.set_capacity(16);
    let admitted =
        |users: std::ops::Range<u32>| users.filter(|user| bench.ask(&format!("user {user}"), 0).is_ok()).count();
    assert!(admitted(0..100) >= 90);
    assert_eq!(admitted(0..100), 0);
    admitted(100..20_000);
    assert!(bench.counters.len() <= 16 + 1024);
}

#[test]
fn a_caller_counted_in_a_wider_budget_does_not_start_afresh() {
    let bench = Bench::new("{a: 1/min}");
    bench.counters.set_capacity(16);
    (0..10).for_each(|host| bench.ask(&format!("192.0.2.{host}"), 0).unwrap());
    assert_eq!(bench.ask("198.51.100.1", 50_000), Ok(()));
    assert_eq!(bench.ask("198.51.100.2", 50_000), Err(60));
    bench.sweep(70_000);
    assert_eq!(bench.ask("198.51.100.1", 70_000), Err(40));
}

#[test]
fn a_sweep_finds_an_idle_caller_beside_one_who_is_busy_for_long() {
    let mut bench = Bench::new("{a: 1/day}");
    let ask_many = |bench: &Bench| (0..2000).for_each(|user| bench.ask(&format!("user {user}"), 5_000).unwrap());
    ask_many(&bench);
    bench.sweep(5_000);
    bench.throttles = Bench::new("{b: 1/min}").throttles;
    ask_many(&bench);
    bench.sweep(70_000);
    assert_eq!(bench.counters.len(), 2000);
}

#[test]
fn a_users_key_keeps_the_bytes_that_a_fleet_counts_under() {
    let user = Identity::new("app".into(), Some("42".into()), [].into(), Default::default());
    let (request, ()) = http::Request::new(()).into_parts();
    let (method, ip) = (&request.method, [127, 0, 0, 1].into());
    let facts =
        Facts { hidden_fields: &[], request: &request, method, identity: Some(&user), ip, params: &Params::new() };
    assert_eq!(*CallerKey::new(None, &facts).bytes(), *b"i\0\0\0\x03appu\0\0\0\x0242");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..crate::testing::seeded() })]

    #[test]
    fn a_window_agrees_with_a_plain_list_of_times(
        limit in prop_oneof![1..8usize, 55..130usize],
        gaps in prop::collection::vec(prop_oneof![30 => 0..300u64, 1 => 0..40_000u64], 1..600),
    ) {
        let bench = Bench::new(&format!("{{a: {limit}/min}}"));
        let (mut now, mut admitted, mut promised) = (0, Vec::new(), None);
        for gap in gaps {
            now += gap;
            let within = |span| admitted.iter().filter(|&&time| now - time < span).count();
            match bench.ask("alice", now) {
                Ok(()) => {
                    prop_assert!(within(60_000) < limit, "admitted early");
                    admitted.push(now);
                    promised = None;
                }
                Err(wait) => {
                    prop_assert!(within(if limit <= 60 { 60_000 } else { 61_000 }) >= limit, "refused late");
                    prop_assert!(now < *promised.get_or_insert(now + wait * 1000), "Retry-After was too short");
                }
            }
        }
    }
}
