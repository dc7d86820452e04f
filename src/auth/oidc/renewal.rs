//! Renews a session at its provider, and decides what holds while that fails.

use std::sync::Arc;

use super::grant::ProviderLogin;
use crate::auth::issuer::Issuer;
use crate::auth::provider_client::TokenError;
use crate::auth::session::{Claim, Grant, IssuerSessions, RenewalFailure, Session, SessionKind, Successors};
use crate::identity::id_text;
use crate::observe::metrics;
use crate::policy::Needs;
use crate::refusal::{Refusal, SessionFault};
use crate::revocation::Revocations;
use crate::{clock, random};

/// For how many seconds a session that could not be renewed is cached.
const RECHECK: f64 = 1.0;

/// A session that may be used now.
pub struct Current {
    pub session: Session,
    /// The cookie's new value, if the browser's is out of date.
    pub successor: Option<Arc<str>>,
    /// When it must be looked at again, in seconds since 1970.
    pub fresh_until: f64,
}

/// A renewal that owns what it needs, since it outlives the request.
struct Renewal {
    issuer: Arc<Issuer>,
    needs: Arc<Needs>,
    revocations: Arc<Revocations>,
    successors: Arc<Successors>,
}

/// Gives the newest form of `session`, renewing it if that is due or if it lacks claims.
pub async fn bring_up_to_date(
    login: ProviderLogin<'_>,
    sessions: &IssuerSessions,
    session: Session,
) -> Result<Current, Refusal> {
    let mut current = Current { session, successor: None, fresh_until: f64::INFINITY };
    current.catch_up(sessions);
    let mut outage = None;
    if let Some(grant) = current.session.grant().filter(|grant| needs_renewal(login, grant)) {
        let can_do_without = login.is_complete(grant) && is_in_grace(grant, sessions);
        match renew(login, sessions, &current.session, can_do_without).await {
            Ok(()) => {}
            Err(RenewalFailure::Ended) => return Err(SessionFault::EndedByProvider.into()),
            Err(RenewalFailure::Outage(cause)) => outage = Some(cause),
        }
        current.catch_up(sessions);
    }
    let grant = current.session.grant().ok_or(SessionFault::Unreadable)?;
    match (outage, login.is_complete(grant)) {
        (None, true) => current.fresh_until = grant.renewal_due(),
        (None, false) => return Err(SessionFault::LacksClaims.into()),
        (Some(_), true) if is_in_grace(grant, sessions) => current.fresh_until = clock::unix_time() + RECHECK,
        (Some(cause), _) => return Err(Refusal::Unavailable(format!("the session cannot be renewed: {cause}").into())),
    }
    Ok(current)
}

impl Current {
    /// Moves on to the newest cookie that this node knows.
    fn catch_up(&mut self, sessions: &IssuerSessions) {
        let (id, generation) = (&self.session.id, generation(&self.session));
        let newer = sessions.shared.successors.as_ref().and_then(|successors| successors.newer(id, generation));
        if let Some((value, (session, _))) =
            newer.and_then(|value| Some((value.clone(), sessions.open(value.as_bytes()).ok()?)))
        {
            (self.session, self.successor) = (session, Some(value));
        }
    }
}

fn needs_renewal(login: ProviderLogin, grant: &Grant) -> bool {
    let could_be_completed =
        || grant.refresh_token.is_some() && !grant.renews_without_claims && !login.is_complete(grant);
    clock::unix_time() >= grant.renewal_due() || could_be_completed()
}

fn is_in_grace(grant: &Grant, sessions: &IssuerSessions) -> bool {
    clock::unix_time() < grant.renewal_due() + sessions.shared.grace.as_secs_f64()
}

fn generation(session: &Session) -> u64 {
    session.grant().map_or(0, |grant| grant.generation)
}

async fn renew(
    login: ProviderLogin<'_>,
    sessions: &IssuerSessions,
    session: &Session,
    can_do_without: bool,
) -> Result<(), RenewalFailure> {
    let offline = || RenewalFailure::Outage("only a running gateway renews sessions".to_owned());
    let successors = sessions.shared.successors.as_ref().ok_or_else(offline)?;
    let renewal = Renewal {
        issuer: login.issuer.clone(),
        needs: login.needs.clone(),
        revocations: login.revocations.clone(),
        successors: successors.clone(),
    };
    successors.run(&session.id, can_do_without, renewal.run(session.clone())).await
}

impl Renewal {
    async fn run(self, mut session: Session) -> Result<(), RenewalFailure> {
        let login = ProviderLogin::of(&self.issuer, &self.needs, &self.revocations);
        let (login, sessions) = login.zip(self.issuer.sessions.as_ref()).ok_or(RenewalFailure::Ended)?;
        let (id, owner) = (session.id.clone(), random::hex::<8>());
        while let Claim::Newer(value) = self.successors.claim(&id, generation(&session), &owner).await? {
            let unreadable =
                |_| RenewalFailure::Outage("another node sealed it with a secret that this one lacks".to_owned());
            session = sessions.open(value.as_bytes()).map_err(unreadable)?.0;
            self.successors.remember(&id, generation(&session), value);
            if !session.grant().is_some_and(|grant| needs_renewal(login, grant)) {
                return Ok(());
            }
        }

        let before = generation(&session);
        let mut outcome = match &mut session.kind {
            SessionKind::Provider(grant) => refresh(login, grant).await,
            SessionKind::Form { .. } => Ok(()),
        };
        let mut successor = None;
        match sessions.seal(&session) {
            Ok(value) => successor = (generation(&session) > before).then(|| (generation(&session), value.into())),
            // It has grown too large. The next login says so.
            Err(_) => outcome = Err(RenewalFailure::Ended),
        }
        if matches!(outcome, Err(RenewalFailure::Ended)) {
            // This ends its streams, and the copies that other nodes have cached.
            let _ = self.revocations.revoke(&session.subject(&self.issuer.name, None)).await;
        }
        self.successors.finish(&id, &owner, successor, &outcome).await;
        self.report(&outcome);
        outcome
    }

    fn report(&self, outcome: &Result<(), RenewalFailure>) {
        let issuer = &*self.issuer.name;
        let result = match outcome {
            Ok(()) => "renewed",
            Err(RenewalFailure::Ended) => "ended",
            Err(RenewalFailure::Outage(cause)) => {
                tracing::warn!(issuer, "a session cannot be renewed: {cause}");
                "failed"
            }
        };
        metrics::counter(
            "session_renewals",
            "Refreshes of sessions at a provider",
            &[("issuer", issuer), ("result", result)],
        )
        .inc();
    }
}

/// Once the provider has answered, `grant` has the new refresh token, whatever fails after that.
async fn refresh(login: ProviderLogin<'_>, grant: &mut Grant) -> Result<(), RenewalFailure> {
    let outage = |refusal: Refusal| RenewalFailure::Outage(refusal.to_string());
    let provider = login.provider().await.map_err(outage)?;
    let form = [("grant_type", "refresh_token"), ("refresh_token", grant.refresh_token.as_deref().unwrap_or_default())];
    let tokens = login.client.request_tokens(&provider, &form).await.map_err(|error| match error {
        TokenError::InvalidGrant(_) => RenewalFailure::Ended,
        TokenError::Other(cause) => RenewalFailure::Outage(cause),
    })?;
    grant.generation += 1;
    grant.refresh_token = tokens.refresh_token.clone().or(grant.refresh_token.take());
    let claims = match &tokens.id_token {
        Some(id_token) => Some(login.read_id_token(id_token, &tokens).await.map_err(outage)?),
        None => None,
    };
    // OpenID Connect Core 1.0, section 12.2.
    let is_same = |name| {
        claims.as_ref().is_none_or(|new| new.get(name).and_then(id_text) == grant.claims.get(name).and_then(id_text))
    };
    if !(is_same("iss") && is_same("sub")) {
        return Err(RenewalFailure::Ended);
    }
    login.update(grant, &provider, tokens, claims).await.map_err(|refusal| match refusal {
        Refusal::LoginFailed(_) => RenewalFailure::Ended,
        refusal => outage(refusal),
    })
}
