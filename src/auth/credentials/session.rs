//! The session of a person who has logged in with a browser.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::HeaderValue;

use super::kind::CredentialKind;
use crate::auth::issuer::Issuer;
use crate::auth::jwt::SignedToken;
use crate::auth::location::Location;
use crate::auth::oidc::{ProviderLogin, bring_up_to_date};
use crate::auth::principal::{BrowserExtras, Principal};
use crate::auth::session::{CHALLENGE, IssuerSessions, Session, SessionCookie, SessionKind, password_stamp};
use crate::auth::validity::Validity;
use crate::auth::verdict::{Presented, Purpose, Rejection, Verdict};
use crate::config::{self, Problems};
use crate::refusal::{Refusal, SessionFault, TokenFault};
use crate::users::{By, User};

pub struct BrowserSession;

impl CredentialKind for BrowserSession {
    fn name(&self) -> &'static str {
        "session"
    }

    fn is_taken_by(&self, issuer: &config::Issuer) -> bool {
        issuer.login.is_some()
    }

    fn locations(&self, name: &str, _: &config::Issuer) -> Vec<Location> {
        vec![Location::Session(SessionCookie::of(name))]
    }

    fn verify<'a>(&self, issuers: &'a [Arc<Issuer>], presented: Presented<'a>) -> BoxFuture<'a, Verdict> {
        Box::pin(async move {
            for (issuer, sessions) in issuers.iter().filter_map(|issuer| Some((issuer, issuer.sessions.as_ref()?))) {
                if let Ok((session, has_old_key)) = sessions.open(presented.token) {
                    return authenticate(issuer, sessions, session, has_old_key, presented).await.into();
                }
            }
            Verdict::NotMine(SessionFault::Unreadable.into())
        })
    }

    fn check(&self, issuer: &config::Issuer, problems: &mut Problems) {
        let place = issuer.login.as_ref().map(|login| login.place).unwrap_or_default();
        if issuer.has_form_login() && issuer.users.is_none() {
            problems.error(place, "`login: form` checks passwords against the issuer's `users`, and there are none");
        }
        if !issuer.takes_jwts() && *issuer.token != Default::default() {
            problems.error(
                issuer.token.place,
                "this issuer takes no tokens; give it an `audience` or a key, or remove `token`",
            );
        }
    }

    fn has_claims(&self) -> bool {
        true
    }

    fn challenge(&self, _: &str, _: &Refusal) -> String {
        CHALLENGE.to_owned()
    }
}

async fn authenticate(
    issuer: &Arc<Issuer>,
    sessions: &IssuerSessions,
    mut session: Session,
    has_old_key: bool,
    presented: Presented<'_>,
) -> Result<Principal, Rejection> {
    let user = stated_user(issuer, &session);
    let reject = |refusal: Refusal| Rejection::of(user.as_deref().map(|user| issuer.label(user)), refusal);
    let validity = Validity { until: sessions.end_of(&session), ..Validity::ALWAYS };
    let subject = session.subject(&issuer.name, user.as_deref());
    let mut extras = BrowserExtras {
        display_name: session.grant().and_then(|grant| grant.display_name.clone()),
        ..Default::default()
    };
    if presented.purpose == Purpose::Revocation {
        let identity = issuer.identify(user.clone(), Default::default(), None);
        return Ok(Principal {
            browser: Some(extras.into()),
            ..Principal::new(identity, validity, subject, presented.token)
        });
    }
    // First, so that a session that is over is not renewed.
    validity.check(presented.now).map_err(|_| reject(SessionFault::Expired.into()))?;
    presented.revocations.check(&subject).map_err(reject)?;

    let (mut successor, mut fresh_until) = (None, f64::INFINITY);
    if let Some(login) = ProviderLogin::of(issuer, presented.needs, presented.revocations) {
        let current = bring_up_to_date(login, sessions, session).await.map_err(reject)?;
        (session, successor, fresh_until) = (current.session, current.successor, current.fresh_until);
    }
    let successor = successor.or_else(|| has_old_key.then(|| sessions.seal(&session).ok()).flatten().map(Arc::from));
    extras.set_cookies = successor.map(|value| sessions.store(&session, &value, presented.token)).unwrap_or_default();

    let principal = match &session.kind {
        SessionKind::Form { user, password } => {
            let judge = |user: &User| match user.is_active {
                true if password_stamp(user) == *password => Ok(()),
                true => Err(Refusal::PasswordChanged),
                false => Err(Refusal::UserInactive),
            };
            let directory = issuer.directory().ok_or(SessionFault::Unreadable)?;
            let row = directory.find_and_check(By::Id, user, presented.token, judge).await;
            if matches!(row, Err(Refusal::UserInactive)) {
                // It must not come back with the user. The request is refused whether or not this is stored.
                let _ = presented.revocations.revoke(&subject).await;
            }
            let row = row.and_then(|row| row.ok_or(Refusal::UserUnknown)).map_err(reject)?;
            extras.display_name = row.user().names().next().map(str::to_owned);
            issuer.principal_of(row, subject, presented).await.map_err(reject)?
        }
        SessionKind::Provider(grant) => {
            issuer.rules.check_user_claims(&grant.claims).map_err(|fault| reject(fault.into()))?;
            let is_forwarded = issuer.config.provider_login().is_some_and(|login| login.forward_access_token);
            let access_token = grant.access_token.as_ref().filter(|_| is_forwarded);
            extras.authorization = access_token.and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
            let signed = SignedToken::of_session(issuer, &session, grant.claims.clone(), presented.token);
            let (principal, standing) = signed.into_principal(presented.revocations).await;
            // Whatever `require_user` says: a session is somebody's.
            let standing = standing.and(principal.identity.user.as_ref().map(drop).ok_or(TokenFault::NoUser.into()));
            standing.map_err(|refusal| Rejection::of(principal.identity.label(), refusal))?;
            principal
        }
    };
    Ok(Principal { validity, fresh_until, browser: Some(extras.into()), ..principal })
}

/// The session's user, as far as that can be told without a query.
fn stated_user(issuer: &Issuer, session: &Session) -> Option<Box<str>> {
    match &session.kind {
        SessionKind::Form { user, .. } => Some(user.clone()),
        SessionKind::Provider(grant) => issuer.user_without_query(&grant.claims),
    }
}
