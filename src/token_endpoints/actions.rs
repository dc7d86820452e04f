//! What each endpoint does.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use super::Endpoints;
use super::cookies::Change;
use super::failure::EndpointError;
use super::form::{self, Form};
use super::mint::{Grant, Role};
use crate::auth::{self, ACTOR, Authenticator, Jwt, Principal, Purpose, SignedToken};
use crate::clock::{self, Now};
use crate::config::Located;
use crate::config::users::Users;
use crate::identity::{Claims, UserLabel};
use crate::preset::{Issuing, REFRESH_TYPE, Renewal, TYPE_CLAIM};
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::{GRACE, Subject};
use crate::users::{By, Directory, IdType, User};

/// The field that names whom to impersonate.
const TARGET: &str = "user";
const NOT_A_SUPERUSER: Refusal = Refusal::Denied { message: None };

/// One request, with its body read.
pub struct Action<'a> {
    pub endpoints: &'a Endpoints,
    pub authenticator: &'a Authenticator,
    pub form: Form,
    pub client: IpAddr,
    pub caller: Option<&'a Principal>,
    pub now: Now,
    /// Whose password or token the body holds, once that is proven.
    pub user: OnceLock<UserLabel>,
}

/// What a reply is made from.
pub struct Success {
    /// The access token that was made, or the token that was asked about.
    pub token: String,
    pub claims: Claims,
    pub refresh_token: Option<String>,
    pub user: Option<Arc<User>>,
    pub cookies: Change,
}

impl Action<'_> {
    pub async fn obtain(&self) -> Result<Success, EndpointError> {
        let (fields, issuing) = (&self.endpoints.fields, self.issuing());
        let name = self.form.text(&fields.username);
        let password = if issuing.trims_password { Form::text } else { Form::untrimmed }(&self.form, &fields.password);
        let (name, password) = match issuing.password_first {
            true => EndpointError::both(password, name).map(|(password, name)| (name, password))?,
            false => EndpointError::both(name, password)?,
        };
        let user = self.directory()?.log_in(self.client, name, password).await?.ok_or(Refusal::WrongPassword)?;
        let issuer = &self.endpoints.issuer;
        self.note_user(Some(issuer.label(&user.id)));
        if !self.may_log_in(&user, auth::password_subject(&issuer.name, &user)).await? {
            return Err(Refusal::WrongPassword.into());
        }

        // The clock is read again, since the password may have waited in the queue.
        let grant = Grant::login(user, clock::unix_time()).remembered(self.form.is_true("remember_me"));
        Ok(Success { cookies: Change::LogIn, ..self.issue(grant, true).await? })
    }

    pub async fn refresh(&self) -> Result<Success, EndpointError> {
        let token = self.form.text(self.renewing_field())?;
        let signed = self.verify_signature(token).await?;
        let claims = signed.claims.clone();
        self.check_renewing_type(&claims)?;
        let principal = self.authenticate(signed.for_renewal(), true).await.map_err(|refusal| match refusal {
            Refusal::ActorRevoked => NOT_A_SUPERUSER,
            refusal => refusal,
        })?;
        self.check_window(&claims)?;

        let (rotates, user) = (self.endpoints.minter.rotates, principal.user().map(|row| row.user().clone()));
        let success = self.issue(Grant::renewal(&claims, &principal.subject, user, self.now.unix), rotates).await?;
        // Last, so that no failure leaves the client with neither token.
        if rotates && !self.authenticator.revocations.spend(&principal.subject).await? {
            return Err(Refusal::Revoked.into());
        }
        Ok(success)
    }

    pub async fn verify(&self) -> Result<Success, EndpointError> {
        let token = self.form.text(&self.endpoints.fields.token)?;
        let signed = self.verify_signature(token).await?;
        let claims = signed.claims.clone();
        let takes_any_type = self.issuing().verifies_any_type;
        match self.endpoints.issuer.rules.check_access(&claims, self.now) {
            Err(TokenFault::WrongType) if takes_any_type => {}
            outcome => outcome?,
        }
        self.authenticate(signed, self.issuing().checks_user).await?;
        Ok(Success::about(token, claims, if takes_any_type { Change::None } else { Change::Keep }))
    }

    pub async fn logout(&self) -> Result<Success, EndpointError> {
        let (field, revocations) = (self.renewing_field(), &self.authenticator.revocations);
        if let Some(session) = self.caller.filter(|caller| caller.browser.is_some()) {
            revocations.revoke(&session.subject).await?;
            if !self.form.has(field) {
                return Ok(Success::about("", Claims::new(), Change::LogOut));
            }
        }
        let own = self.caller.and_then(|caller| str::from_utf8(&caller.token).ok());
        let token = match own {
            Some(own) if !self.form.has(field) => own,
            _ => self.form.text(field)?,
        };
        let signed = self.verify_signature(token).await?;
        let claims = signed.claims.clone();
        if self.caller.is_none() {
            self.check_renewing_type(&claims)?;
        }
        let (principal, standing) = signed.into_principal(revocations).await;
        self.note_user(principal.identity.label());
        if self.caller.is_none() {
            principal.check(self.now, revocations)?;
        }
        if self.issuing().checks_user {
            standing?;
        }
        revocations.revoke(&principal.subject).await?;

        let is_own =
            own == Some(token) || self.caller.is_none_or(|caller| caller.identity.user == principal.identity.user);
        // A pair that the app made need not name its login, so the access token is revoked by itself.
        // A key or a password is no part of a login, and stays.
        if let Some(caller) = self.caller.filter(|_| is_own && own != Some(token) && self.issuing().renewal.is_pair())
            && Jwt::parse(&caller.token, self.authenticator.limits).is_ok()
        {
            revocations.revoke(&caller.subject).await?;
        }
        Ok(Success::about(token, claims, if is_own { Change::LogOut } else { Change::None }))
    }

    pub async fn impersonate(&self) -> Result<Success, EndpointError> {
        let directory = self.directory()?;
        let caller = self.caller.ok_or(Refusal::NotAuthenticated)?;
        // From the database, so that neither a token's claim nor a record from seconds ago makes a superuser.
        let actor = directory.read(By::Id, caller.identity.user.as_deref().ok_or(NOT_A_SUPERUSER)?).await?;
        let actor = actor.filter(|actor| actor.is_active && actor.is_superuser).ok_or(NOT_A_SUPERUSER)?;

        let key = self.form.key(TARGET)?;
        let Some(user) = directory.read(By::Id, key).await? else {
            let is_digits = key.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit());
            return Err(match directory.id_type() == Some(IdType::Integer) && !is_digits {
                true => EndpointError::field(TARGET, form::not_a_key("str")),
                false => EndpointError::field(TARGET, format!("Invalid pk \"{key}\" - object does not exist.")),
            });
        };
        // The library's clients send a primary key, and the gateway's an id. Guessing could pick another user.
        if auth::primary_key_like(&user, key).is_some_and(|primary_key| *primary_key != *user.id) {
            return Err(EndpointError::field(TARGET, "This may be one user's id and another's primary key."));
        }
        let fresh_login = Subject::of_secret(&self.endpoints.issuer.name, &user.id, b"", Some(f64::INFINITY));
        if !self.may_log_in(&user, fresh_login).await? {
            return Err(Refusal::UserInactive.into());
        }

        let mut act = json!({ "sub": actor.id });
        // A caller who is being impersonated stays in the chain.
        let callers_token = Jwt::parse(&caller.token, self.authenticator.limits).ok();
        if let Some(earlier) = callers_token.and_then(|mut jwt| jwt.claims.remove(ACTOR)) {
            act[ACTOR] = earlier;
        }
        let success = self.issue(Grant::impersonation(user.clone(), act, self.now.unix), false).await?;
        let issuer = &*self.endpoints.issuer.name;
        tracing::warn!(issuer, actor = &*actor.id, user = &*user.id, client = %self.client, "impersonation");
        Ok(success)
    }

    /// Signs an access token, and a refresh token if it is wanted and the library has them.
    async fn issue(&self, grant: Grant<'_>, with_refresh: bool) -> Result<Success, Refusal> {
        let Endpoints { issuer, minter, .. } = self.endpoints;
        let mint = async |role| {
            let claims = minter.claims(&grant, role)?;
            Ok((issuer.sign_off_worker(&claims, grant.user.as_deref()).await?, claims))
        };
        let cannot_sign = |cause: String| Refusal::Unavailable(cause.into());
        let (token, claims) = mint(Role::Access).await.map_err(cannot_sign)?;
        let refresh_token = match with_refresh && minter.issues_pairs {
            true => Some(mint(Role::Refresh).await.map_err(cannot_sign)?.0),
            false => None,
        };
        Ok(Success { token, claims, refresh_token, user: grant.user, cookies: Change::Keep })
    }

    /// Takes an unexpired token of any type.
    async fn verify_signature<'t>(&'t self, token: &'t str) -> Result<SignedToken<'t>, Refusal> {
        let presented = self.authenticator.present(token.as_bytes(), Purpose::Endpoint, self.client, self.now);
        SignedToken::verify(std::slice::from_ref(&self.endpoints.issuer), presented).await.map_err(|rejection| {
            self.note_user(rejection.user.map(|user| *user));
            match rejection.refusal {
                // The libraries' words for this are about the Authorization header.
                Refusal::Token(TokenFault::HasSpaces) => TokenFault::Malformed("it has spaces").into(),
                refusal => refusal,
            }
        })
    }

    /// Makes the checks of a route. Without `checks_user`, the user may be inactive or unknown, as in simplejwt.
    async fn authenticate(&self, signed: SignedToken<'_>, checks_user: bool) -> Result<Principal, Refusal> {
        let reads_more = |users: &Located<Users>| {
            users.revoke_on_password_change || users.blacklist.as_ref().is_some_and(|on| on.value)
        };
        let needs_row = signed.issuer.config.users.as_ref().is_some_and(reads_more)
            || signed.issuer.user_claims.minted().1 != By::Id
            || signed.claims.contains_key(ACTOR);
        let revocations = &self.authenticator.revocations;
        let (principal, standing) = signed.into_principal(revocations).await;
        self.note_user(principal.identity.label());
        principal.check(self.now, revocations)?;
        match standing {
            Err(Refusal::UserInactive | Refusal::UserUnknown | Refusal::Token(TokenFault::NoUser)) if !checks_user => {}
            Err(Refusal::Unavailable(_)) if !checks_user && !needs_row => {}
            standing => standing?,
        }
        Ok(principal)
    }

    fn note_user(&self, user: Option<UserLabel>) {
        if let Some(user) = user {
            self.user.get_or_init(|| user);
        }
    }

    /// Whether this is the kind of token that buys new ones.
    fn check_renewing_type(&self, claims: &Claims) -> Result<(), TokenFault> {
        let as_access = self.endpoints.issuer.rules.check_access(claims, self.now);
        match self.issuing().renewal {
            Renewal::Since(_) | Renewal::Until(_) => as_access,
            _ if claims.get(TYPE_CLAIM).is_some_and(|stated| stated == REFRESH_TYPE) => Ok(()),
            Renewal::LongerPair if as_access == Err(TokenFault::LivesTooLong) => Ok(()),
            Renewal::LongerPair | Renewal::TypedPair => Err(TokenFault::WrongType),
        }
    }

    fn check_window(&self, claims: &Claims) -> Result<(), TokenFault> {
        let time = |name| claims.get(name).and_then(Value::as_f64).ok_or(TokenFault::NoWindow);
        let (now, window) = (self.now.unix, self.endpoints.minter.window_of(claims));
        let is_open = match self.issuing().renewal {
            Renewal::Since(login) => now.floor() <= time(login)? + window.as_secs_f64(),
            Renewal::Until(end) => now < time(end)?,
            // The record of a logout is dropped after this time, whatever the lifetime of the login's refresh token.
            Renewal::TypedPair | Renewal::LongerPair if claims.contains_key("sid") => {
                time("iat").ok().is_none_or(|issued| now < issued + (window + GRACE).as_secs_f64())
            }
            // A refresh token's window is its own lifetime.
            Renewal::TypedPair | Renewal::LongerPair => true,
        };
        if is_open { Ok(()) } else { Err(TokenFault::WindowOver) }
    }

    async fn may_log_in(&self, user: &User, login: Subject) -> Result<bool, Refusal> {
        self.endpoints.issuer.may_log_in(user, login, &self.authenticator.revocations).await
    }

    /// The field for the token that keeps a login alive.
    fn renewing_field(&self) -> &str {
        let fields = &self.endpoints.fields;
        if self.issuing().renewal.is_pair() { &fields.refresh } else { &fields.token }
    }

    fn directory(&self) -> Result<&Directory, Refusal> {
        self.endpoints
            .issuer
            .directory()
            .map(Arc::as_ref)
            .ok_or(Refusal::Unavailable("the issuer has no `users`".into()))
    }

    fn issuing(&self) -> &'static Issuing {
        &self.endpoints.issuer.preset.issuing
    }
}

impl Success {
    fn about(token: &str, claims: Claims, cookies: Change) -> Self {
        Self { token: token.to_owned(), claims, refresh_token: None, user: None, cookies }
    }
}
