//! What each endpoint does.

use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Endpoints;
use super::cookies::Change;
use super::failure::EndpointError;
use super::form::{self, Form};
use super::mint::{ACTOR, Grant, Role};
use crate::auth::{self, Authenticator, Jwt, Principal, Verified};
use crate::clock::{self, Now};
use crate::identity::{Claims, id_text};
use crate::preset::{EndpointKind, Issuing, REFRESH_TYPE, Renewal, TYPE_CLAIM};
use crate::refusal::{Refusal, TokenFault};
use crate::revocation::Subject;
use crate::users::{By, Directory, User};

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
    pub async fn obtain(self) -> Result<Success, EndpointError> {
        let (fields, issuing) = (&self.endpoints.fields, self.issuing());
        let name = self.form.text(&fields.username);
        let password = if issuing.trims_password { Form::text } else { Form::untrimmed }(&self.form, &fields.password);
        let (name, password) = match issuing.password_first {
            true => EndpointError::both(password, name).map(|(password, name)| (name, password))?,
            false => EndpointError::both(name, password)?,
        };
        let user = self.directory()?.log_in(self.client, name, password).await?;
        let user = user.filter(|user| self.may_log_in(user)).ok_or(Refusal::WrongPassword)?;

        let can_refresh = issuing.always_pairs || self.endpoints.paths().any(|(kind, _)| kind == EndpointKind::Refresh);
        // The clock is read again, since the password may have waited in line.
        let grant = Grant::login(user, clock::unix_time());
        Ok(Success { cookies: Change::LogIn, ..self.issue(grant, can_refresh)? })
    }

    pub async fn refresh(self) -> Result<Success, EndpointError> {
        let token = self.form.text(self.renewing_field())?;
        let verified = self.inspect(token).await?;
        let claims = &verified.identity.claims;
        self.check_renewing_type(claims)?;
        verified.check_revoked(token.as_bytes(), &self.authenticator.revocations).await?;
        let user = verified.user().await?;
        self.check_window(claims)?;
        self.check_actors(claims).await?;

        let rotates = self.endpoints.minter.rotates;
        let success = self.issue(Grant::renewal(claims, user, self.now.unix), rotates)?;
        // Last, so that no failure leaves the client with neither token.
        if rotates && !self.authenticator.revocations.spend(&verified.subject).await? {
            return Err(Refusal::Revoked.into());
        }
        Ok(success)
    }

    pub async fn verify(self) -> Result<Success, EndpointError> {
        let token = self.form.text(&self.endpoints.fields.token)?;
        let verified = self.inspect(token).await?;
        let takes_any_type = self.issuing().verifies_any_type;
        if !takes_any_type {
            self.endpoints.issuer.check_access(&verified.identity.claims, self.now)?;
        }
        verified.check_revoked(token.as_bytes(), &self.authenticator.revocations).await?;
        self.check_user(&verified).await?;
        Ok(Success::about(token, verified, if takes_any_type { Change::None } else { Change::Keep }))
    }

    pub async fn logout(self) -> Result<Success, EndpointError> {
        let (field, revocations) = (self.renewing_field(), &self.authenticator.revocations);
        let own = self.caller.and_then(|caller| str::from_utf8(&caller.token).ok());
        let token = match own {
            Some(own) if !self.form.has(field) => own,
            _ => self.form.text(field)?,
        };
        let verified = self.inspect(token).await?;
        if self.caller.is_none() {
            self.check_renewing_type(&verified.identity.claims)?;
            verified.check_revoked(token.as_bytes(), revocations).await?;
        }
        self.check_user(&verified).await?;
        revocations.revoke(&verified.subject).await?;

        let is_own =
            own == Some(token) || self.caller.is_none_or(|caller| caller.identity.user == verified.identity.user);
        // A pair that the app made need not name its login, so the access token is revoked by itself.
        if let Some(own) = own.filter(|own| is_own && *own != token && self.issuing().renewal.is_pair())
            && let Ok(access) = self.inspect(own).await
        {
            revocations.revoke(&access.subject).await?;
        }
        Ok(Success::about(token, verified, if is_own { Change::LogOut } else { Change::None }))
    }

    pub async fn impersonate(self) -> Result<Success, EndpointError> {
        let directory = self.directory()?;
        let caller = self.caller.ok_or(Refusal::NotAuthenticated)?;
        // From the database, so that neither a token's claim nor a record from seconds ago makes a superuser.
        let actor = directory.read(By::Id, caller.identity.user.as_deref().ok_or(NOT_A_SUPERUSER)?).await?;
        let actor = actor.filter(|actor| self.may_impersonate(actor)).ok_or(NOT_A_SUPERUSER)?;

        let key = self.form.key(TARGET)?;
        let Some(user) = directory.read(By::Id, key).await? else {
            let is_digits = key.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit());
            return Err(match directory.has_integer_ids() && !is_digits {
                true => EndpointError::field(TARGET, form::not_a_key("str")),
                false => EndpointError::field(TARGET, format!("Invalid pk \"{key}\" - object does not exist.")),
            });
        };
        if !self.may_log_in(&user) {
            return Err(Refusal::UserInactive.into());
        }

        let mut act = json!({ "sub": actor.id });
        // A caller who is being impersonated stays in the chain.
        let callers_token = Jwt::parse(&caller.token, self.authenticator.limits).ok();
        if let Some(earlier) = callers_token.and_then(|mut jwt| jwt.claims.remove(ACTOR)) {
            act[ACTOR] = earlier;
        }
        let success = self.issue(Grant::impersonation(user.clone(), act, self.now.unix), false)?;
        let issuer = &*self.endpoints.issuer.name;
        tracing::warn!(issuer, actor = &*actor.id, user = &*user.id, client = %self.client, "impersonation");
        Ok(success)
    }

    /// Signs an access token, and a refresh token if it is wanted and the library has them.
    fn issue(&self, grant: Grant, with_refresh: bool) -> Result<Success, Refusal> {
        let Endpoints { issuer, minter, .. } = self.endpoints;
        let sign = |claims: &Claims| {
            issuer.sign(claims, grant.user.as_deref()).map_err(|cause| Refusal::Unavailable(cause.into()))
        };
        let claims = minter.claims(&grant, Role::Access);
        let with_refresh = with_refresh && self.issuing().renewal.is_pair();
        let refresh_token = with_refresh.then(|| sign(&minter.claims(&grant, Role::Refresh))).transpose()?;
        Ok(Success { token: sign(&claims)?, claims, refresh_token, user: grant.user, cookies: Change::Keep })
    }

    async fn inspect(&self, token: &str) -> Result<Verified, Refusal> {
        let verified =
            auth::inspect(&self.endpoints.issuer, token.as_bytes(), self.authenticator.limits, self.now).await;
        verified.map_err(|refusal| match refusal {
            // The libraries' words for this are about the Authorization header.
            Refusal::Token(TokenFault::HasSpaces) => TokenFault::Malformed("it has spaces").into(),
            refusal => refusal,
        })
    }

    /// Whether this is the kind of token that buys new ones.
    fn check_renewing_type(&self, claims: &Claims) -> Result<(), TokenFault> {
        let as_access = self.endpoints.issuer.check_access(claims, self.now);
        match self.issuing().renewal {
            Renewal::Since(_) | Renewal::Until(_) => as_access,
            _ if claims.get(TYPE_CLAIM).is_some_and(|stated| stated == REFRESH_TYPE) => Ok(()),
            Renewal::LongerPair if as_access == Err(TokenFault::LivesTooLong) => Ok(()),
            Renewal::LongerPair | Renewal::TypedPair => Err(TokenFault::WrongType),
        }
    }

    fn check_window(&self, claims: &Claims) -> Result<(), TokenFault> {
        let time = |name| claims.get(name).and_then(Value::as_f64).ok_or(TokenFault::NoWindow);
        let now = self.now.unix;
        let is_open = match self.issuing().renewal {
            Renewal::Since(login) => now.floor() <= time(login)? + self.endpoints.minter.refresh_window.as_secs_f64(),
            Renewal::Until(end) => now < time(end)?,
            // A refresh token's window is its own lifetime.
            Renewal::TypedPair | Renewal::LongerPair => true,
        };
        if is_open { Ok(()) } else { Err(TokenFault::WindowOver) }
    }

    /// An impersonation is not renewed for someone who could no longer begin one.
    async fn check_actors(&self, claims: &Claims) -> Result<(), Refusal> {
        let Some(directory) = &self.endpoints.issuer.directory else { return Ok(()) };
        for act in std::iter::successors(claims.get(ACTOR), |act| act.get(ACTOR)) {
            let id = act.get("sub").and_then(id_text).ok_or(NOT_A_SUPERUSER)?;
            directory.read(By::Id, id).await?.filter(|actor| self.may_impersonate(actor)).ok_or(NOT_A_SUPERUSER)?;
        }
        Ok(())
    }

    async fn check_user(&self, verified: &Verified) -> Result<(), Refusal> {
        if self.issuing().checks_user {
            verified.user().await?;
        }
        Ok(())
    }

    /// Neither the app nor the admin API has disabled the user.
    fn may_log_in(&self, user: &User) -> bool {
        let fresh_login = Subject::of_user(&self.endpoints.issuer.name, &user.id, Some(f64::INFINITY));
        user.is_active && self.authenticator.revocations.check(&fresh_login).is_ok()
    }

    fn may_impersonate(&self, user: &User) -> bool {
        user.is_superuser && self.may_log_in(user)
    }

    /// The field for the token that keeps a login alive.
    fn renewing_field(&self) -> &str {
        let fields = &self.endpoints.fields;
        if self.issuing().renewal.is_pair() { &fields.refresh } else { &fields.token }
    }

    fn directory(&self) -> Result<&Directory, Refusal> {
        self.endpoints.issuer.directory.as_deref().ok_or(Refusal::Unavailable("the issuer has no `users`".into()))
    }

    fn issuing(&self) -> &'static Issuing {
        &self.endpoints.issuer.preset.issuing
    }
}

impl Success {
    fn about(token: &str, verified: Verified, cookies: Change) -> Self {
        Self { token: token.to_owned(), claims: verified.identity.claims, refresh_token: None, user: None, cookies }
    }
}
