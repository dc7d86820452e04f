//! The claims of new tokens.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::extras;
use crate::auth::{ACTOR, Issuer};
use crate::config::endpoints::Extras;
use crate::config::{self, Located, Problems, TimeSpan};
use crate::identity::{ClaimPath, Claims, id_text};
use crate::preset::{ClaimValue, Preset, REFRESH_TYPE, TYPE_CLAIM};
use crate::random;
use crate::revocation::{LOGIN_END_CLAIM, ROTATION_CLAIM, Subject};
use crate::users::{By, User};

type Layout = Vec<(ClaimPath, ClaimValue)>;

/// Marks the tokens of a login that asked for `remember_me`.
const REMEMBER_CLAIM: &str = "remember_me";

pub struct Minter {
    pub lifetime: Duration,
    pub refresh_window: Duration,
    pub remember: Option<Duration>,
    /// A login has a refresh token beside its access token.
    pub issues_pairs: bool,
    pub rotates: bool,
    preset: &'static Preset,
    layout: Layout,
    /// The claim that the user is found by.
    user_claim: ClaimPath,
    /// The issuer's first `issuer` and `audience`.
    addressing: Claims,
    extras: Extras,
    password_claim: Option<&'static str>,
}

/// What the tokens of one reply are made from.
pub struct Grant<'a> {
    pub user: Option<Arc<User>>,
    /// The token that is being refreshed.
    previous: Option<&'a Claims>,
    act: Option<Value>,
    now: u64,
    asks_to_remember: bool,
    login_id: String,
    /// The place of the new token in its chain of rotations.
    rotation: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Access,
    Refresh,
}

impl Minter {
    pub fn new(issuer: &Issuer, problems: &mut Problems) -> Self {
        let (preset, config) = (issuer.preset, &issuer.config);
        let endpoints = config.endpoints.clone().unwrap_or_default();
        let span = |set: &Option<Located<TimeSpan>>, default| set.as_ref().map_or(default, |span| span.0);
        let rotates = endpoints.rotate.as_ref().map_or(preset.issuing.rotates, |rotate| rotate.value);
        let checks_password = config.users.as_ref().is_some_and(|users| users.revoke_on_password_change);
        let minter = Self {
            lifetime: span(&endpoints.lifetime, preset.issuing.lifetime),
            refresh_window: span(&endpoints.refresh_window, preset.issuing.refresh_window),
            remember: endpoints.remember.as_ref().map(|span| span.0),
            issues_pairs: preset.issuing.renewal.is_pair()
                && (preset.issuing.always_pairs || endpoints.refresh.is_some()),
            rotates,
            preset,
            layout: layout(issuer, rotates, endpoints.logout.is_some()),
            user_claim: issuer.user_claims.minted().0.clone(),
            addressing: addressing(config),
            extras: endpoints.value.claims,
            password_claim: preset.password_claim.filter(|_| checks_password),
        };
        for (name, extra) in minter.extras.iter().filter(|(name, _)| minter.is_reserved(name)) {
            problems.error(extra.place, format!("the gateway sets the claim `{name}` itself"));
        }
        minter
    }

    pub fn claims(&self, grant: &Grant, role: Role) -> Result<Claims, String> {
        let mut claims = Claims::new();
        for (path, fact) in &self.layout {
            if let Some(value) = self.fact(path, *fact, grant, role) {
                path.set(&mut claims, value);
            }
        }
        if let Some(user) = grant.user.as_ref().filter(|_| self.user_claim.find(&claims).and_then(id_text).is_none()) {
            return Err(format!("user {} has no name for the claim `{}`", user.id, self.user_claim));
        }
        let own_exp = claims.get("exp").and_then(Value::as_f64);
        let until = self.latest_exp_of_login(grant).filter(|until| Some(*until) > own_exp);
        claims.extend(until.map(|until| (LOGIN_END_CLAIM.to_owned(), (until.ceil() as u64).into())));
        let renews = role == Role::Refresh || !self.preset.issuing.renewal.is_pair();
        let rotation = grant.rotation.as_ref().filter(|_| self.rotates && renews);
        claims.extend(rotation.map(|rotation| (ROTATION_CLAIM.to_owned(), json!(rotation))));
        claims.extend(self.remembered_for(grant).map(|_| (REMEMBER_CLAIM.to_owned(), true.into())));
        claims.extend(extras::fill(&self.extras, grant.user.as_deref()));
        claims.extend(grant.act.clone().map(|act| (ACTOR.to_owned(), act)));
        if let Some((name, user)) = self.password_claim.zip(grant.user.as_deref()) {
            claims.insert(name.into(), user.password_stamp().into());
        }
        let inherited = grant.previous.into_iter().flatten().filter(|(name, _)| self.is_inherited(name, grant));
        for (name, value) in inherited.chain(&self.addressing) {
            claims.entry(name).or_insert_with(|| value.clone());
        }
        Ok(claims)
    }

    fn fact(&self, path: &ClaimPath, fact: ClaimValue, grant: &Grant, role: Role) -> Option<Value> {
        let as_before = || path.find(grant.previous?).cloned();
        let earlier = |name| grant.previous?.get(name).cloned();
        // With no directory, all that is known of the user is in the previous token.
        let of_user = |read: fn(&User) -> Option<Value>| grant.user.as_deref().map_or_else(as_before, read);
        let after = |span: Duration| Value::from(grant.now + span.as_secs());
        let remembered = self.remembered_for(grant);
        let window = remembered.unwrap_or(self.refresh_window);
        match (fact, role) {
            (ClaimValue::UserId, _) => of_user(|user| user.field("id")),
            (ClaimValue::PrimaryKey, _) => of_user(|user| user.primary_key.as_deref().cloned().or(user.field("id"))),
            (ClaimValue::UserIdText, _) => of_user(|user| Some(json!(user.id))),
            (ClaimValue::Username, _) => of_user(|user| user.username.as_deref().map(Value::from)),
            (ClaimValue::Email, _) => of_user(|user| user.field("email")),
            (ClaimValue::Type, Role::Access) => self.preset.access_type.map(Value::from),
            (ClaimValue::Type, Role::Refresh) => Some(REFRESH_TYPE.into()),
            (ClaimValue::IssuedAt, _) => Some(grant.now.into()),
            (ClaimValue::Expiry, Role::Access) => Some(match remembered.filter(|_| !self.issues_pairs) {
                // Without a refresh token, the access token is the login. Renewing it does not move its end.
                Some(length) => earlier("exp").unwrap_or_else(|| after(length)),
                None => after(self.lifetime),
            }),
            (ClaimValue::Expiry, Role::Refresh) => Some(after(window)),
            (ClaimValue::Uuid, _) => {
                Some(uuid::Builder::from_random_bytes(random::bytes()).into_uuid().to_string().into())
            }
            (ClaimValue::HexId, _) => Some(random::hex::<16>().into()),
            (ClaimValue::LoginId, _) => as_before().or_else(|| Some(json!(grant.login_id))),
            (ClaimValue::FirstId, _) => {
                as_before().or_else(|| earlier("jti")).or_else(|| grant.previous.map(|_| json!(grant.login_id)))
            }
            (ClaimValue::LoginTime, _) => as_before().or_else(|| earlier("iat")).or(Some(grant.now.into())),
            (ClaimValue::WindowEnd, _) => as_before().or_else(|| Some(after(window))),
        }
    }

    /// A logout with any token of a login must last as long as all of them. None where tokens do not name their login.
    fn latest_exp_of_login(&self, grant: &Grant) -> Option<f64> {
        self.layout.iter().find(|(_, fact)| matches!(fact, ClaimValue::LoginId | ClaimValue::FirstId))?;
        let earlier = ["exp", LOGIN_END_CLAIM].into_iter().filter_map(|name| grant.previous?.get(name)?.as_f64());
        let has_new_refresh = self.issues_pairs && grant.act.is_none() && (grant.previous.is_none() || self.rotates);
        let window = self.remembered_for(grant).unwrap_or(self.refresh_window);
        earlier.chain(has_new_refresh.then(|| (grant.now + window.as_secs()) as f64)).reduce(f64::max)
    }

    /// For how long the login of a token with these claims can be refreshed.
    pub fn window_of(&self, claims: &Claims) -> Duration {
        self.remember.filter(|_| is_remembered(claims)).unwrap_or(self.refresh_window)
    }

    fn remembered_for(&self, grant: &Grant) -> Option<Duration> {
        self.remember.filter(|_| grant.asks_to_remember || grant.previous.is_some_and(is_remembered))
    }

    /// Refreshing must not trade the token's audience for another.
    fn is_inherited(&self, name: &str, grant: &Grant) -> bool {
        let is_unknown = !self.is_reserved(name) && (self.preset.issuing.keeps_unknown_claims || grant.user.is_none());
        is_unknown || self.addressing.contains_key(name)
    }

    fn is_reserved(&self, name: &str) -> bool {
        [ACTOR, TYPE_CLAIM, ROTATION_CLAIM, LOGIN_END_CLAIM].contains(&name)
            || (self.remember.is_some() && name == REMEMBER_CLAIM)
            || self.password_claim == Some(name)
            || self.layout.iter().any(|(own, fact)| own.top() == name && *fact != ClaimValue::Email)
    }
}

impl<'a> Grant<'a> {
    pub fn login(user: Arc<User>, now: f64) -> Self {
        Self::new(Some(user), now)
    }

    pub fn renewal(previous: &'a Claims, subject: &Subject, user: Option<Arc<User>>, now: f64) -> Self {
        Self {
            previous: Some(previous),
            act: previous.get(ACTOR).cloned(),
            // For a token that names no login. All its renewals are one login, so that logging them out takes one record.
            login_id: subject.login_name().to_string(),
            rotation: Some(subject.next_rotation()),
            ..Self::new(user, now)
        }
    }

    pub fn remembered(self, asks_to_remember: bool) -> Self {
        Self { asks_to_remember, ..self }
    }

    pub fn impersonation(user: Arc<User>, act: Value, now: f64) -> Self {
        Self { act: Some(act), ..Self::login(user, now) }
    }

    fn new(user: Option<Arc<User>>, now: f64) -> Self {
        Self {
            user,
            previous: None,
            act: None,
            now: now as u64,
            asks_to_remember: false,
            login_id: random::hex::<16>(),
            rotation: None,
        }
    }
}

pub fn is_remembered(claims: &Claims) -> bool {
    claims.get(REMEMBER_CLAIM).is_some_and(|mark| mark == true)
}

/// The library's claims, and those that the issuer's settings need beside them.
fn layout(issuer: &Issuer, rotates: bool, logs_out: bool) -> Layout {
    let preset = issuer.preset;
    let mut layout: Layout = preset.issuing.claims.iter().map(|(name, fact)| (ClaimPath::new(name), *fact)).collect();
    name_the_user(&mut layout, issuer);
    // Without these, two tokens of one user and second are the same text, and revoking one would revoke both.
    let has = |facts: &[ClaimValue]| preset.issuing.claims.iter().any(|(_, fact)| facts.contains(fact));
    if logs_out && !has(&[ClaimValue::Uuid, ClaimValue::HexId, ClaimValue::LoginId]) {
        layout.push((ClaimPath::new("sid"), ClaimValue::LoginId));
    }
    if rotates && !has(&[ClaimValue::Uuid, ClaimValue::HexId]) {
        layout.push((ClaimPath::new("nonce"), ClaimValue::HexId));
    }
    layout
}

/// Fills the claim that the user is found by with what it is read as: an id, or a name.
fn name_the_user(layout: &mut Layout, issuer: &Issuer) {
    let is_id =
        |fact: &ClaimValue| matches!(fact, ClaimValue::UserId | ClaimValue::UserIdText | ClaimValue::PrimaryKey);
    let (claim, by) = issuer.user_claims.minted();
    let id_claim = if by == By::Id { claim } else { &issuer.user_claims.id_beside_name };
    layout.retain(|(path, fact)| is_id(fact) || path != id_claim);
    for (path, fact) in layout.iter_mut().filter(|(_, fact)| is_id(fact)) {
        path.clone_from(id_claim);
        if by == By::Id && *fact == ClaimValue::PrimaryKey {
            *fact = ClaimValue::UserId;
        }
    }
    if by != By::Id {
        match layout.iter_mut().find(|(path, _)| path == claim) {
            Some((_, fact)) => *fact = ClaimValue::Username,
            None => layout.push((claim.clone(), ClaimValue::Username)),
        }
    }
}

/// The issuer's `claims` are left out: they are conditions, and filling them in would make everyone meet them.
fn addressing(config: &config::Issuer) -> Claims {
    let mut claims = Claims::new();
    if let Some(audience) = config.audience.first().filter(|audience| *audience != "any") {
        ClaimPath::new(config.audience_claim.as_deref().unwrap_or("aud")).set(&mut claims, json!(audience));
    }
    claims.extend(config.issuer.first().map(|issuer| ("iss".to_owned(), json!(issuer.value))));
    claims
}
