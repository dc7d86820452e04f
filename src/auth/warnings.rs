//! Tokens that may be no login, but that the configuration does not rule out. Each cause is logged once per issuer.

use std::sync::Once;

use super::claim_rules::TYPE_CLAIMS;
use crate::config;
use crate::identity::Identity;

pub struct Warnings(Vec<(Warning, Once)>);

struct Warning {
    applies: fn(&Identity) -> bool,
    text: &'static str,
}

const AUDIENCE: Warning = Warning {
    applies: |identity| identity.claims.get("aud").is_some_and(|audience| !audience.is_null()),
    text: "accepted a token with `aud`, which may be meant for something else, such as a password reset; \
           set `audience` to this app's, or to `any`",
};

const NO_USER: Warning = Warning {
    applies: |identity| identity.user.is_none(),
    text: "accepted a token that names no user; set `require_user: true` to refuse such tokens, `false` to allow \
           them, or `user_claim` if another claim names the user",
};

const OTHER_TYPE: Warning = Warning {
    applies: |identity| {
        let is_access = |stated: &str| {
            ["access", "bearer", "jwt", "sliding"].iter().any(|word| stated.to_ascii_lowercase().contains(word))
        };
        TYPE_CLAIMS.iter().filter_map(|name| identity.claims.get(*name)?.as_str()).any(|stated| !is_access(stated))
    },
    text: "accepted a token whose type is not that of an access token; say which type is one under `claims`, such as \
           `claims: {type: access}`",
};

const UNCHECKED_BINDING: Warning = Warning {
    applies: |identity| identity.claims.get("cnf").is_some_and(|binding| !binding.is_null()),
    text: "accepted a token that is bound to a key (`cnf`) without proof of that key, so a stolen copy works too; \
           refuse such tokens with `require: {not: {has: cnf}}`",
};

impl Warnings {
    pub fn new(issuer: &config::Issuer) -> Self {
        let open = [
            issuer.audience.is_empty().then_some(AUDIENCE),
            issuer.require_user.is_none().then_some(NO_USER),
            (!issuer.claims.keys().any(|name| TYPE_CLAIMS.contains(&name.as_str()))).then_some(OTHER_TYPE),
            Some(UNCHECKED_BINDING),
        ];
        Self(open.into_iter().flatten().map(|warning| (warning, Once::new())).collect())
    }

    pub fn note_accepted(&self, identity: &Identity) {
        for (warning, once) in self.0.iter().filter(|(warning, _)| (warning.applies)(identity)) {
            once.call_once(|| tracing::warn!(issuer = &*identity.issuer, "{}", warning.text));
        }
    }
}
