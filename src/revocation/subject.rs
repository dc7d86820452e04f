//! The ids of the records that could refuse one credential. They are worked out once, and cached with it.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use serde_json::Value;
use smallvec::SmallVec;

use super::record::{Record, RevocationKind, Target};
use super::rotation::Rotation;
use crate::clock;
use crate::identity::{Claims, id_text};
use crate::store::{Entry, Id};

/// Claims that hold the `jti` of a login's first token: drf-jwt's and Amazon Cognito's.
const FIRST_JTI: [&str; 2] = ["orig_jti", "origin_jti"];

/// The latest `exp` of an earlier token of the same login, where that is later than the token's own.
pub const LOGIN_END_CLAIM: &str = "tollgate_until";

const LOGIN_TIMES: [&str; 3] = ["auth_time", "orig_iat", "iat"];

#[derive(Debug)]
pub struct Subject {
    /// The index's generation when it last held nothing against this subject.
    pub(super) cleared: AtomicU64,
    pub(super) token: Box<Token>,
    /// When the login began. Unknown is minus infinity, which falls under every cut-off.
    pub(super) logged_in: f64,
    pub(super) users: SmallVec<[User; 1]>,
    pub(super) provider_logouts: Option<Box<ProviderLogouts>>,
}

#[derive(Debug)]
pub(super) struct Token {
    /// A record under any of these refuses it.
    pub ids: [Option<Id>; 5],
    pub rotation: Option<Box<Rotation>>,
    pub digest: Id,
    exp: Option<f64>,
    /// The widest target that the claims name.
    login: Target,
    login_end: LoginEnd,
    /// Where the claims name no login: what the gateway calls the login of the tokens that it renews from this one.
    unnamed_login: Option<(Id, LoginEnd)>,
}

/// When the last token of a login expires.
#[derive(Debug)]
enum LoginEnd {
    At(f64),
    /// At this time, or this many seconds after its last renewal if that is later.
    Within(f64, f64),
    Unknown,
}

#[derive(Debug)]
pub(super) struct User {
    pub disable: Id,
    pub cut_off: Id,
    pub role: UserRole,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UserRole {
    Owner,
    /// Impersonates the owner.
    Actor,
}

/// The records by which a provider ends a browser's session. They cover only sessions that began before them, since
/// the user, and at some providers the `sid`, comes back with the next login.
#[derive(Debug)]
pub(super) struct ProviderLogouts {
    pub ids: Vec<Id>,
    pub session_began: f64,
}

/// What the configuration says of the lives of an issuer's tokens.
#[derive(Clone, Copy, Default)]
pub struct Lifetimes {
    /// The most that this token can have been made to last.
    pub token: Option<Duration>,
    pub renewal: Option<RenewalLimits>,
}

#[derive(Clone, Copy)]
pub struct RenewalLimits {
    /// For how long a token that is issued now can be renewed.
    pub window: Duration,
    /// How long the token from a renewal lasts.
    pub lifetime: Duration,
}

impl Subject {
    /// `signed` is the token's `header.payload`: without the signature, whose other spellings then do not matter.
    /// `owner` is only for listing; see [`Self::add_user`].
    pub fn of_jwt(issuer: &str, owner: Option<&str>, claims: &Claims, signed: &[u8], lifetimes: Lifetimes) -> Self {
        let stated = LOGIN_TIMES.iter().filter_map(|name| time(claims, name)).reduce(f64::min);
        let inferred = time(claims, "exp").zip(lifetimes.token).map(|(exp, most)| exp - most.as_secs_f64());
        Self::new(Token::new(issuer, owner, claims, signed, lifetimes.renewal), stated.or(inferred))
    }

    /// For a credential without claims, which `secret` tells from all others. `issued` is when it was made; infinity
    /// suits a password, which is a fresh login each time.
    pub fn of_secret(issuer: &str, owner: &str, secret: &[u8], issued: Option<f64>) -> Self {
        Self::new(Token::new(issuer, Some(owner), &Claims::new(), secret, None), issued)
    }

    /// For a browser's session, which stays the same when its cookie is renewed.
    pub fn of_session(issuer: &str, owner: Option<&str>, id: &str, logged_in: f64, ends: f64) -> Self {
        let claims = Claims::from_iter([("exp".to_owned(), ends.into())]);
        Self::new(Token::new(issuer, owner, &claims, format!("session {id}").as_bytes(), None), Some(logged_in))
    }

    /// Puts a session that `began` at this time under its provider's logouts: see [`Target::of_provider_logout`].
    pub fn add_provider_session(&mut self, sub: &str, sid: Option<&str>, began: f64) {
        let targets = Target::of_provider_session(&self.token.login.issuer, sub, sid);
        self.provider_logouts =
            Some(Box::new(ProviderLogouts { ids: targets.iter().map(Entry::id).collect(), session_began: began }));
    }

    fn new(token: Token, logged_in: Option<f64>) -> Self {
        let logged_in = logged_in.unwrap_or(f64::NEG_INFINITY);
        Self {
            cleared: AtomicU64::new(0),
            token: Box::new(token),
            logged_in,
            users: SmallVec::new(),
            provider_logouts: None,
        }
    }

    /// Puts the credential under the cut-off and the `disable` that are stored for `user`.
    pub fn add_user(&mut self, user: &str, role: UserRole) {
        let [disable, cut_off] =
            [RevocationKind::Disable, RevocationKind::User].map(|kind| Id::of(kind, &self.token.login.issuer, user));
        self.users.push(User { disable, cut_off, role });
    }

    /// When the record that revokes it would be dropped.
    pub fn record_expiry(&self) -> i64 {
        self.token.login().1
    }

    /// What the tokens that are renewed from this one call their login, if its own claims name none.
    pub fn login_name(&self) -> Id {
        self.token.unnamed_login.as_ref().map_or(self.token.digest, |(name, _)| *name)
    }

    /// The value of [`super::ROTATION_CLAIM`] for the token that replaces this one.
    pub fn next_rotation(&self) -> String {
        Rotation::after(self.token.rotation.as_deref(), self.token.digest).to_string()
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Id> {
        let of_users = self.users.iter().flat_map(|user| [user.disable, user.cut_off]);
        let of_provider = self.provider_logouts.iter().flat_map(|logouts| logouts.ids.iter().copied());
        let of_chain = self.token.rotation.iter().map(|rotation| rotation.record);
        self.token.ids.into_iter().flatten().chain(of_chain).chain(of_users).chain(of_provider)
    }
}

impl Token {
    fn new(issuer: &str, owner: Option<&str>, claims: &Claims, signed: &[u8], renewal: Option<RenewalLimits>) -> Self {
        let (digest, exp) = (Id::digest(signed), time(claims, "exp"));
        let digest_text = digest.to_string();
        let named = |kind, claim| claims.get(claim).and_then(id_text).map(|name| (kind, name));
        let session = named(RevocationKind::Session, "sid");
        let first = FIRST_JTI.into_iter().find_map(|claim| named(RevocationKind::Jti, claim));
        let own = named(RevocationKind::Jti, "jti");
        let itself = (RevocationKind::Token, digest_text.as_str());

        let (kind, name) = first.or(session).or(own).unwrap_or(itself);
        let rotation = Rotation::of(claims);
        let renewed_until = || renewal?.login_end(claims);
        let login_end = if kind == RevocationKind::Token {
            exp.map(LoginEnd::At)
        } else if first.or(session).is_some() || claims.contains_key("orig_iat") {
            renewed_until()
        } else {
            last_exp_of_jti(claims, renewal).map(LoginEnd::At)
        };
        let unnamed_login = renewal
            .filter(|_| first.or(session).is_none())
            .map(|_| (rotation.as_ref().map_or(digest, Rotation::chain), renewed_until().unwrap_or(LoginEnd::Unknown)));
        // Its renewals name that login in `sid`, or in `orig_jti` for lack of a `jti`.
        let unnamed = unnamed_login.as_ref().map(|(name, _)| name.to_string());
        let as_unnamed = |kind| unnamed.as_deref().map(|name| (kind, name));
        let names = [
            first,
            session.or(as_unnamed(RevocationKind::Session)),
            own,
            Some(itself),
            as_unnamed(RevocationKind::Jti).filter(|_| own.is_none()),
        ];
        Self {
            ids: names.map(|name| name.map(|(kind, name)| Id::of(kind, issuer, name))),
            rotation: rotation.map(Box::new),
            unnamed_login,
            digest,
            exp,
            login: Target { user: owner.map(Box::from), ..Target::new(kind, issuer, name) },
            login_end: login_end.unwrap_or(LoginEnd::Unknown),
        }
    }

    /// The target and expiry that refuse every token of this one's login, if that is no longer renewed from now on.
    pub fn login(&self) -> (Target, i64) {
        (self.login.clone(), self.login_end.expiry())
    }

    /// The same for a token whose claims name no login, where the gateway renews such tokens.
    pub fn unnamed_login(&self) -> Option<(Target, i64)> {
        let (name, end) = self.unnamed_login.as_ref()?;
        Some((
            Target { kind: RevocationKind::Session, name: name.to_string().into(), ..self.login.clone() },
            end.expiry(),
        ))
    }

    /// The target and expiry that mark this token as used, and leave its successors alone.
    pub fn spent(&self) -> (Target, i64) {
        let name = self.rotation.as_deref().map_or_else(|| self.digest.to_string(), Rotation::record_name);
        (Target { kind: RevocationKind::Token, name: name.into(), ..self.login.clone() }, Record::expiry(self.exp))
    }
}

impl LoginEnd {
    fn expiry(&self) -> i64 {
        Record::expiry(match *self {
            Self::At(time) => Some(time),
            Self::Within(time, seconds) => Some(time.max(clock::unix_time() + seconds)),
            Self::Unknown => None,
        })
    }
}

impl RenewalLimits {
    /// The app may issue longer tokens than the gateway. None for a token that does not say how long it is.
    fn login_end(self, claims: &Claims) -> Option<LoginEnd> {
        let (exp, issued) = (time(claims, "exp")?, time(claims, "iat").or(time(claims, "orig_iat"))?);
        let is_refresh = claims.get("token_type").is_some_and(|stated| stated == "refresh");
        let (window, lifetime, own) = (self.window.as_secs_f64(), self.lifetime.as_secs_f64(), exp - issued);
        let seconds = if is_refresh { window.max(own) + lifetime } else { window + lifetime.max(own) };
        Some(LoginEnd::Within(time(claims, LOGIN_END_CLAIM).map_or(exp, |until| until.max(exp)), seconds))
    }
}

/// A sliding token keeps its `jti` when it is renewed, which it can be until `refresh_exp`.
fn last_exp_of_jti(claims: &Claims, renewal: Option<RenewalLimits>) -> Option<f64> {
    let exp = time(claims, "exp")?;
    let Some(last_renewal) = time(claims, "refresh_exp") else { return Some(exp) };
    let lifetimes =
        [time(claims, "iat").map(|issued| exp - issued), renewal.map(|limits| limits.lifetime.as_secs_f64())];
    let exp = time(claims, LOGIN_END_CLAIM).map_or(exp, |until| until.max(exp));
    Some(exp.max(last_renewal + lifetimes.into_iter().flatten().reduce(f64::max)?))
}

fn time(claims: &Claims, name: &str) -> Option<f64> {
    claims.get(name).and_then(Value::as_f64)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn subject(claims: Value, lifetime: Option<u64>) -> Subject {
        let lifetimes = Lifetimes { token: lifetime.map(Duration::from_secs), renewal: None };
        Subject::of_jwt("app", Some("42"), claims.as_object().unwrap(), claims.to_string().as_bytes(), lifetimes)
    }

    #[test]
    fn a_tokens_age_is_that_of_its_login() {
        let age = |claims, lifetime| subject(claims, lifetime).logged_in;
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
            let (target, expires) = subject(claims.clone(), None).token.login();
            assert_eq!((target.kind, expires), (kind, Record::expiry(last_exp)), "{claims}");
        }
    }
}
