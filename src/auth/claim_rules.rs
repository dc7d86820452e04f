//! What an issuer demands of a token's header and claims.

use std::time::Duration;

use serde_json::Value;

use super::validity::Validity;
use crate::clock::Now;
use crate::config::{self, Located, Problems, TimeSpan};
use crate::identity::{ClaimPath, Claims, claim_matches};
use crate::preset::{Preset, REFRESH_TYPE, TYPE_CLAIM};
use crate::refusal::TokenFault;

/// Revocations are kept this long past a token's expiry, so no leeway may be longer.
const MAX_LEEWAY: TimeSpan = TimeSpan(crate::revocation::GRACE);

/// Where libraries and providers say what a token is for.
pub(super) const TYPE_CLAIMS: [&str; 5] = [TYPE_CLAIM, "type", "typ", "token_use", "tokenType"];
/// Keycloak calls a refresh token that does not expire `Offline`.
const REFRESH_TYPES: [&str; 5] = [REFRESH_TYPE, "refresh_token", "refresh-token", "refreshtoken", "offline"];

/// The marks of a logout token (OpenID Connect Back-Channel Logout 1.0, section 2.4).
const LOGOUT_TYPE: &str = "logout+jwt";
pub(super) const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// A claim, and the values of which it must hold one.
type Demand = (ClaimPath, Vec<Value>);

pub struct ClaimRules {
    pub max_lifetime: Option<Duration>,
    pub(super) iss: Vec<String>,
    /// `None` takes any audience.
    pub(super) audience: Option<Demand>,
    pub(super) demands: Vec<Demand>,
    pub(super) types: Vec<String>,
    preset: &'static Preset,
    refuses_audience: bool,
    requires_exp: bool,
    leeway: f64,
}

impl ClaimRules {
    pub(super) fn compile(written: &Located<config::Issuer>, problems: &mut Problems) -> Self {
        let preset = written.preset();
        let leeway = written.leeway.clone().unwrap_or(TimeSpan(preset.leeway).into());
        if leeway.value > MAX_LEEWAY {
            problems.error(leeway.place, format!("the leeway can be at most {MAX_LEEWAY}"));
        } else if leeway.value > TimeSpan::seconds(300) {
            problems.warn(leeway.place, "tokens stay valid this long after they expire");
        }
        if let Some(opt_out) = written.require_exp.as_ref().filter(|required| !required.value) {
            problems.warn(opt_out.place, "a token without `exp` is valid for ever");
        }
        let checks_audience = !written.audience.is_empty() && *written.audience != ["any"];
        if written.audience_claim.is_some() && !checks_audience {
            problems.error(written.place, "`audience_claim` has no effect without an `audience`");
        }
        let audience_claim = ClaimPath::new(written.audience_claim.as_deref().unwrap_or("aud"));
        Self {
            max_lifetime: written.max_lifetime.map(|span| span.0),
            iss: written.issuer.iter().map(|iss| iss.value.clone()).collect(),
            audience: checks_audience
                .then(|| (audience_claim, written.audience.iter().cloned().map(Value::from).collect())),
            demands: written.claims.iter().map(|(name, values)| (ClaimPath::new(name), values.to_vec())).collect(),
            types: written.typ.to_vec(),
            preset,
            refuses_audience: preset.refuses_unexpected_audience && written.audience.is_empty(),
            requires_exp: written.require_exp.as_ref().is_none_or(|required| required.value),
            leeway: leeway.0.as_secs_f64(),
        }
    }

    /// Whether the token's `iss` is accepted. `discovered` counts where none is configured.
    pub(super) fn accepts_iss(&self, claims: &Claims, discovered: &[String]) -> bool {
        let accepted = if self.iss.is_empty() { discovered } else { &self.iss };
        accepted.is_empty() || accepted.iter().any(|iss| claims.get("iss").is_some_and(|named| named == iss))
    }

    /// Checks a token whose signature holds, whatever its type and the time.
    pub(super) fn check(&self, header: &Claims, claims: &Claims) -> Result<Validity, TokenFault> {
        let validity = self.validity(claims, self.requires_exp)?;
        let holds = |demand: &Demand| holds(demand, claims);
        if !self.audience.as_ref().is_none_or(holds) {
            return Err(TokenFault::Audience);
        }
        let typ = text(header, "typ").unwrap_or_default();
        if !self.types.is_empty() && !self.types.iter().any(|wanted| is_media_type(typ, wanted)) {
            return Err(TokenFault::WrongType);
        }
        if let Some((path, _)) = self.demands.iter().find(|demand| !holds(demand)) {
            return Err(TokenFault::Claim(path.to_string()));
        }
        Ok(validity)
    }

    /// The checks that apply to a provider's ID token or logout token.
    pub(super) fn check_for_login(&self, claims: &Claims, now: Now) -> Result<Validity, TokenFault> {
        let validity = self.validity(claims, false)?;
        validity.check(now).map(|()| validity)
    }

    /// The `claims` that are about the user. The others tell an access token from an ID token.
    pub(super) fn demands_of_a_user(&self) -> impl Iterator<Item = &Demand> {
        self.demands.iter().filter(|(path, _)| !TYPE_CLAIMS.contains(&path.top()))
    }

    /// Checks what a session has kept of its ID token, since the settings may have changed.
    pub(super) fn check_user_claims(&self, claims: &Claims) -> Result<(), TokenFault> {
        match self.demands_of_a_user().find(|demand| !holds(demand, claims)) {
            _ if !self.accepts_iss(claims, &[]) => Err(TokenFault::Issuer),
            Some((path, _)) => Err(TokenFault::Claim(path.to_string())),
            None => Ok(()),
        }
    }

    /// Checks a token that is being used, as an access or a refresh token.
    pub(super) fn check_use(&self, header: &Claims, claims: &Claims) -> Result<(), TokenFault> {
        if self.refuses_audience && claims.get("aud").is_some_and(|audience| !audience.is_null()) {
            return Err(TokenFault::Audience);
        }
        if self.preset.requires_jti && !claims.contains_key("jti") {
            return Err(TokenFault::NoId);
        }
        let is_logout_type = |typ: &str| is_media_type(typ, LOGOUT_TYPE);
        let is_logout = [header, claims].into_iter().filter_map(|part| text(part, "typ")).any(is_logout_type)
            || claims.get("events").is_some_and(|events| events.get(LOGOUT_EVENT).is_some());
        // An issuer may exist to guard the app's own logout endpoint.
        if is_logout && !self.types.iter().any(|wanted| is_logout_type(wanted)) {
            return Err(TokenFault::WrongType);
        }
        Ok(())
    }

    /// Checks that a valid token is one that may authenticate a request.
    pub fn check_access(&self, claims: &Claims, now: Now) -> Result<(), TokenFault> {
        self.preset.check_access_type(claims)?;
        // An issuer that demands such a claim exists to guard the app's own refresh endpoint.
        if self.refresh_marks(claims).any(|name| self.demands.iter().all(|(path, _)| path.top() != name)) {
            return Err(TokenFault::WrongType);
        }
        let latest_start = now.unix + self.leeway;
        let issued = time(claims, "iat")?.map_or(latest_start, |issued| issued.min(latest_start));
        let expires = time(claims, "exp")?.unwrap_or(f64::INFINITY);
        if self.max_lifetime.is_some_and(|most| expires - issued > most.as_secs_f64()) {
            return Err(TokenFault::LivesTooLong);
        }
        Ok(())
    }

    fn refresh_marks(&self, claims: &Claims) -> impl Iterator<Item = &'static str> {
        TYPE_CLAIMS.into_iter().filter(|name| {
            text(claims, name).is_some_and(|it| REFRESH_TYPES.iter().any(|word| it.eq_ignore_ascii_case(word)))
        })
    }

    fn validity(&self, claims: &Claims, requires_exp: bool) -> Result<Validity, TokenFault> {
        let until = match time(claims, "exp")? {
            None if requires_exp => return Err(TokenFault::MissingExpiry),
            None => f64::INFINITY,
            Some(expires) if self.preset.valid_at_expiry => expires.floor() + 1.0,
            Some(expires) => expires,
        };
        let issued = time(claims, "iat")?.filter(|_| self.preset.refuses_future_iat);
        let from = time(claims, "nbf")?.into_iter().chain(issued).fold(f64::NEG_INFINITY, f64::max);
        Ok(Validity { from: from - self.leeway, until: until + self.leeway })
    }
}

fn holds((path, wanted): &Demand, claims: &Claims) -> bool {
    path.find(claims).is_some_and(|claim| claim_matches(claim, wanted))
}

fn text<'a>(claims: &'a Claims, name: &str) -> Option<&'a str> {
    claims.get(name)?.as_str()
}

fn time(claims: &Claims, name: &str) -> Result<Option<f64>, TokenFault> {
    match claims.get(name) {
        None | Some(Value::Null) => Ok(None),
        Some(value) => value.as_f64().map(Some).ok_or(TokenFault::Malformed("a time is not a number")),
    }
}

/// `typ` is a media type whose `application/` may be left out (RFC 7515, section 4.1.9).
fn is_media_type(typ: &str, wanted: &str) -> bool {
    fn subtype(typ: &str) -> &str {
        typ.split_once('/').filter(|(top, _)| top.eq_ignore_ascii_case("application")).map_or(typ, |(_, rest)| rest)
    }
    subtype(typ).eq_ignore_ascii_case(subtype(wanted))
}
