//! Random route tables: no suffix, override, spelling or order of routes gets more than the plain request would.

use std::path::Path;
use std::time::Duration;

use futures_util::FutureExt;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::config::{Config, Problems, Size};

/// More than any rate below.
const TRIES: usize = 4;

const SECTIONS: &str = "
upstreams: {app: 'http://127.0.0.1:1'}
issuers:
  shop: {secret: the-secret-of-the-shop-which-is-long-enough, endpoints: {verify: /b/login}}
  staff: {secret: the-secret-of-the-staff-which-is-long-enough, token: {schemes: [], cookie: staff}}
throttles:
  flat: 2/min
  reads: {rate: 1/min, tiers: [{when: {methods: GET}, rate: 3/min}]}
  writes: {rate: 1/min, tiers: [{when: {methods: [POST, DELETE]}, rate: unlimited}]}
  bucket: {rate: 1/min, burst: 1, tiers: [{when: {authenticated: true}, rate: 1/min, burst: 3}]}
";

/// Each route draws one choice from each list.
const KEYS: [&[&str]; 9] = [
    &["", "", "", "", "", "", "headers: {X-Key: {value: one}}", "headers: {X-Key: {value: two}}"],
    &["auth: public", "auth: optional", "auth: optional, on_bad_token: anonymous", "auth: required-for-writes", ""],
    &["issuers: shop", "issuers: staff", "issuers: [shop, staff]", "issuers: [staff, shop]"],
    &["", "", "", "require: {scopes: admin}", "require: {methods: [GET, POST]}", "require: {authenticated: false}"],
    &["", "", "throttle: flat", "throttle: reads", "throttle: writes", "throttle: bucket", "throttle: [flat, reads]"],
    &["", "max_body: 10B", "max_body: 20B"],
    &["", "", "forward_token: false"],
    &["", "end_streams: false"],
    &["", "", "cors: {origins: 'https://page.test'}", "cors: {origins: 'https://other.test'}"],
];

/// Routes that do not tie.
const MATCHERS: [&str; 11] = [
    "path: /",
    "path: /, methods: DELETE",
    "path: /a",
    "path: /a, methods: GET",
    "path: /a, exact: true",
    "path: '/a/{id}'",
    "path: /a/b, methods: [GET, POST]",
    "path: /b, methods: [POST, DELETE]",
    "path: /b/login",
    "path: /b/login, methods: GET",
    "path: /b/login, methods: POST",
];

/// What each key under `paths` is set to. Empty where it is left out.
#[derive(Clone, Copy, Debug)]
struct Paths {
    case: &'static str,
    semicolon: &'static str,
    escaped_slash: &'static str,
    suffix: &'static str,
}

#[derive(Clone, Debug)]
struct Request {
    path: String,
    method: &'static str,
    method_override: Option<&'static str>,
    /// The issuer of each token, or `bad` for a bearer token that nobody signed.
    tokens: Vec<&'static str>,
}

/// What a request gets.
#[derive(Debug, Default, PartialEq)]
struct Grant {
    /// Of [`TRIES`].
    passes: usize,
    /// The issuer whose user the app is told of.
    issuer: Option<String>,
    /// The `X-Key` that the app gets.
    key: Option<http::HeaderValue>,
    is_guarded: bool,
    max_body: Option<Size>,
    forwards_token: bool,
    ends_streams: bool,
    page_may_read: bool,
}

struct Gateway {
    snapshot: Snapshot,
    now: std::cell::Cell<Now>,
}

impl Gateway {
    fn new(paths: Paths, routes: &[String]) -> Self {
        let Paths { case, semicolon, escaped_slash, suffix } = paths;
        let keys = [("case", case), ("semicolon", semicolon), ("escaped_slash", escaped_slash), ("suffix", suffix)];
        let paths: Vec<_> =
            keys.iter().filter(|key| !key.1.is_empty()).map(|(key, value)| format!("{key}: {value}")).collect();
        let config =
            Config::from_yaml(&format!("{SECTIONS}paths: {{{}}}\nroutes: [{}]", paths.join(", "), routes.join(", ")));
        let mut problems = Problems::default();
        let snapshot = Snapshot::compile(&config, Path::new("."), Services::offline(), None, &mut problems);
        assert!(!problems.has_errors(), "{routes:?}");
        Self { snapshot, now: Now::read().into() }
    }

    /// Sends the request several times, once earlier requests have stopped counting.
    fn grant(&self, request: &Request) -> Grant {
        let (snapshot, peer) = (&self.snapshot, Peer::new([127, 0, 0, 1].into(), false));
        self.now.update(|now| Now { uptime: now.uptime + Duration::from_secs(600), ..now });
        let mut head = self.head(request);
        let received = snapshot.receive(&mut head, &peer, Mode::Proxy).unwrap();
        let client = Client::new(&peer, &head.headers, &[]);
        let context = Context { snapshot, client, received, mode: Mode::Proxy, now: self.now.get() };
        let mut grant = Grant::default();
        for _ in 0..TRIES {
            let mut decision = Decision::new(context, &head);
            let permit = async { decision.judge(&head).await?.throttle(&head).await };
            let Ok(permit) = permit.now_or_never().unwrap() else { continue };
            let (mut sent, mut reply, policy) = (head.clone(), http::HeaderMap::new(), permit.policy);
            permit.rewrite(&mut sent);
            policy.cors.mark(Some("https://page.test".parse().unwrap()), &mut reply);
            grant = Grant {
                passes: grant.passes + 1,
                issuer: sent.headers.get("x-user-issuer").map(|name| name.to_str().unwrap().to_owned()),
                key: sent.headers.get("x-key").cloned(),
                is_guarded: !policy.guards.is_empty(),
                max_body: policy.max_body,
                forwards_token: policy.forward_token,
                ends_streams: policy.end_streams,
                page_may_read: reply.contains_key("access-control-allow-origin"),
            };
        }
        grant
    }

    fn head(&self, request: &Request) -> Parts {
        let mut head = http::Request::builder().method(request.method).uri(&request.path).header("host", "app.test");
        if let Some(method) = request.method_override {
            head = head.header("x-http-method-override", method);
        }
        for &name in &request.tokens {
            let issuer = self.snapshot.authenticator.issuers.iter().find(|issuer| &*issuer.name == name);
            let scopes = Vec::from_iter((name == "staff").then(|| "admin".to_owned()));
            let token =
                issuer.map(|issuer| issuer.mint(Some("7"), &scopes, Duration::from_secs(600), Default::default()));
            head = match (name, token.map_or("a.b.c".to_owned(), Result::unwrap)) {
                ("staff", token) => head.header("cookie", format!("staff={token}")),
                (_, token) => head.header("authorization", format!("Bearer {token}")),
            };
        }
        head.body(()).unwrap().into_parts().0
    }
}

fn paths() -> impl Strategy<Value = Paths> {
    let key = |one, other| select(vec!["", one, other]);
    (
        key("sensitive", "insensitive"),
        key("parameter", "literal"),
        key("separator", "literal"),
        key("format", "literal"),
    )
        .prop_map(|(case, semicolon, escaped_slash, suffix)| Paths { case, semicolon, escaped_slash, suffix })
}

fn routes() -> impl Strategy<Value = Vec<String>> {
    let route = |matcher: &'static str| {
        KEYS.map(select).prop_map(move |keys| {
            let keys: Vec<_> = keys.into_iter().filter(|key| !key.is_empty()).collect();
            format!("{{{matcher}, {}}}", keys.join(", "))
        })
    };
    let others = prop::sample::subsequence(&MATCHERS[1..], 2..7);
    others.prop_flat_map(move |others| MATCHERS[..1].iter().chain(&others).map(|it| route(it)).collect::<Vec<_>>())
}

/// A request in disguise, with the plain path that it stands for.
fn request() -> impl Strategy<Value = (Request, &'static str)> {
    let method = || select(vec!["GET", "POST", "DELETE"]);
    let path = select(vec!["/a", "/a/7", "/a/b", "/b", "/b/login", "/c"]);
    let tokens =
        select(vec![vec![], vec!["shop"], vec!["staff"], vec!["shop", "staff"], vec!["bad"], vec!["bad", "staff"]]);
    let disguises = [0.2, 0.2, 0.6, 0.2].map(prop::bool::weighted);
    (path, disguises, method(), prop::option::of(method()), tokens).prop_map(
        |(plain, [upper, escaped, suffix, parameter], method, method_override, tokens)| {
            let mut path = if upper { plain.to_uppercase() } else { plain.to_owned() };
            if escaped {
                path = format!("/{}", path[1..].replace('/', "%2F"));
            }
            path.extend(suffix.then_some(".json").into_iter().chain(parameter.then_some(";v=1")));
            (Request { path, method, method_override, tokens }, plain)
        },
    )
}

/// Whether an app that `paths` describes may take this path for its plain form.
fn may_be_plain(paths: Paths, path: &str) -> bool {
    let ruled_out = [
        (path.replace("%2F", "").contains(char::is_uppercase), paths.case == "sensitive"),
        (path.contains(';'), paths.semicolon == "literal"),
        (path.contains("%2F"), paths.escaped_slash == "literal"),
        (path.contains(".json"), paths.suffix == "literal"),
    ];
    !ruled_out.contains(&(true, true))
}

fn is_no_more(grant: &Grant, plain: &Grant) -> bool {
    grant.passes <= plain.passes
        && (!plain.is_guarded || grant.issuer == plain.issuer)
        && plain.max_body.is_none_or(|most| grant.max_body.is_some_and(|own| own <= most))
        && (plain.forwards_token || !grant.forwards_token)
        && (grant.ends_streams || !plain.ends_streams)
        && (plain.page_may_read || !grant.page_may_read)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, ..crate::testing::seeded() })]

    #[test]
    fn no_disguise_or_order_of_routes_gets_more_than_the_plain_request(
        paths in paths(),
        (routes, shuffled) in routes().prop_flat_map(|routes| (Just(routes.clone()), Just(routes).prop_shuffle())),
        requests in prop::collection::vec(request(), 12),
    ) {
        let (gateway, reordered) = (Gateway::new(paths, &routes), Gateway::new(paths, &shuffled));
        let literal = Gateway::new(Paths { suffix: "literal", ..paths }, &routes);
        for (request, plain_path) in requests {
            let grant = gateway.grant(&request);
            prop_assert_eq!(&grant, &reordered.grant(&request), "{:?}", request);
            if grant.passes == 0 {
                continue;
            }
            // The app learns of one caller at most, so that caller's own requests are the measure.
            let tokens: Vec<_> = request.tokens.iter().copied().filter(|name| grant.issuer.as_deref() == Some(name)).collect();
            if let Some(named) = request.method_override {
                for method in [request.method, named] {
                    let plain = Request { method, method_override: None, tokens: tokens.clone(), ..request.clone() };
                    prop_assert_eq!(&grant.key, &gateway.grant(&plain).key, "{:?}", request);
                }
            }
            let mut readings = vec![(&gateway, request.path.as_str())];
            readings.extend(may_be_plain(paths, &request.path).then_some((&gateway, plain_path)));
            readings.extend((paths.suffix != "format").then_some((&literal, request.path.as_str())));
            for (gateway, path) in readings {
                for method in [request.method].into_iter().chain(request.method_override) {
                    let plain = Request { path: path.to_owned(), method, method_override: None, tokens: tokens.clone() };
                    let granted = gateway.grant(&plain);
                    prop_assert!(is_no_more(&grant, &granted), "{:?}: {:?}\n{:?}: {:?}", request, grant, plain, granted);
                }
            }
        }
    }
}
