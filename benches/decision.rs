//! The decision alone, with no sockets: `cargo bench --features bench`.

use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use http::request::Parts;
use rcgen::KeyPair;
use tollgate::bench::Gateway;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const USERS: usize = 1000;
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

/// Each thread takes its part of `count`, so the time is that of them all together.
fn decide_on_threads(gateway: &Gateway, shares: &[&[Parts]], count: u64) -> Duration {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for requests in shares {
            scope.spawn(|| decide_in_turn(gateway, requests, count.div_ceil(shares.len() as u64)));
        }
    });
    started.elapsed()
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
    // A connection stays with one worker, so workers mostly serve different users. The same ones are the worst case.
    let (first_half, second_half) = requests.split_at(USERS / 2);
    for (name, shares) in [
        ("1 thread", &[&requests[..]][..]),
        ("2 threads, own users", &[first_half, second_half]),
        ("2 threads, same users", &[&requests, &requests]),
    ] {
        criterion.bench_function(&format!("hit/throttled, {name}"), |bencher| {
            bencher.iter_custom(|count| decide_on_threads(&gateway, shares, count));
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

criterion_group! {
    name = decision;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2)).sample_size(20);
    targets = hits, misses, throttles, routes
}
criterion_main!(decision);
