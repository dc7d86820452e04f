//! `routes` and `defaults`: which requests go where, and on what terms.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::shapes::{List, Located, Short};
use super::units::{Size, TimeSpan};
use super::vocabulary::{Condition, FieldName, Headers, MethodName, Source};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// Matches whole segments as a prefix. `{name}` is a placeholder for one segment.
    pub path: Option<Located<String>>,
    /// The route's label in logs and metrics. Default: its methods, host and path.
    pub name: Option<Located<String>>,
    /// Match this path alone, not those under it.
    pub exact: Option<bool>,
    /// Host names; `*.example.com` stands for any name under it. Default: any host.
    pub host: Option<List<Located<String>>>,
    /// Default: all. HEAD goes with GET.
    pub methods: Option<Located<List<MethodName>>>,
    /// Needed only when there are several.
    pub upstream: Option<Located<String>>,
    /// Sends API versions to different upstreams.
    pub versions: Option<Located<Versions>>,
    /// Default: required.
    pub auth: Option<Auth>,
    /// With `auth: optional`, what becomes of a request whose credential is refused. Default: refuse.
    pub on_bad_token: Option<Located<OnBadToken>>,
    /// Whose tokens are accepted. Needed only when there are several.
    pub issuers: Option<Located<List<Located<String>>>>,
    pub require: Option<Located<Condition>>,
    /// The text of the refusal when `require` does not hold.
    pub message: Option<String>,
    pub throttle: Option<List<Located<String>>>,
    /// Added to the top-level `headers`.
    pub headers: Option<Headers>,
    /// Default: the top-level `forward_token`.
    pub forward_token: Option<bool>,
    /// Remove the matched path before forwarding.
    pub strip_prefix: Option<bool>,
    /// Put the stripped prefix and the public address into the app's `Location`, `Refresh` and cookie paths.
    pub rewrite_redirects: Option<bool>,
    /// Until the response head. Default: the upstream's.
    pub timeout: Option<Located<TimeSpan>>,
    /// Refuse larger request bodies. Default: no limit.
    pub max_body: Option<Size>,
    /// Lets pages on other origins call this route. `false` turns off the one in `defaults`.
    pub cors: Option<Located<Short<bool, Cors>>>,
    /// End WebSockets, event streams and gRPC calls when their request would no longer pass. Default: true.
    pub end_streams: Option<bool>,
    /// `false` is a trial run: what would be refused is logged, and forwarded without user headers.
    pub enforce: Option<Located<bool>>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "kebab-case")]
pub enum Auth {
    #[default]
    Required,
    /// Lets anonymous callers in, but refuses a bad token unless `on_bad_token` says otherwise.
    Optional,
    /// `optional` for GET, HEAD and OPTIONS, else `required`.
    RequiredForWrites,
    /// Ignores credentials.
    Public,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum OnBadToken {
    #[default]
    Refuse,
    /// Removes the credential, and lets the request go on without a caller.
    Anonymous,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    /// Origins such as `https://app.example.com` or `https://*.example.com`, or `"*"`.
    pub origins: List<Located<String>>,
    /// Let pages send cookies.
    #[serde(default)]
    pub credentials: bool,
    /// Default: whichever the page asks for.
    pub methods: Option<List<MethodName>>,
    /// Request headers that pages may send. Default: whichever the page asks for.
    pub headers: Option<List<FieldName>>,
    /// Response headers that pages may read, besides the gateway's own.
    #[serde(default)]
    pub expose: List<FieldName>,
    /// How long a browser may remember a preflight. Default: 10min.
    pub max_age: Option<TimeSpan>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Versions {
    /// A source, or `accept` for the `version` parameter of the Accept header.
    pub from: Located<Short<VersionFrom, Source>>,
    /// For requests that name none.
    pub default: Option<Located<String>>,
    pub upstreams: IndexMap<String, Located<String>>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum VersionFrom {
    Accept,
    Issuer,
}

impl Route {
    /// This route, with each key that it leaves out taken from `defaults`.
    pub fn or(&self, defaults: &Self) -> Self {
        macro_rules! inherit {
            ($($key:ident)*) => {
                Self { $($key: self.$key.as_ref().or(defaults.$key.as_ref()).cloned()),* }
            };
        }
        let mut route = inherit! {
            path name exact host methods upstream versions auth on_bad_token issuers require message throttle headers
            forward_token strip_prefix rewrite_redirects timeout max_body cors end_streams enforce
        };
        // Both keys choose the upstream, so a route's own `upstream` displaces inherited `versions`.
        if self.upstream.is_some() && self.versions.is_none() {
            route.versions = None;
        }
        route
    }
}
