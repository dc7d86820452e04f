//! An issuer: its keys, and what it demands of a token's claims.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::accounts::{Accounts, OwnSecrets};
use super::jwt::{Jwt, NOT_AN_OBJECT};
use super::keys::{KeyRing, KeySet};
use super::location::{Credential, Location};
use super::validity::Validity;
use crate::clock::Now;
use crate::config::{self, Limits, Located, Problems, Span};
use crate::identity::{ClaimPath, Claims, Identity, claim_matches, id_text, scopes_in};
use crate::preset::Preset;
use crate::refusal::TokenFault;
use crate::users::{Directory, User};

/// Revocations are kept this long past a token's expiry, so no leeway may be longer.
const MAX_LEEWAY: Span = Span(crate::revocation::GRACE);

/// The claims that some libraries put in the header.
pub(super) const HEADER_TIMES: [&str; 2] = ["iat", "exp"];

pub struct Issuer {
    pub name: Arc<str>,
    pub keys: Arc<KeyRing>,
    pub preset: &'static Preset,
    pub directory: Option<Arc<Directory>>,
    pub locations: Vec<(Location, Credential)>,
    pub(super) accounts: Option<Accounts>,
    pub(super) keys_rotate: bool,
    pub(super) requires_kid: bool,
    pub max_lifetime: Option<Duration>,
    pub(super) iss: Vec<String>,
    /// A claim, and the values of which it must hold one. `None` takes any audience.
    pub(super) audience: Option<(ClaimPath, Vec<Value>)>,
    pub(super) demands: Vec<(ClaimPath, Vec<Value>)>,
    pub(super) types: Vec<String>,
    refuses_audience: bool,
    requires_exp: bool,
    leeway: f64,
    /// The first that is present names the user. Never empty.
    pub(super) user_claims: Vec<ClaimPath>,
    /// A token is refused without one of these, if there are any.
    required_user_claims: Vec<ClaimPath>,
    pub(super) scope_claims: Vec<ClaimPath>,
}

/// What compiling an issuer needs besides its own section.
#[derive(Clone, Copy)]
pub struct BuildContext<'a> {
    /// Where relative paths start.
    pub directory: &'a Path,
    pub limits: &'a Limits,
    /// The issuers of the configuration that this one replaces.
    pub previous: &'a [Arc<Issuer>],
}

impl Issuer {
    pub fn compile(
        name: &str,
        written: &Located<config::Issuer>,
        context: BuildContext,
        problems: &mut Problems,
    ) -> Self {
        let previous = context.previous.iter().find(|issuer| *issuer.name == *name);
        let preset = written.preset();
        let leeway = written.leeway.clone().unwrap_or(Span(preset.leeway).into());
        if leeway.value > MAX_LEEWAY {
            problems.error(leeway.place, format!("the leeway can be at most {MAX_LEEWAY}"));
        } else if leeway.value > Span::seconds(300) {
            problems.warn(leeway.place, "tokens stay valid this long after they expire");
        }
        if let Some(opt_out) = written.require_exp.as_ref().filter(|required| !required.value) {
            problems.warn(opt_out.place, "a token without `exp` is valid for ever");
        }
        let checks_audience = !written.audience.is_empty() && *written.audience != ["any"];
        if written.audience_claim.is_some() && !checks_audience {
            problems.error(written.place, "`audience_claim` has no effect without an `audience`");
        }
        if let Some(salt) = written.salt.as_ref().filter(|_| preset.salted_key.is_none()) {
            problems.error(salt.place, "`salt` has no effect without `preset: itsdangerous`");
        }
        let previous_accounts = previous.and_then(|issuer| issuer.accounts.as_ref());
        let accounts = Accounts::compile(name, written, context.directory, previous_accounts, problems);
        let user_claims: Vec<_> = written.user_claims().into_iter().map(ClaimPath::new).collect();
        let required_user_claims = match preset.username_claim.filter(|_| written.user_claim.is_none()) {
            Some(claim) => vec![ClaimPath::new(claim)],
            None if preset.requires_user => user_claims.clone(),
            None => Vec::new(),
        };
        let audience_claim = ClaimPath::new(written.audience_claim.as_deref().unwrap_or("aud"));
        let scope_claims = written.scope_claim.as_deref().map_or(vec!["scope", "scp"], |claim| vec![claim]);
        Self {
            name: name.into(),
            keys: KeyRing::load(
                name,
                written,
                context.directory,
                context.limits,
                previous.map(|issuer| &issuer.keys),
                problems,
            ),
            preset,
            directory: accounts.as_ref().map(|accounts| accounts.directory.clone()),
            locations: Location::compile(written, problems),
            accounts,
            keys_rotate: written.jwks.is_some() || written.discovery.is_some(),
            requires_kid: written.require_kid,
            max_lifetime: written.max_lifetime.map(|span| span.0),
            iss: written.issuer.iter().map(|iss| iss.value.clone()).collect(),
            audience: checks_audience
                .then(|| (audience_claim, written.audience.iter().cloned().map(Value::from).collect())),
            demands: written.claims.iter().map(|(name, values)| (ClaimPath::new(name), values.to_vec())).collect(),
            types: written.typ.to_vec(),
            refuses_audience: preset.refuses_unexpected_audience && written.audience.is_empty(),
            requires_exp: written.require_exp.as_ref().is_none_or(|required| required.value),
            leeway: leeway.0.as_secs_f64(),
            user_claims,
            required_user_claims,
            scope_claims: scope_claims.into_iter().map(ClaimPath::new).collect(),
        }
    }

    pub(super) fn own_secrets(&self) -> Option<&OwnSecrets> {
        self.accounts.as_ref()?.own_secrets.as_ref()
    }

    /// Whether the token's `iss` allows that it is this issuer's.
    pub(super) fn may_have_issued(&self, jwt: &Jwt, keys: Option<&KeySet>) -> bool {
        let discovered = keys.map_or(&[][..], |keys| keys.issuer.as_slice());
        let accepted = if self.iss.is_empty() { discovered } else { &self.iss };
        accepted.is_empty() || accepted.iter().any(|iss| jwt.claims.get("iss").is_some_and(|named| named == iss))
    }

    /// The token's claims, wherever this issuer's library puts them.
    pub(super) fn claims_of<'a>(&self, jwt: &'a Jwt) -> Result<Cow<'a, Claims>, TokenFault> {
        if !self.preset.times_in_header {
            return if jwt.bare.is_some() { Err(NOT_AN_OBJECT) } else { Ok(Cow::Borrowed(&jwt.claims)) };
        }
        let mut claims = jwt.claims.clone();
        if let Some(user) = jwt.bare.as_ref().filter(|bare| id_text(bare).is_some()) {
            self.user_claims[0].set(&mut claims, user.clone());
        }
        for name in HEADER_TIMES {
            claims.shift_remove(name);
            claims.extend(jwt.header.get(name).map(|time| (name.to_owned(), time.clone())));
        }
        Ok(Cow::Owned(claims))
    }

    /// Checks a token whose signature holds, whatever its type and the time.
    pub(super) fn check(&self, header: &Claims, claims: &Claims) -> Result<Validity, TokenFault> {
        let validity = self.validity(claims)?;
        let holds = |(path, wanted): &(ClaimPath, Vec<Value>)| {
            path.find(claims).is_some_and(|claim| claim_matches(claim, wanted))
        };
        if !self.audience.as_ref().is_none_or(holds) {
            return Err(TokenFault::Audience);
        }
        let typ = header.get("typ").and_then(Value::as_str).unwrap_or_default();
        if !self.types.is_empty() && !self.types.iter().any(|wanted| media_type(wanted) == media_type(typ)) {
            return Err(TokenFault::WrongType);
        }
        if let Some((path, _)) = self.demands.iter().find(|demand| !holds(demand)) {
            return Err(TokenFault::Claim(path.to_string()));
        }
        Ok(validity)
    }

    /// What the preset's library demands of a token that has not expired.
    pub(super) fn check_habits(&self, claims: &Claims) -> Result<(), TokenFault> {
        if self.refuses_audience && claims.get("aud").is_some_and(|audience| !audience.is_null()) {
            return Err(TokenFault::Audience);
        }
        if self.preset.requires_jti && !claims.contains_key("jti") {
            return Err(TokenFault::NoId);
        }
        Ok(())
    }

    /// Checks that a valid token is one that may authenticate a request.
    pub fn check_access(&self, claims: &Claims, now: Now) -> Result<(), TokenFault> {
        self.preset.check_access_type(claims)?;
        let latest_start = now.unix + self.leeway;
        let issued = time(claims, "iat")?.map_or(latest_start, |issued| issued.min(latest_start));
        let expires = time(claims, "exp")?.unwrap_or(f64::INFINITY);
        if self.max_lifetime.is_some_and(|most| expires - issued > most.as_secs_f64()) {
            return Err(TokenFault::LivesTooLong);
        }
        Ok(())
    }

    pub(super) fn check_names_user(&self, claims: &Claims) -> Result<(), TokenFault> {
        let is_missing =
            !self.required_user_claims.is_empty() && first_id(&self.required_user_claims, claims).is_none();
        if is_missing { Err(TokenFault::NoUser) } else { Ok(()) }
    }

    fn validity(&self, claims: &Claims) -> Result<Validity, TokenFault> {
        let until = match time(claims, "exp")? {
            None if self.requires_exp => return Err(TokenFault::MissingExpiry),
            None => f64::INFINITY,
            Some(expires) if self.preset.valid_at_expiry => expires.floor() + 1.0,
            Some(expires) => expires,
        };
        let issued = time(claims, "iat")?.filter(|_| self.preset.refuses_future_iat);
        let from = time(claims, "nbf")?.into_iter().chain(issued).fold(f64::NEG_INFINITY, f64::max);
        Ok(Validity { from: from - self.leeway, until: until + self.leeway })
    }

    /// What the directory says of the `user` goes over what the token says.
    pub(super) fn identify(&self, mut claims: Claims, user: Option<&User>) -> Identity {
        claims.extend(user.into_iter().flat_map(|user| user.claims.clone()));
        let id = user.map(|user| &*user.id).or_else(|| first_id(&self.user_claims, &claims)).map(Box::from);
        let scopes = scopes_in(self.scope_claims.iter().find_map(|path| path.find(&claims)));
        Identity::new(self.name.clone(), id, scopes, claims)
    }
}

fn first_id<'a>(paths: &[ClaimPath], claims: &'a Claims) -> Option<&'a str> {
    paths.iter().find_map(|path| id_text(path.find(claims)?))
}

fn time(claims: &Claims, name: &str) -> Result<Option<f64>, TokenFault> {
    match claims.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(value) => value.as_f64().map(Some).ok_or(TokenFault::Malformed("a time is not a number")),
    }
}

/// `typ` is a media type whose `application/` may be left out (RFC 7515, section 4.1.9).
fn media_type(typ: &str) -> String {
    typ.to_ascii_lowercase().trim_start_matches("application/").to_owned()
}
