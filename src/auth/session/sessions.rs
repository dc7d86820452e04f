//! The `sessions` section, compiled: seals and opens each issuer's sessions.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::contents::Session;
use super::cookie::{self, SessionCookie};
use super::seal::Seal;
use super::secret;
use super::successors::Successors;
use crate::config::{self, Config, Problems};
use crate::redis::Redis;
use crate::refusal::SessionFault;
use crate::{clock, random};

const SHORTEST_SECRET: usize = 32;

/// What only a running gateway has. It outlives a reload.
#[derive(Clone)]
pub struct SessionServices {
    data_dir: PathBuf,
    successors: Arc<Successors>,
}

pub struct Sessions {
    pub seal: Seal,
    pub lifetime: Duration,
    pub remember: Duration,
    pub grace: Duration,
    /// None in a command, which must not spend a refresh token that the browser still holds.
    pub successors: Option<Arc<Successors>>,
}

pub struct IssuerSessions {
    pub shared: Arc<Sessions>,
    pub cookie: SessionCookie,
    /// Ties a session to its issuer, and to the settings that give its user id a meaning.
    purpose: String,
}

impl SessionServices {
    /// Call it in the control runtime.
    pub fn new(data_dir: PathBuf, redis: Option<Arc<Redis>>) -> Self {
        Self { data_dir, successors: Arc::new(Successors::new(redis)) }
    }
}

impl Sessions {
    /// None when no issuer has `login`.
    pub fn compile(
        config: &Config,
        directory: &Path,
        services: Option<&SessionServices>,
        problems: &mut Problems,
    ) -> Option<Arc<Self>> {
        let Some(login) = config.issuers.values().find_map(|issuer| issuer.login.as_ref()) else {
            config
                .sessions
                .iter()
                .for_each(|it| problems.warn(it.place, "no issuer has `login`, so there are no sessions"));
            return None;
        };
        let written = config.sessions.as_deref().cloned().unwrap_or_default();
        for short in written.secret.iter().filter(|secret| secret.expose().len() < SHORTEST_SECRET) {
            let message = format!("whoever guesses this can be any user; give at least {SHORTEST_SECRET} random bytes");
            problems.warn(short.place, message);
        }
        for span in [&written.lifetime, &written.remember].into_iter().filter(|span| span.0 < Duration::from_secs(1)) {
            problems.error(span.place, "a session lasts at least 1s");
        }
        let own_secret = written.secret.is_empty().then(|| match services {
            _ if config.redis.is_some() => Err("with `redis`, give every node the same `sessions.secret`".to_owned()),
            Some(services) => secret::read_or_create(&services.data_dir),
            // A command writes nothing, and need not be allowed to read the gateway's own files.
            None => {
                Ok(secret::read(&config.data_directory(directory)).ok().flatten().unwrap_or_else(random::hex::<32>))
            }
        });
        let own_secret = own_secret.and_then(|secret| problems.take(login.place, secret));
        Some(Arc::new(Self {
            seal: Seal::new(
                written.secret.iter().map(|secret| secret.expose()).chain(own_secret.as_deref().map(str::as_bytes)),
            ),
            lifetime: written.lifetime.0,
            remember: written.remember.0,
            grace: written.grace.0,
            successors: services.map(|services| services.successors.clone()),
        }))
    }

    pub fn lifetime_of(&self, is_remembered: bool) -> Duration {
        if is_remembered { self.remember } else { self.lifetime }
    }
}

impl IssuerSessions {
    pub fn new(name: &str, issuer: &config::Issuer, shared: Arc<Sessions>) -> Self {
        let provider = issuer.provider_login().map(|login| (issuer.discovery.as_deref(), &login.client_id));
        let table = issuer.users.as_ref().filter(|_| provider.is_none()).map(|users| (&users.table, &users.columns.id));
        Self {
            shared,
            cookie: SessionCookie::of(name),
            purpose: serde_json::json!(["session", name, provider, table]).to_string(),
        }
    }

    /// The cookie's whole value.
    pub fn seal(&self, session: &Session) -> Result<String, SessionFault> {
        let contents = serde_json::to_vec(session).map_err(|_| SessionFault::Unreadable)?;
        cookie::wrap(&self.shared.seal.seal(&self.purpose(session.is_https), contents), session.is_https)
    }

    /// Also tells whether an old secret sealed it.
    pub fn open(&self, value: &[u8]) -> Result<(Session, bool), SessionFault> {
        let (sealed, is_https) = cookie::unwrap(value).ok_or(SessionFault::Unreadable)?;
        let opened = self.shared.seal.open(&self.purpose(is_https), sealed).ok_or(SessionFault::Unreadable)?;
        let mut session: Session = serde_json::from_slice(&opened.contents).map_err(|_| SessionFault::Unreadable)?;
        session.is_https = is_https;
        Ok((session, opened.has_old_key))
    }

    /// In seconds since 1970. A shorter lifetime in the file applies to the sessions that exist.
    pub fn end_of(&self, session: &Session) -> f64 {
        (session.began() + self.shared.lifetime_of(session.is_remembered).as_secs_f64()).min(session.ends as f64)
    }

    /// The `Set-Cookie` fields for `value`, which is `session` sealed.
    pub fn store(&self, session: &Session, value: &str, replaced: &[u8]) -> Vec<HeaderValue> {
        let left = Duration::try_from_secs_f64((self.end_of(session) - clock::unix_time()).ceil()).unwrap_or_default();
        self.cookie.set(value, replaced, session.is_remembered.then_some(left))
    }

    fn purpose(&self, is_https: bool) -> String {
        format!("{} {is_https}", self.purpose)
    }
}
