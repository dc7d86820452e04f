//! `issuers`: who signs the tokens, and what a valid one looks like.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::endpoints::{Endpoints, PresetName};
use super::login::Login;
use super::pem::Pem;
use super::secret::{Keyed, Secret};
use super::shapes::{List, Located};
use super::units::TimeSpan;
use super::users::Users;
use super::vocabulary::FieldName;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Issuer {
    /// The library whose tokens and refusals to match.
    pub preset: Option<Located<PresetName>>,
    /// HMAC secrets: one, a list, or a map from kid to secret. The first signs.
    pub secret: Keyed<Secret>,
    /// The salt that itsdangerous mixes into the secret. An empty one is a salt too.
    pub salt: Option<Located<String>>,
    /// Public keys or certificates as files or PEM text: one, a list, or a map by kid.
    pub public_key: Keyed<Pem>,
    /// Private keys, in the same forms. The first signs, and all verify.
    pub private_key: Keyed<Pem>,
    /// A key set, as a URL or a file.
    pub jwks: Option<Located<String>>,
    /// An OpenID provider's issuer URL, or its discovery document's.
    pub discovery: Option<Located<String>>,
    /// Certificates to trust for `jwks` and `discovery`, in place of the system's.
    pub ca: Option<Located<Pem>>,
    /// Fetch keys over plain HTTP, where anyone on the network can replace them.
    pub insecure_allow_http: bool,
    /// Default: those that fit each key.
    pub algorithms: Option<Located<List<Algorithm>>>,
    /// Refuse tokens that name no key.
    pub require_kid: bool,

    /// Accepted values of `iss`. Discovery fills it in.
    pub issuer: List<Located<String>>,
    /// Accepted values of `aud`, or `any`. Required for bearer tokens with `discovery` or `jwks`.
    pub audience: List<String>,
    /// The claim that holds the audience. Default: aud.
    pub audience_claim: Option<String>,
    /// Accepted values of the token header's `typ`.
    pub typ: List<String>,
    /// Values that claims must have. A list of values means any of them.
    #[serde(deserialize_with = "super::vocabulary::claim_values")]
    pub claims: IndexMap<String, List<Value>>,
    /// Default: true.
    pub require_exp: Option<Located<bool>>,
    /// Refuse tokens that were made to last longer.
    pub max_lifetime: Option<TimeSpan>,
    /// Allowed clock difference. Default: 5s, or 0s with a preset.
    pub leeway: Option<Located<TimeSpan>>,
    /// The claim that names the user. Default: sub, or the preset's.
    pub user_claim: Option<String>,
    /// Refuse tokens that name no user. Default: true with `user_claim`, `users` or a Django preset.
    pub require_user: Option<Located<bool>>,
    /// The claim that holds the scopes. Default: scope, else scp.
    pub scope_claim: Option<String>,
    /// Where clients put the token. Default: `Authorization: Bearer`.
    pub token: Located<TokenPlaces>,

    /// The app's own user table.
    pub users: Option<Located<Users>>,
    /// Lets people sign in with a browser: `form`, or the client's settings at the OpenID provider.
    pub login: Option<Located<Login>>,
    /// The token endpoints that the gateway answers itself.
    pub endpoints: Option<Located<Endpoints>>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct TokenPlaces {
    /// Default: Authorization.
    pub header: Option<FieldName>,
    /// Words before the token, in any letter case; "" for none. Default: Bearer, or none in another header.
    pub schemes: Option<List<String>>,
    pub cookie: Option<String>,
    pub query: Option<String>,
    /// The WebSocket subprotocol that the token follows in `Sec-WebSocket-Protocol`.
    pub subprotocol: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq, Eq, Hash)]
pub enum Algorithm {
    HS256,
    HS384,
    HS512,
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    // RFC 9864 calls it Ed25519.
    #[serde(alias = "Ed25519")]
    EdDSA,
}
