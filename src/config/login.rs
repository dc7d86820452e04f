//! `login` and `sessions`: how people sign in with a browser.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::secret::Secret;
use super::shapes::{List, Located, Short};
use super::units::TimeSpan;

pub type Login = Short<BuiltInLogin, ProviderLogin>;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum BuiltInLogin {
    /// A password page over the issuer's `users`.
    Form,
}

/// The gateway as a client of the issuer's OpenID provider.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct ProviderLogin {
    pub client_id: String,
    /// Absent for a public client.
    pub client_secret: Option<Secret>,
    /// Default: openid, email and profile.
    pub scopes: Option<Located<List<String>>>,
    /// Further parameters for the authorization request, such as `prompt` or `audience`.
    #[serde(default)]
    pub parameters: IndexMap<String, Located<String>>,
    /// Also take claims from the provider's userinfo endpoint.
    #[serde(default)]
    pub userinfo: bool,
    /// Send the provider's access token to the app, in `Authorization`.
    #[serde(default)]
    pub forward_access_token: bool,
    /// The path that the provider sends a browser to after logout. Default: /.
    pub after_logout: Option<Located<String>>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(deny_unknown_fields, default)]
pub struct Sessions {
    /// One or a list. The first seals cookies, and all open them. Default: one that is made in `data_dir`.
    pub secret: List<Located<Secret>>,
    /// How long a login lasts. Default: 12hour.
    pub lifetime: Located<TimeSpan>,
    /// The same with "Remember me". Default: 30day.
    pub remember: Located<TimeSpan>,
    /// How long a session goes on after it could not be renewed for an outage. Default: 1hour.
    pub grace: TimeSpan,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            secret: List::default(),
            lifetime: TimeSpan::seconds(12 * 3600).into(),
            remember: TimeSpan::seconds(30 * 86_400).into(),
            grace: TimeSpan::seconds(3600),
        }
    }
}
