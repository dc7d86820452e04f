//! Pages on other origins: which may call a route, and which may use the browser's cookies.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Response, StatusCode, request, response};
use smallvec::SmallVec;

use crate::config::{self, Located, MethodName, Problems, TimeSpan};
use crate::proxy::Client;
use crate::route::host_name;

const OWN_FIELDS: &str = "RateLimit, RateLimit-Policy, Retry-After, WWW-Authenticate, X-Request-Id";

pub struct Cors {
    any_origin: bool,
    origins: Vec<OriginPattern>,
    credentials: bool,
    methods: Option<HeaderValue>,
    headers: Option<HeaderValue>,
    expose: Option<HeaderValue>,
    /// In seconds.
    max_age: u64,
}

/// The `cors` of all the routes of one request. A page may do only what each of them allows.
#[derive(Clone, Default)]
pub struct CorsPolicy<'s> {
    rules: SmallVec<[&'s Cors; 2]>,
    /// Some route has no `cors`, so the app must agree too.
    asks_app: bool,
}

/// An origin, or what stands before and after its `*`.
struct OriginPattern(String, Option<String>);

impl Cors {
    pub fn compile(written: &config::Cors, problems: &mut Problems) -> Self {
        let (any, named): (Vec<&Located<String>>, Vec<_>) =
            written.origins.iter().partition(|origin| origin.value == "*");
        if let Some(any) = any.first().filter(|_| written.credentials) {
            problems.error(
                any.place,
                "with `credentials`, \"*\" would let every site act for your users; name the origins",
            );
        }
        let methods = written.methods.as_deref().map(MethodName::with_head);
        Self {
            any_origin: !any.is_empty(),
            origins: named
                .iter()
                .filter_map(|origin| problems.take(origin.place, OriginPattern::parse(origin)))
                .collect(),
            credentials: written.credentials,
            methods: methods.and_then(|methods| list(methods.iter().map(Method::as_str))),
            headers: written.headers.as_ref().and_then(|names| list(names.iter().map(|name| name.0.as_str()))),
            expose: list([OWN_FIELDS].into_iter().chain(written.expose.iter().map(|name| name.0.as_str()))),
            max_age: written.max_age.unwrap_or(TimeSpan::seconds(600)).0.as_secs(),
        }
    }

    fn allows(&self, origin: Option<&HeaderValue>) -> bool {
        self.any_origin || origin.is_some_and(|origin| self.names(origin))
    }

    fn names(&self, origin: &HeaderValue) -> bool {
        origin.to_str().is_ok_and(|origin| self.origins.iter().any(|pattern| pattern.matches(origin)))
    }
}

impl<'s> CorsPolicy<'s> {
    pub fn add(&mut self, cors: Option<&'s Cors>) {
        match cors {
            Some(cors) => self.rules.push(cors),
            None => self.asks_app = true,
        }
    }

    pub fn is_on(&self) -> bool {
        !self.rules.is_empty()
    }

    pub fn answers_preflights(&self) -> bool {
        self.is_on() && !self.asks_app
    }

    /// The parts of a preflight's answer that [`Self::mark`] does not add.
    pub fn answer_preflight(&self, request: &HeaderMap) -> Response<Bytes> {
        let mut response = Response::new(Bytes::new());
        *response.status_mut() = StatusCode::NO_CONTENT;
        let headers = response.headers_mut();
        headers.insert(
            header::VARY,
            HeaderValue::from_static("Access-Control-Request-Method, Access-Control-Request-Headers"),
        );
        if self.allows(request.get(header::ORIGIN)) {
            let methods = request.get(header::ACCESS_CONTROL_REQUEST_METHOD).cloned();
            let fields = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
            let methods = self.common(|cors| &cors.methods).or(methods);
            let fields = self.common(|cors| &cors.headers).or(fields);
            headers.extend(methods.map(|methods| (header::ACCESS_CONTROL_ALLOW_METHODS, methods)));
            headers.extend(fields.map(|fields| (header::ACCESS_CONTROL_ALLOW_HEADERS, fields)));
            let max_age = self.rules.iter().map(|cors| cors.max_age).min();
            headers.extend(max_age.map(|seconds| (header::ACCESS_CONTROL_MAX_AGE, seconds.into())));
        }
        response
    }

    /// Tells the browser whether the page may read a response. The app's own fields are replaced, or only
    /// narrowed if some route leaves CORS to the app.
    pub fn mark(&self, origin: Option<HeaderValue>, headers: &mut HeaderMap) {
        if !self.is_on() {
            return;
        }
        let any_origin = self.rules.iter().all(|cors| cors.any_origin);
        let credentials = self.rules.iter().all(|cors| cors.credentials);
        let is_allowed = self.allows(origin.as_ref());
        if !any_origin {
            headers.append(header::VARY, HeaderValue::from_static("Origin"));
        }
        if !(self.asks_app && is_allowed) {
            headers.remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        }
        if !(self.asks_app && is_allowed && credentials) {
            headers.remove(header::ACCESS_CONTROL_ALLOW_CREDENTIALS);
        }
        if self.asks_app {
            return self.narrow_lists(headers);
        }
        let allowed = if any_origin { Some(HeaderValue::from_static("*")) } else { origin.filter(|_| is_allowed) };
        let Some(allowed) = allowed else { return };
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, allowed);
        if let Some(expose) = self.common(|cors| &cors.expose) {
            headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, expose);
        }
        if credentials {
            headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
    }

    /// Takes out of the app's answer to a preflight the methods and headers that some route does not allow.
    fn narrow_lists(&self, headers: &mut HeaderMap) {
        for (name, ours) in [
            (header::ACCESS_CONTROL_ALLOW_METHODS, self.common(|cors| &cors.methods)),
            (header::ACCESS_CONTROL_ALLOW_HEADERS, self.common(|cors| &cors.headers)),
        ] {
            if let Some(narrowed) = ours.zip(headers.get(&name)).map(|(ours, apps)| intersection(&ours, apps)) {
                headers.insert(name, narrowed);
            }
        }
    }

    fn allows(&self, origin: Option<&HeaderValue>) -> bool {
        self.rules.iter().all(|cors| cors.allows(origin))
    }

    /// The items that are in every route's list. `None` if no route has one.
    fn common(&self, list_of: fn(&Cors) -> &Option<HeaderValue>) -> Option<HeaderValue> {
        self.rules.iter().filter_map(|cors| list_of(cors).clone()).reduce(|one, other| intersection(&one, &other))
    }
}

impl<'s> From<Option<&'s Cors>> for CorsPolicy<'s> {
    fn from(cors: Option<&'s Cors>) -> Self {
        let mut policy = Self::default();
        policy.add(cors);
        policy
    }
}

impl OriginPattern {
    fn parse(written: &str) -> Result<Self, String> {
        let text = written.trim_end_matches('/').to_ascii_lowercase();
        let malformed =
            || format!("`{written}` is not an origin such as https://app.example.com or https://*.example.com");
        let (scheme, authority) = text.split_once("://").ok_or_else(malformed)?;
        // Browsers leave the standard port out.
        let authority = authority.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(authority);
        let parent = authority.strip_prefix("*.");
        host_name(parent.unwrap_or(authority).as_bytes()).filter(|host| !host.is_empty()).ok_or_else(malformed)?;
        Ok(match parent {
            Some(parent) => Self(format!("{scheme}://"), Some(format!(".{parent}"))),
            None => Self(format!("{scheme}://{authority}"), None),
        })
    }

    fn matches(&self, origin: &str) -> bool {
        origin
            .strip_prefix(&self.0)
            .is_some_and(|rest| self.1.as_ref().map_or(rest.is_empty(), |end| rest.ends_with(end)))
    }
}

/// The method that a true preflight asks about.
pub fn preflight_method(request: &request::Parts) -> Option<Method> {
    if request.method != Method::OPTIONS || !request.headers.contains_key(header::ORIGIN) {
        return None;
    }
    Method::from_bytes(request.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()
}

/// Anyone can send a preflight, so nothing else of the app's reply to one is passed on.
pub fn only_preflight_fields(mut head: response::Parts) -> Response<Bytes> {
    let is_passed = |name: &HeaderName| name == header::VARY || name.as_str().starts_with("access-control-");
    head.headers = head
        .headers
        .iter()
        .filter(|(name, _)| is_passed(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    Response::from_parts(head, Bytes::new())
}

/// Whether a request comes from this origin's own pages, from one that `cors` names, or from no browser.
pub fn is_own_page(headers: &HeaderMap, client: &Client, cors: Option<&Cors>) -> bool {
    let origin = headers.get(header::ORIGIN);
    if origin.zip(cors).is_some_and(|(origin, cors)| cors.names(origin)) {
        return true;
    }
    match (headers.get("sec-fetch-site"), origin) {
        (Some(site), _) => site == "same-origin",
        (None, None) => true,
        (None, Some(page)) => client.origin(headers).is_some_and(|own| own.is_origin_of(page.as_bytes())),
    }
}

fn list<'a>(items: impl Iterator<Item = &'a str>) -> Option<HeaderValue> {
    items.collect::<Vec<_>>().join(", ").try_into().ok()
}

fn intersection(one: &HeaderValue, other: &HeaderValue) -> HeaderValue {
    fn items(list: &HeaderValue) -> impl Iterator<Item = &str> {
        list.to_str().unwrap_or_default().split(',').map(str::trim)
    }
    let shared = items(one).filter(|item| items(other).any(|it| it == "*" || it.eq_ignore_ascii_case(item)));
    list(shared).unwrap_or(HeaderValue::from_static(""))
}
