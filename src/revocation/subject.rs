//! The records that could refuse one credential, worked out once and kept beside it in the cache.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use serde_json::Value;

use super::record::{Id, Record, RevocationKind, Target};
use crate::identity::{Claims, id_text};

/// Claims that hold the `jti` of a login's first token: drf-jwt's and Amazon Cognito's.
const FIRST_JTI: [&str; 2] = ["orig_jti", "origin_jti"];

const LOGIN_TIMES: [&str; 3] = ["auth_time", "orig_iat", "iat"];

#[derive(Debug)]
pub struct Subject {
    /// The index's generation when it last held nothing against this subject.
    pub(super) cleared: AtomicU64,
    pub(super) token: Option<Box<Token>>,
    pub(super) user: Option<User>,
}

#[derive(Debug)]
pub(super) struct Token {
    /// A record under any of these refuses it.
    pub ids: [Option<Id>; 4],
    digest: Id,
    exp: Option<f64>,
    /// The widest target that the claims name, and the last `exp` of a token under it.
    login: Target,
    login_exp: Option<f64>,
}

#[derive(Debug)]
pub(super) struct User {
    pub disable: Id,
    pub cut_off: Id,
    pub logged_in: f64,
}

impl Subject {
    /// `signed` is the token's `header.payload`: without the signature, whose other spellings then do not matter.
    /// `expires` is its `exp`, without leeway.
    pub fn new(
        issuer: &str,
        user: Option<&str>,
        claims: &Claims,
        signed: &[u8],
        expires: Option<f64>,
        known_lifetime: Option<Duration>,
    ) -> Self {
        let stated = LOGIN_TIMES.iter().filter_map(|name| time(claims, name)).reduce(f64::min);
        let inferred = expires.zip(known_lifetime).map(|(exp, lifetime)| exp - lifetime.as_secs_f64());
        Self {
            cleared: AtomicU64::new(0),
            token: Some(Box::new(Token::new(issuer, user, claims, signed, expires))),
            user: user.map(|user| User::new(issuer, user, stated.or(inferred))),
        }
    }

    /// For a credential that is not a JWT. `issued` is when it was made: an unknown time falls under every cut-off,
    /// and infinity (a password, which is a fresh login each time) under none.
    pub fn of_user(issuer: &str, user: &str, issued: Option<f64>) -> Self {
        Self { cleared: AtomicU64::new(0), token: None, user: Some(User::new(issuer, user, issued)) }
    }
}

impl Token {
    fn new(issuer: &str, user: Option<&str>, claims: &Claims, signed: &[u8], exp: Option<f64>) -> Self {
        let digest = Id::digest(signed);
        let digest_text = digest.to_string();
        let named = |kind, claim| claims.get(claim).and_then(id_text).map(|name| (kind, name));
        let session = named(RevocationKind::Session, "sid");
        let first = FIRST_JTI.into_iter().find_map(|claim| named(RevocationKind::Jti, claim));
        let own = named(RevocationKind::Jti, "jti");
        let itself = (RevocationKind::Token, digest_text.as_str());

        let (kind, name) = first.or(session).or(own).unwrap_or(itself);
        let login_exp = if kind == RevocationKind::Token {
            exp
        } else if first.or(session).is_some() || claims.contains_key("orig_iat") {
            // The claims do not say for how long the issuer goes on renewing this login.
            None
        } else {
            last_exp_of_jti(claims, exp)
        };
        let names = [first, session, own, Some(itself)];
        Self {
            ids: names.map(|name| name.map(|(kind, name)| Id::of(kind, issuer, name))),
            digest,
            exp,
            login: Target { user: user.map(Box::from), ..Target::new(kind, issuer, name) },
            login_exp,
        }
    }

    /// The target and expiry that refuse every token of this one's login.
    pub fn login(&self) -> (Target, i64) {
        (self.login.clone(), Record::expiry(self.login_exp))
    }

    /// The target and expiry that refuse this token and no other.
    pub fn alone(&self) -> (Target, i64) {
        let target = Target { kind: RevocationKind::Token, name: self.digest.to_string().into(), ..self.login.clone() };
        (target, Record::expiry(self.exp))
    }
}

impl User {
    fn new(issuer: &str, user: &str, logged_in: Option<f64>) -> Self {
        Self {
            disable: Id::of(RevocationKind::Disable, issuer, user),
            cut_off: Id::of(RevocationKind::User, issuer, user),
            logged_in: logged_in.unwrap_or(f64::NEG_INFINITY),
        }
    }
}

/// A sliding token keeps its `jti` when it is renewed, which it can be until `refresh_exp`.
fn last_exp_of_jti(claims: &Claims, exp: Option<f64>) -> Option<f64> {
    let exp = exp?;
    match time(claims, "refresh_exp") {
        Some(last_renewal) => Some(exp.max(last_renewal + exp - time(claims, "iat")?)),
        None => Some(exp),
    }
}

fn time(claims: &Claims, name: &str) -> Option<f64> {
    claims.get(name).and_then(Value::as_f64)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn subject(claims: Value, lifetime: Option<u64>) -> Subject {
        let (signed, exp) = (claims.to_string(), claims["exp"].as_f64());
        let lifetime = lifetime.map(Duration::from_secs);
        Subject::new("app", Some("42"), claims.as_object().unwrap(), signed.as_bytes(), exp, lifetime)
    }

    #[test]
    fn a_tokens_age_is_that_of_its_login() {
        let age = |claims, lifetime| subject(claims, lifetime).user.unwrap().logged_in;
        assert_eq!(age(json!({"iat": 30, "orig_iat": 20, "auth_time": 10, "exp": 900}), Some(5)), 10.0);
        assert_eq!(age(json!({"iat": 30, "orig_iat": 20.5}), None), 20.5);
        assert_eq!(age(json!({"exp": 900}), Some(300)), 600.0);
        assert_eq!(age(json!({"exp": 900, "iat": "soon"}), None), f64::NEG_INFINITY);
    }

    #[test]
    fn a_record_lasts_as_long_as_any_token_it_covers() {
        for (claims, kind, last_exp) in [
            (json!({"exp": 900}), RevocationKind::Token, Some(900.0)),
            (json!({"exp": 900, "orig_iat": 600}), RevocationKind::Token, Some(900.0)),
            (json!({}), RevocationKind::Token, None),
            (json!({"exp": 900, "jti": "a"}), RevocationKind::Jti, Some(900.0)),
            (json!({"exp": 900, "jti": "a", "orig_iat": 600}), RevocationKind::Jti, None),
            (json!({"exp": 900, "jti": "b", "orig_jti": "a"}), RevocationKind::Jti, None),
            (json!({"exp": 900, "jti": "a", "sid": "s"}), RevocationKind::Session, None),
            (json!({"exp": 900, "jti": "a", "iat": 600, "refresh_exp": 5000}), RevocationKind::Jti, Some(5300.0)),
            (json!({"exp": 900, "jti": "a", "refresh_exp": 5000}), RevocationKind::Jti, None),
        ] {
            let (target, expires) = subject(claims.clone(), None).token.unwrap().login();
            assert_eq!((target.kind, expires), (kind, Record::expiry(last_exp)), "{claims}");
        }
    }
}
