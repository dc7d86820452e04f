//! The decision alone, with no sockets: `cargo bench --features bench`.

use std::time::{Duration, Instant};

use criterion::Criterion;
use http::request::Parts;
use rcgen::KeyPair;
use tollgate::bench::Gateway;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const USERS: usize = 1000;
const TURNS: usize = 101;
const THROTTLED: &str = "throttles: {api: 4000000000/min}\nroutes: {path: /api, throttle: api}";

fn gateway(algorithm: &str, rest: &str) -> Gateway {
    let folder = tempfile::tempdir().unwrap();
    let kind = match algorithm {
        "ES256" => &rcgen::PKCS_ECDSA_P256_SHA256,
        "EdDSA" => &rcgen::PKCS_ED25519,
        _ => &rcgen::PKCS_RSA_SHA256,
    };
    std::fs::write(folder.path().join("key"), KeyPair::generate_for(kind).unwrap().serialize_pem()).unwrap();
    let key = if algorithm == "HS256" { "secret: a secret that is long enough for HS256" } else { "private_key: key" };
    let issuers = format!("issuers: {{app: {{{key}, algorithms: {algorithm}}}}}");
    Gateway::new(folder.path(), format!("upstreams: {{app: 'http://127.0.0.1:1'}}\n{issuers}\n{rest}")).unwrap()
}

fn requests(gateway: &Gateway, path: impl Fn(usize) -> String) -> Vec<Parts> {
    let request = |user| {
        let request = http::Request::get(path(user)).header("host", "api.example.com");
        request.header("authorization", format!("Bearer {}", gateway.mint(user).unwrap())).body(()).unwrap()
    };
    (0..USERS).map(|user| request(user).into_parts().0).collect()
}

fn decide_in_turn(gateway: &Gateway, requests: &[Parts], count: u64) -> Duration {
    let started = Instant::now();
    assert!(requests.iter().cycle().take(count as usize).all(|request| gateway.decide(request)));
    started.elapsed()
}

/// What one thread is to decide.
type Share<'a> = (&'a Gateway, &'a [Parts]);

/// Each thread takes its part of `count`, so the time is that of them all together.
fn decide_on_threads(shares: &[Share], count: u64) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for (gateway, requests) in shares {
            scope.spawn(|| decide_in_turn(gateway, requests, count.div_ceil(shares.len() as u64)));
        }
    });
    started.elapsed()
}

/// A connection stays with one worker, so workers mostly serve different users. The same ones are the worst case.
fn ways_to_share<'a>(gateway: &'a Gateway, requests: &'a [Parts]) -> [(&'static str, Vec<Share<'a>>); 3] {
    let (first_half, second_half) = requests.split_at(USERS / 2);
    [
        ("1 thread", vec![(gateway, requests)]),
        ("2 threads, own users", vec![(gateway, first_half), (gateway, second_half)]),
        ("2 threads, same users", vec![(gateway, requests); 2]),
    ]
}

fn measure(criterion: &mut Criterion, name: &str, gateway: &Gateway, path: impl Fn(usize) -> String) {
    let requests = requests(gateway, path);
    criterion.bench_function(name, |bencher| bencher.iter_custom(|count| decide_in_turn(gateway, &requests, count)));
}

fn items(_: usize) -> String {
    "/api/items".to_owned()
}

fn hits(criterion: &mut Criterion) {
    measure(criterion, "hit/no throttle", &gateway("RS256", "routes: {path: /api}"), items);
    let gateway = gateway("RS256", THROTTLED);
    let requests = requests(&gateway, items);
    for (name, shares) in ways_to_share(&gateway, &requests) {
        criterion.bench_function(&format!("hit/throttled, {name}"), |bencher| {
            bencher.iter_custom(|count| decide_on_threads(&shares, count));
        });
    }
}

fn misses(criterion: &mut Criterion) {
    for algorithm in ["HS256", "RS256", "ES256", "EdDSA"] {
        let gateway = gateway(algorithm, &format!("limits: {{token_cache: 0}}\n{THROTTLED}"));
        measure(criterion, &format!("miss/{algorithm}"), &gateway, items);
    }
    let gateway = gateway("RS256", THROTTLED);
    let token = gateway.mint(1).unwrap();
    let (signed, signature) = token.rsplit_once('.').unwrap();
    criterion.bench_function("signature alone/RS256", |bencher| {
        bencher.iter(|| assert!(gateway.verify_rs256(signed, signature)))
    });
}

fn throttles(criterion: &mut Criterion) {
    for (name, throttle) in [("window", "4000000000/min"), ("bucket", "{rate: 1000000000/s, burst: 1000000}")] {
        let rest = format!("throttles: {{api: {throttle}}}\nroutes: {{path: /, auth: public, throttle: api}}");
        measure(criterion, &format!("throttle/{name}"), &gateway("HS256", &rest), items);
    }
}

fn routes(criterion: &mut Criterion) {
    for count in [10, 1000] {
        let routes: String =
            (0..count).map(|route| format!("\n  - {{path: '/api/r{route}/{{id}}', auth: public}}")).collect();
        let gateway = gateway("HS256", &format!("routes:{routes}"));
        measure(criterion, &format!("route/{count} routes"), &gateway, |user| format!("/api/r{}/7", user % count));
    }
}

/// Criterion times one case after another, and a shared machine changes speed meanwhile. Here they take turns.
fn print_ratios() {
    let [(gateway, requests), (other, other_requests)] = [(); 2].map(|()| {
        let gateway = gateway("RS256", THROTTLED);
        let requests = requests(&gateway, items);
        (gateway, requests)
    });
    let token = gateway.mint(1).unwrap();
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let verification = || {
        let started = Instant::now();
        assert!((0..2000).all(|_| gateway.verify_rs256(signed, signature)));
        started.elapsed().as_secs_f64() / 2000.0
    };
    let decision = |shares: &[Share]| {
        let count = 100_000 * shares.len() as u64;
        decide_on_threads(shares, count).as_secs_f64() / count as f64
    };
    let [(_, alone), own_users, same_users] = ways_to_share(&gateway, &requests);
    // These share nothing, and so show what the machine's second core is worth.
    let apart =
        ("2 threads, a gateway each", vec![(&gateway, &requests[..USERS / 2]), (&other, &other_requests[..USERS / 2])]);

    println!("Ratios of {TURNS} turns: the median, and the quartiles");
    print_ratio("An RS256 check over a throttled hit", || verification() / decision(&alone));
    for (name, shares) in [own_users, same_users, apart] {
        print_ratio(&format!("Work of {name}, over 1"), || decision(&alone) / decision(&shares));
    }
}

fn print_ratio(name: &str, turn: impl Fn() -> f64) {
    let mut ratios: Vec<_> = std::iter::repeat_with(turn).take(TURNS).collect();
    ratios.sort_by(f64::total_cmp);
    println!("{name}: {:.2} ({:.2} to {:.2})", ratios[TURNS / 2], ratios[TURNS / 4], ratios[TURNS * 3 / 4]);
}

fn main() {
    let criterion =
        Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    let mut criterion = criterion.sample_size(20).configure_from_args();
    for cases in [hits, misses, throttles, routes] {
        cases(&mut criterion);
    }
    // Not for a run that only lists cases, or picks some.
    if std::env::args().skip(1).eq(["--bench"]) {
        print_ratios();
    }
}
