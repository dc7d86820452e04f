//! Turns a provider's answers into what a session keeps.

use std::net::Ipv4Addr;
use std::sync::Arc;

use serde_json::Value;

use super::tokens::{MAX_AGE, check_id_token, check_logout_token};
use crate::auth::issuer::Issuer;
use crate::auth::jwt::{Jwt, SignedToken};
use crate::auth::keys::Provider;
use crate::auth::provider_client::{LARGEST_REPLY, ProviderClient, TokenError, Tokens};
use crate::auth::session::Grant;
use crate::auth::verdict::{Presented, Purpose, TokenLimits};
use crate::clock::{self, Now};
use crate::identity::{CLAIM_NAMES, ClaimPath, Claims, id_text, is_email_unverified};
use crate::policy::{ClaimUses, Needs};
use crate::refusal::Refusal;
use crate::revocation::{Lifetimes, Record, Revocations, Subject, Target};

/// Claims that describe the login. They come from its first ID token, and neither a refresh nor userinfo changes them.
const LOGIN_CLAIMS: [&str; 4] = ["iss", "sub", "sid", "auth_time"];
const DISPLAY_CLAIMS: [&str; 3] = ["email", "preferred_username", "name"];

/// When the provider does not say how long its tokens last.
const DEFAULT_LIFETIME: f64 = 300.0;
/// A session is renewed a tenth early, and at most this many seconds, so that a forwarded token is still good.
const MAX_MARGIN: f64 = 30.0;

/// An issuer that signs people in at its OpenID provider.
#[derive(Clone, Copy)]
pub struct ProviderLogin<'a> {
    pub issuer: &'a Arc<Issuer>,
    pub client: &'a ProviderClient,
    pub(in crate::auth) needs: &'a Arc<Needs>,
    pub(in crate::auth) revocations: &'a Arc<Revocations>,
}

impl<'a> ProviderLogin<'a> {
    pub(in crate::auth) fn of(
        issuer: &'a Arc<Issuer>,
        needs: &'a Arc<Needs>,
        revocations: &'a Arc<Revocations>,
    ) -> Option<Self> {
        Some(Self { issuer, client: issuer.provider_client.as_ref()?, needs, revocations })
    }

    pub async fn provider(&self) -> Result<Provider, Refusal> {
        let silent =
            || Refusal::ProviderFailed(format!("the provider of issuer `{}` cannot be reached", self.issuer.name));
        self.issuer.keys.provider().await.ok_or_else(silent)
    }

    /// Redeems an authorization code. `Ok(Err(cause))` means that the provider does not know the code.
    /// The ID token comes with the grant.
    pub async fn redeem(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: &str,
        nonce: &str,
    ) -> Result<Result<(Grant, String), String>, Refusal> {
        let provider = self.provider().await?;
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        let tokens = match self.client.request_tokens(&provider, &form).await {
            Ok(tokens) => tokens,
            Err(TokenError::InvalidGrant(cause)) => return Ok(Err(cause)),
            Err(TokenError::Other(cause)) => return Err(Refusal::ProviderFailed(cause)),
        };
        let id_token =
            tokens.id_token.clone().ok_or(Refusal::LoginFailed("The provider sent no ID token.".to_owned()))?;
        let claims = self.read_id_token(&id_token, &tokens).await?;
        if claims.get("nonce").is_none_or(|stated| stated != nonce) {
            return Err(refused("ID token", "its `nonce` is not this login's"));
        }
        let max_age = self.client.settings.parameters.get("max_age").and_then(|age| age.parse::<f64>().ok());
        let age = claims.get("auth_time").and_then(Value::as_f64).map(|time| clock::unix_time() - time);
        if max_age.is_some_and(|most| age.is_none_or(|age| age > most + MAX_AGE)) {
            return Err(refused("ID token", "its `auth_time` is missing, or older than `max_age`"));
        }
        let mut grant = Grant { had_profile: has_profile(&claims), ..Grant::default() };
        grant
            .claims
            .extend(LOGIN_CLAIMS.into_iter().filter_map(|name| Some((name.to_owned(), claims.get(name)?.clone()))));
        self.update(&mut grant, &provider, tokens, Some(claims)).await?;
        Ok(Ok((grant, id_token)))
    }

    /// Takes in new tokens, and the claims of their ID token if there is one.
    pub(super) async fn update(
        &self,
        grant: &mut Grant,
        provider: &Provider,
        tokens: Tokens,
        mut claims: Option<Claims>,
    ) -> Result<(), Refusal> {
        let now = clock::unix_time();
        let of_id_token = claims.as_ref().and_then(|claims| claims.get("exp")?.as_f64()).map(|expires| expires - now);
        claims = claims.filter(|claims| !is_bare(claims, grant));
        let has_id_token = claims.is_some();
        if self.client.settings.userinfo {
            let access_token = tokens.access_token.as_deref().unwrap_or_default();
            let more = self.client.userinfo(provider, access_token).await.map_err(Refusal::ProviderFailed)?;
            if more.get("sub").and_then(id_text) != grant.claims.get("sub").and_then(id_text) {
                return Err(refused("userinfo", "it is about another user"));
            }
            // Without a new ID token, the old one's claims stay.
            let old = grant.claims.clone().into_iter().filter(|(name, _)| !grant.from_userinfo.contains(name));
            let claims = claims.get_or_insert(old.collect());
            // That mark was for the other address.
            if more.get("email").is_some_and(|email| claims.get("email") != Some(email)) && !is_email_unverified(claims)
            {
                claims.shift_remove("email_verified");
            }
            grant.from_userinfo = more.keys().cloned().collect();
            claims.extend(more);
        }
        grant.renews_without_claims = !has_id_token;
        if let Some(mut claims) = claims {
            for name in LOGIN_CLAIMS {
                claims.shift_remove(name);
                claims.extend(grant.claims.get(name).map(|value| (name.to_owned(), value.clone())));
            }
            let scope = tokens.scope.map(Value::from).or_else(|| grant.claims.get("scope").cloned());
            claims.insert("scope".to_owned(), scope.unwrap_or_else(|| self.client.scopes.as_str().into()));
            self.keep(grant, &claims, has_id_token)?;
        }
        let lifetime = tokens.expires_in.or(of_id_token).filter(|seconds| *seconds > 0.0).unwrap_or(DEFAULT_LIFETIME);
        grant.renewal_due = ((now + lifetime - (lifetime / 10.0).min(MAX_MARGIN)) * 1e3) as u64;
        grant.refresh_token = tokens.refresh_token.or(grant.refresh_token.take());
        grant.access_token = tokens.access_token.filter(|_| self.client.settings.forward_access_token);
        Ok(())
    }

    /// `is_complete` is false when `claims` lack whatever the session had dropped of the ID token.
    fn keep(&self, grant: &mut Grant, claims: &Claims, is_complete: bool) -> Result<(), Refusal> {
        if self.issuer.user_claims.minted().0.top() == "email" && is_email_unverified(claims) {
            return Err(Refusal::LoginFailed("The provider has not verified this account's email address.".to_owned()));
        }
        let uses = self.claim_uses();
        grant.claims = uses.select(claims);
        grant.from_userinfo.retain(|name| grant.claims.contains_key(name));
        if is_complete || uses.is_served_by(&grant.uses) {
            grant.uses = uses.digests();
        } else {
            grant.uses.clear();
        }
        let name = DISPLAY_CLAIMS.into_iter().find_map(|name| claims.get(name)?.as_str());
        grant.display_name = name.map(|name| name.chars().take(100).collect()).or(grant.display_name.take());
        Ok(())
    }

    /// Whether the grant has all that the configuration in force uses.
    pub(super) fn is_complete(&self, grant: &Grant) -> bool {
        self.claim_uses().is_served_by(&grant.uses)
            && (grant.access_token.is_some() || !self.client.settings.forward_access_token)
    }

    /// What the rules read, and what the issuer itself does.
    fn claim_uses(&self) -> ClaimUses {
        let Issuer { user_claims, scope_claims, rules, .. } = &**self.issuer;
        let mut uses = self.needs.claim_uses.clone();
        let always = LOGIN_CLAIMS.into_iter().chain([CLAIM_NAMES]).map(ClaimPath::new);
        always.chain(user_claims.paths().chain(scope_claims).cloned()).for_each(|path| uses.add_whole(&path));
        rules.demands_of_a_user().for_each(|(path, wanted)| uses.add_members(path, wanted));
        uses
    }

    pub(super) async fn read_id_token(&self, token: &str, tokens: &Tokens) -> Result<Claims, Refusal> {
        let (header, claims) = self.verify("ID token", token).await?;
        let (client_id, access_token) = (&self.client.settings.client_id, tokens.access_token.as_deref());
        check_id_token(&header, &claims, client_id, access_token, clock::unix_time())
            .map_err(|cause| refused("ID token", cause))?;
        Ok(claims)
    }

    /// Ends the sessions that a back-channel logout token names. They last at most `lifetime` seconds from now.
    pub async fn log_out(&self, token: &str, lifetime: f64) -> Result<(), Refusal> {
        let (claims, now) = (self.verify("logout token", token).await?.1, clock::unix_time());
        check_logout_token(&claims, &self.client.settings.client_id, now)
            .map_err(|cause| refused("logout token", cause))?;
        // A replayed token must not end the sessions that began since.
        let end = Claims::from_iter([("exp".to_owned(), (now + 2.0 * MAX_AGE).into())]);
        let signed = token.rsplit_once('.').map_or(token, |(signed, _)| signed);
        let name = format!("logout {} {signed}", self.issuer.name);
        let itself = Subject::of_jwt(&self.issuer.name, None, &end, name.as_bytes(), Lifetimes::default());
        if matches!(self.revocations.check(&itself), Err(Refusal::Revoked)) {
            return Ok(());
        }
        let text = |name: &str| claims.get(name).and_then(id_text);
        for target in Target::of_provider_logout(&self.issuer.name, text("sub"), text("sid")) {
            self.revocations.revoke_target(target, Record::expiry(Some(now + lifetime))).await?;
        }
        self.revocations.revoke(&itself).await.map(drop)
    }

    /// The header and claims of a token that the provider signed, and that has not expired.
    async fn verify(&self, name: &str, token: &str) -> Result<(Claims, Claims), Refusal> {
        let presented = Presented {
            token: token.as_bytes(),
            purpose: Purpose::Login,
            client: Ipv4Addr::UNSPECIFIED.into(),
            now: Now::read(),
            previous: None,
            // It need not fit in a header, and may list many groups.
            limits: TokenLimits { size: LARGEST_REPLY.bytes(), depth: 32 },
            needs: self.needs,
            revocations: self.revocations,
        };
        match SignedToken::verify(std::slice::from_ref(self.issuer), presented)
            .await
            .map_err(|rejection| rejection.refusal)
        {
            Ok(signed) => Ok((Jwt::parse(presented.token, presented.limits)?.header, signed.claims)),
            Err(refusal @ Refusal::Unavailable(_)) => Err(refusal),
            Err(refusal) => Err(refused(name, &refusal.to_string())),
        }
    }
}

fn has_profile(claims: &Claims) -> bool {
    DISPLAY_CLAIMS.into_iter().any(|name| claims.contains_key(name))
}

/// The ID token of a refresh may leave out all that describes the user (OpenID Connect Core 1.0, section 12.2).
fn is_bare(id_token: &Claims, grant: &Grant) -> bool {
    let mut held = grant.claims.keys().filter(|name| !LOGIN_CLAIMS.contains(&name.as_str()));
    grant.had_profile && !has_profile(id_token) && !held.any(|name| id_token.contains_key(name))
}

fn refused(what: &str, cause: &str) -> Refusal {
    Refusal::LoginFailed(format!("The provider's {what} was refused: {cause}."))
}
