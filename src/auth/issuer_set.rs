//! A route's issuers: where their credentials are found in a request, and how the lack of one is worded.

use std::borrow::Cow;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::issuer::Issuer;
use super::location::Location;
use super::principal::Principal;
use super::source::CredentialSource;
use super::verdict::{Presented, Rejection};
use crate::net::names::same_name;
use crate::preset::{Preset, Reply};
use crate::refusal::Refusal;

/// A longer first word of a header may be a secret, and is not logged as its scheme.
const LONGEST_SCHEME: usize = 16;

pub struct IssuerSet {
    pub issuers: Vec<Arc<Issuer>>,
    /// In the order in which they are searched.
    pub sources: Vec<CredentialSource>,
    /// The tokens' headers whose names have punctuation, and so other spellings.
    punctuated_headers: Vec<HeaderName>,
}

/// Routes with the same issuers share one set, and so their cached tokens.
#[derive(Default)]
pub struct IssuerSets(Vec<Arc<IssuerSet>>);

impl IssuerSets {
    pub fn get(&mut self, issuers: Vec<Arc<Issuer>>) -> Arc<IssuerSet> {
        let same = |known: &&Arc<IssuerSet>| known.issuers.iter().map(Arc::as_ptr).eq(issuers.iter().map(Arc::as_ptr));
        self.0.iter().find(same).cloned().unwrap_or_else(|| {
            let issuer_set = Arc::new(IssuerSet::new(issuers));
            self.0.push(issuer_set.clone());
            issuer_set
        })
    }
}

/// A token, and the source that it came through.
pub(super) type Found<'set, 'request> = (&'set CredentialSource, Cow<'request, [u8]>);

impl IssuerSet {
    fn new(issuers: Vec<Arc<Issuer>>) -> Self {
        let sources = CredentialSource::all_of(&issuers);
        let headers = sources.iter().filter_map(|source| match &source.location {
            Location::Header { name, .. } => Some(name.clone()),
            Location::Subprotocol(_) => Some(http::header::SEC_WEBSOCKET_PROTOCOL),
            Location::Cookie(_) | Location::Query(_) | Location::Session(_) => None,
        });
        let has_punctuation = |name: &HeaderName| !name.as_str().bytes().all(|byte| byte.is_ascii_alphanumeric());
        Self { punctuated_headers: headers.filter(has_punctuation).collect(), issuers, sources }
    }

    pub(super) fn find<'a>(&self, request: &'a Parts) -> Result<Option<Found<'_, 'a>>, Refusal> {
        for source in &self.sources {
            if let Some(token) = source.location.find(request, source.preset)? {
                return Ok(Some((source, token)));
            }
        }
        Ok(None)
    }

    /// Whether the first credential in the request is a session's cookie.
    pub fn finds_a_session(&self, request: &Parts) -> bool {
        matches!(self.find(request), Ok(Some((CredentialSource { location: Location::Session(_), .. }, _))))
    }

    pub fn takes_passwords(&self) -> bool {
        self.sources.iter().any(|source| source.takes_passwords)
    }

    pub(super) fn session_source(&self) -> Result<&CredentialSource, Refusal> {
        self.sources
            .iter()
            .find(|source| matches!(source.location, Location::Session(_)))
            .ok_or(Refusal::NotAuthenticated)
    }

    /// Verifies the value of the first issuer's session cookie, past the cache.
    pub async fn verify_session(&self, presented: Presented<'_>) -> Result<Principal, Rejection> {
        self.session_source()?.verify(presented).await
    }

    /// Whether the client sent a credential on purpose, and so is a program that cannot use a login page.
    pub fn has_explicit_credential(&self, request: &Parts) -> bool {
        let bearer = Location::Header { name: http::header::AUTHORIZATION, scheme: "Bearer".to_owned() };
        !matches!(bearer.find(request, Preset::of(None)), Ok(None))
            || self.find(request).map_or(true, |found| found.is_some_and(|(source, _)| !source.location.is_cookie()))
    }

    /// The cookies that may stand in for the refused first one of `source`, in the order of the search.
    pub(super) fn later_cookies<'a>(&self, source: &CredentialSource, request: &'a Parts) -> Vec<Found<'_, 'a>> {
        let mut sources: Vec<_> = self.sources.iter().skip_while(|other| other.id != source.id).collect();
        // Someone who believes that they act as another user must not act as themselves.
        if source.is_impersonation_cookie() {
            sources.truncate(1);
        }
        sources.retain(|other| matches!(other.location.find(request, other.preset), Ok(Some(_))));
        sources
            .into_iter()
            .flat_map(|source| source.location.cookie_tokens(request).into_iter().map(move |token| (source, token)))
            .skip(1)
            .collect()
    }

    /// Removes every token but `kept`, so that the app cannot prefer one that was not checked.
    /// Tells whether there was any.
    pub fn remove_tokens(&self, request: &mut Parts, kept: Option<&[u8]>) -> bool {
        let had_other_spelling = self.remove_other_spellings(&mut request.headers);
        // A repeated header was refused, so a lone header holds nothing else.
        if kept.is_some() && matches!(&*self.sources, [CredentialSource { location: Location::Header { .. }, .. }]) {
            return had_other_spelling;
        }
        self.sources.iter().filter(|source| source.location.remove(request, kept)).count() > 0 || had_other_spelling
    }

    /// Removes headers that the gateway does not read as a token's, but an app may: `X_Token` for `X-Token`.
    /// Tells whether there was any.
    pub fn remove_other_spellings(&self, headers: &mut HeaderMap) -> bool {
        let own = &self.punctuated_headers;
        if own.is_empty() {
            return false;
        }
        let is_other =
            |name: &&HeaderName| !own.contains(name) && own.iter().any(|it| same_name(it.as_str(), name.as_str()));
        let others: Vec<_> = headers.keys().filter(is_other).cloned().collect();
        others.iter().filter_map(|name| headers.remove(name)).count() > 0
    }

    /// The subprotocol to answer with if the app picks none. A browser fails a handshake that picks none of its offer.
    pub fn fallback_subprotocol(&self, request: &Parts) -> Option<HeaderValue> {
        self.sources.iter().find_map(|source| source.location.offered_marker(request))
    }

    /// The refusal for a request in which no credential was found.
    pub fn explain_absence(&self, request: &Parts) -> Refusal {
        let sent = self.sources.iter().find_map(|source| match &source.location {
            Location::Header { name, .. } => Some((name, request.headers.get(name).filter(|value| !value.is_empty())?)),
            _ => None,
        });
        let Some((name, value)) = sent else { return Refusal::NotAuthenticated };
        let scheme = value.to_str().ok().and_then(|value| Some(value.split_once(' ')?.0));
        let scheme =
            scheme.filter(|word| word.len() <= LONGEST_SCHEME && word.bytes().all(|byte| byte.is_ascii_alphabetic()));
        let here = self.sources.iter().map(|source| &source.location);
        let here = here.filter(|location| matches!(location, Location::Header { name: own, .. } if own == name));
        let taken: Vec<_> = here.filter_map(Location::scheme).collect();
        let fault = match scheme {
            Some(scheme) if taken.contains(&scheme) => "is not a scheme, one space and a token".to_owned(),
            Some(scheme) => format!("has the scheme {scheme}"),
            None => "has no scheme".to_owned(),
        };
        Refusal::WrongScheme(format!("the {name} header {fault}; the route takes {}", taken.join(" or ")).into())
    }

    /// A refusal's status and body as the clients of the first issuer expect them, and its `WWW-Authenticate` fields.
    pub fn word(&self, refusal: &Refusal, asker: Asker) -> (Reply, Vec<HeaderValue>) {
        let preset = self.issuers.first().map_or(Preset::of(None), |issuer| issuer.preset);
        let reply = preset.reply(refusal);
        let offered = || self.sources.iter().filter(|source| !(source.takes_passwords && asker == Asker::OtherSite));
        let first = offered().find(|source| source.location.scheme().is_some()).or(offered().next());
        let of_library = preset.challenge(first.and_then(|source| source.location.scheme()).unwrap_or("Bearer"));
        let challenges = match (reply.status, of_library) {
            (StatusCode::UNAUTHORIZED, Some(challenge)) => vec![challenge],
            (status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), None) => {
                let may_prompt = status == StatusCode::UNAUTHORIZED && asker == Asker::Other;
                let prompt = self.sources.iter().find(|source| may_prompt && source.takes_passwords);
                let sources = first.into_iter().chain(prompt.filter(|source| Some(source.id) != first.map(|it| it.id)));
                sources.filter_map(|source| source.challenge(refusal)?.try_into().ok()).collect()
            }
            _ => Vec::new(),
        };
        (reply, challenges)
    }
}

/// Who made a request, which decides whether it is challenged for a password.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Asker {
    /// A browser would prompt, which the script's user does not expect.
    Script,
    /// A browser would answer with a password that the other site put in the address, and go on sending it.
    OtherSite,
    #[default]
    Other,
}

impl Asker {
    /// Browsers send the `Sec-Fetch` fields only to HTTPS and to localhost.
    pub fn of(headers: &HeaderMap) -> Self {
        match headers.get("sec-fetch-site") {
            Some(site) if site == "cross-site" || site == "same-site" => Self::OtherSite,
            _ if is_script(headers) => Self::Script,
            _ => Self::Other,
        }
    }
}

/// Whether a page or its script made the request, and not a person who follows a link.
pub fn is_script(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-mode").is_some_and(|mode| mode != "navigate") || headers.contains_key("x-requested-with")
}
