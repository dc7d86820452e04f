//! `/revocations`: makes, lists and lifts them. The caller has shown the admin token.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::{Value, json};

use super::reply::{json_reply, refusal};
use super::users::{self, Lookup};
use crate::auth::{Authenticator, Issuer, Purpose};
use crate::clock::unix_time;
use crate::config::{Size, did_you_mean};
use crate::gateway::Snapshot;
use crate::identity::id_text;
use crate::refusal::Refusal;
use crate::revocation::{Acknowledgement, Filter, GRACE, Id, NEVER, Record, RevocationKind, Revocations, Target};

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// What a body may hold beside a token of the largest size.
const BODY_MARGIN: usize = 4096;
const LONGEST_NAME: usize = 1024;
const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;
const BASIC_STAYS: &str =
    "HTTP Basic is a fresh login each time, so it and its streams go on. Use `disable` to stop them.";
const UNSHARED: &str = "Redis cannot be reached. This is in force on this node only, and spreads when Redis returns.";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevocationRequest {
    token: Option<String>,
    issuer: Option<String>,
    jti: Option<Value>,
    exp: Option<f64>,
    user: Option<Value>,
    #[serde(default)]
    disable: bool,
}

#[derive(Debug, thiserror::Error)]
enum ApiError {
    #[error("{0}")]
    BadRequest(String),
    #[error("there is no such revocation in force")]
    NoRecord,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

type Answer = Result<Response<Bytes>, ApiError>;

/// A new record, and what the operator should know about it.
type Outcome = Result<(Acknowledgement, Option<String>), ApiError>;

pub async fn answer(snapshot: &Snapshot, request: Request<Incoming>) -> Response<Bytes> {
    let (head, body) = request.into_parts();
    let revocations = &*snapshot.services.revocations;
    let allow = |methods| Err(Refusal::MethodNotAllowed { allow: HeaderValue::from_static(methods) }.into());
    let steps: Vec<&str> = head.uri.path().trim_end_matches('/').split('/').collect();
    let answer = match (head.method, &steps[..]) {
        (Method::POST, ["", "revocations"]) => create(&snapshot.authenticator, revocations, body).await,
        (Method::GET | Method::HEAD, ["", "revocations"]) => {
            list(&snapshot.authenticator, head.uri.query().unwrap_or("")).await
        }
        (_, ["", "revocations"]) => allow("GET, HEAD, POST"),
        (Method::GET | Method::HEAD, ["", "revocations", id]) => show(revocations, id).await,
        (Method::DELETE, ["", "revocations", id]) => lift(revocations, id).await,
        (_, ["", "revocations", _]) => allow("DELETE, GET, HEAD"),
        _ => Err(Refusal::NoRoute.into()),
    };
    answer.unwrap_or_else(ApiError::into_reply)
}

async fn create(authenticator: &Authenticator, revocations: &Revocations, body: Incoming) -> Answer {
    let request = read(body, authenticator.limits.size.saturating_add(BODY_MARGIN)).await?;
    let issuers = named(&authenticator.issuers, request.issuer.as_deref())?;
    let (acknowledgement, warning) = match request {
        RevocationRequest { token: Some(token), jti: None, exp: None, user: None, disable: false, .. } => {
            revoke_token(authenticator, issuers, &token).await?
        }
        RevocationRequest { token: None, jti: Some(jti), exp, user: None, disable: false, .. } => {
            revoke_jti(revocations, only(issuers)?, name(&jti)?, exp).await?
        }
        RevocationRequest { token: None, jti: None, exp: None, user: Some(user), disable, .. } => {
            let kind = if disable { RevocationKind::Disable } else { RevocationKind::User };
            revoke_user(authenticator, only(issuers)?, name(&user)?, kind).await?
        }
        _ => {
            return Err(bad(
                "give exactly one of `token`, `jti` (which may have `exp`) and `user` (which may have `disable`)",
            ));
        }
    };
    let mut response = json_reply(StatusCode::CREATED, &acknowledge(&acknowledgement, warning));
    let location = HeaderValue::try_from(format!("/revocations/{}", acknowledgement.record.id));
    response.headers_mut().extend(location.ok().map(|location| (header::LOCATION, location)));
    Ok(response)
}

/// Issuers may share a key, and each route would take the token under its own issuer's name: so it is revoked under
/// all that know it. The reply shows the first record.
async fn revoke_token(authenticator: &Authenticator, issuers: &[Arc<Issuer>], token: &str) -> Outcome {
    let (mut first, mut expired, mut undecided, mut reasons) = (None, false, Vec::new(), Vec::new());
    for issuer in issuers {
        match authenticator.examine(std::slice::from_ref(issuer), token, Purpose::Revocation).await {
            Ok(principal) if is_past(principal.subject.record_expiry()) => expired = true,
            Ok(principal) => {
                if issuer.config.endpoints.as_ref().is_some_and(|endpoints| endpoints.refresh.is_some()) {
                    authenticator.revocations.revoke_successors(&principal.subject).await?;
                }
                first = first.or(Some(authenticator.revocations.revoke(&principal.subject).await?));
            }
            Err(rejection) if rejection.refusal.status() != StatusCode::UNAUTHORIZED => {
                undecided.push((issuer, rejection.refusal))
            }
            Err(rejection) => reasons.push(format!("`{}`: {}", issuer.name, rejection.refusal)),
        }
    }
    match (first, undecided.into_iter().next()) {
        (Some(first), Some((issuer, cause))) => Ok((
            first,
            Some(format!("Issuer `{}` could not be asked, and may still take this token: {cause}.", issuer.name)),
        )),
        (Some(first), None) => {
            let warning = expiry_warning(&first.record);
            Ok((first, warning))
        }
        (None, Some((_, cause))) => Err(cause.into()),
        (None, None) if expired => Err(bad("this token expired over a day ago, so there is nothing to revoke")),
        (None, None) => Err(bad(format!("no issuer knows this token ({})", reasons.join("; ")))),
    }
}

async fn revoke_jti(revocations: &Revocations, issuer: &Issuer, jti: &str, exp: Option<f64>) -> Outcome {
    if !issuer.config.takes_jwts() {
        return Err(bad(format!("issuer `{}` takes no JWTs, so nothing of it has a `jti`", issuer.name)));
    }
    if is_past(Record::expiry(exp)) {
        return Err(bad(
            "`exp` is long past, so this would revoke nothing; it is a time in seconds since 1970, not a duration",
        ));
    }
    let target = Target::new(RevocationKind::Jti, &issuer.name, jti);
    let acknowledgement = revocations.revoke_target(target, Record::expiry(exp)).await?;
    let warning = expiry_warning(&acknowledgement.record);
    Ok((acknowledgement, warning))
}

async fn revoke_user(authenticator: &Authenticator, issuer: &Issuer, text: &str, kind: RevocationKind) -> Outcome {
    let (id, warning) = match users::look_up(issuer, text).await? {
        Lookup::Found { id, warning, .. } => (id, warning),
        Lookup::Ambiguous => return Err(bad(format!("`{text}` is a login name of more than one user; give the id"))),
        Lookup::Nobody => {
            return Err(bad(format!("no user of issuer `{}` has the id or the login name `{text}`", issuer.name)));
        }
    };
    let acknowledgement = authenticator.revocations.revoke_target(Target::new(kind, &issuer.name, &id), NEVER).await?;
    let takes_passwords = kind == RevocationKind::User && issuer.config.users.as_ref().is_some_and(|users| users.basic);
    let warnings = [
        warning,
        users::doubt_without_users(authenticator, issuer, text),
        takes_passwords.then(|| BASIC_STAYS.to_owned()),
    ];
    let warnings: Vec<_> = warnings.into_iter().flatten().collect();
    Ok((acknowledgement, Some(warnings.join(" ")).filter(|text| !text.is_empty())))
}

fn is_past(expiry: i64) -> bool {
    (expiry as f64) < unix_time()
}

fn expiry_warning(record: &Record) -> Option<String> {
    is_past(record.expires - GRACE.as_secs() as i64).then(|| "What this revokes has expired already.".to_owned())
}

async fn list(authenticator: &Authenticator, query: &str) -> Answer {
    let mut user = None;
    let mut filter = Filter { limit: DEFAULT_PAGE, ..Filter::default() };
    let parameters = form_urlencoded::parse(query.as_bytes());
    for (name, value) in parameters {
        match &*name {
            "issuer" => filter.issuer = Some(value.into_owned()),
            "user" => user = Some(value.into_owned()),
            "after" => filter.after = value.parse().map_err(|_| bad("take `after` from a page's `next`"))?,
            "limit" => {
                let limit = value.parse().ok().filter(|limit| (1..=LARGEST_PAGE).contains(limit));
                filter.limit = limit.ok_or_else(|| bad(format!("`limit` is a number from 1 to {LARGEST_PAGE}")))?;
            }
            _ => {
                let hint = did_you_mean(&name, ["issuer", "user", "after", "limit"].into_iter());
                return Err(bad(format!("unknown parameter `{name}`{hint}")));
            }
        }
    }
    if let Some(user) = user {
        let issuers = authenticator.issuers.iter();
        let issuers = issuers.filter(|issuer| filter.issuer.as_deref().is_none_or(|name| *issuer.name == *name));
        filter.users = users::stored_names(issuers, &user, &authenticator.revocations).await;
    }
    // One more than a page tells whether there is a next.
    let limit = filter.limit;
    let found = authenticator.revocations.list(&Filter { limit: limit + 1, ..filter }).await?;
    let next = (found.len() > limit).then(|| {
        let mut next = form_urlencoded::Serializer::new(String::new());
        next.extend_pairs(parameters.filter(|(name, _)| name != "after"));
        format!("/revocations?{}", next.append_pair("after", &found[limit - 1].0.to_string()).finish())
    });
    let results: Vec<_> = found.iter().take(limit).map(|(_, record)| describe(record)).collect();
    Ok(json_reply(StatusCode::OK, &json!({"results": results, "next": next})))
}

async fn show(revocations: &Revocations, id: &str) -> Answer {
    let record = revocations.find(parse_id(id)?).await?.ok_or(ApiError::NoRecord)?;
    Ok(json_reply(StatusCode::OK, &describe(&record)))
}

async fn lift(revocations: &Revocations, id: &str) -> Answer {
    let acknowledgement = revocations.lift(parse_id(id)?).await?.ok_or(ApiError::NoRecord)?;
    if acknowledgement.shared == Some(false) {
        return Ok(json_reply(StatusCode::ACCEPTED, &json!({"id": id, "shared": false, "warning": UNSHARED})));
    }
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    Ok(response)
}

async fn read(body: Incoming, limit: usize) -> Result<RevocationRequest, ApiError> {
    let body = match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Refusal::BodyTooLarge { limit: Size(limit as u64) })?,
        _ => return Err(bad("the body did not arrive whole")),
    };
    // serde would read a list as the fields in order.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(bad("the body must be a JSON object"));
    }
    serde_json::from_slice(&body).map_err(|error| bad(format!("cannot read the body: {error}")))
}

/// The issuer of this name, or all of them.
fn named<'a>(issuers: &'a [Arc<Issuer>], name: Option<&str>) -> Result<&'a [Arc<Issuer>], ApiError> {
    let Some(name) = name else { return Ok(issuers) };
    issuers.iter().find(|issuer| &*issuer.name == name).map(std::slice::from_ref).ok_or_else(|| {
        let hint = did_you_mean(name, issuers.iter().map(|issuer| &*issuer.name));
        bad(format!("there is no issuer named `{name}`{hint}"))
    })
}

fn only(issuers: &[Arc<Issuer>]) -> Result<&Issuer, ApiError> {
    if let [issuer] = issuers { Ok(issuer) } else { Err(bad("name the `issuer`")) }
}

fn name(value: &Value) -> Result<&str, ApiError> {
    let name = id_text(value).filter(|name| name.len() <= LONGEST_NAME);
    name.ok_or_else(|| bad(format!("a `jti` or `user` is a number, or text of 1 to {LONGEST_NAME} bytes")))
}

fn parse_id(text: &str) -> Result<Id, ApiError> {
    text.parse().map_err(|_| ApiError::NoRecord)
}

fn acknowledge(acknowledgement: &Acknowledgement, warning: Option<String>) -> Value {
    let mut body = describe(&acknowledgement.record);
    if let Some(shared) = acknowledgement.shared {
        body["shared"] = shared.into();
    }
    let unshared = (acknowledgement.shared == Some(false)).then_some(UNSHARED);
    let warnings: Vec<_> = warning.as_deref().into_iter().chain(unshared).collect();
    if !warnings.is_empty() {
        body["warning"] = warnings.join(" ").into();
    }
    body
}

fn describe(Record { id, target, stamp, expires }: &Record) -> Value {
    let time = |second| jiff::Timestamp::from_second(second).ok().map(|time| time.to_string());
    let mut body = json!({"id": id.to_string(), "kind": target.kind, "issuer": target.issuer});
    match target.kind {
        RevocationKind::Jti => body["jti"] = json!(target.name),
        RevocationKind::Session => body["sid"] = json!(target.name),
        RevocationKind::Token | RevocationKind::User | RevocationKind::Disable => {}
    }
    body["user"] = json!(target.user);
    body["revoked_at"] = json!(time(stamp.second()));
    body["expires_at"] = json!(Some(*expires).filter(|&expires| expires != NEVER).and_then(time));
    body
}

fn bad(cause: impl Into<String>) -> ApiError {
    ApiError::BadRequest(cause.into())
}

impl ApiError {
    /// Unlike a client, an operator is told the exact cause.
    fn into_reply(self) -> Response<Bytes> {
        let (status, code) = match &self {
            Self::BadRequest(_) => (StatusCode::BAD_REQUEST, "bad_request"),
            Self::NoRecord => (StatusCode::NOT_FOUND, "not_found"),
            Self::Refused(refusal) => (refusal.status(), refusal.code()),
        };
        let mut response = refusal(status, code, &self.to_string());
        if let Self::Refused(Refusal::MethodNotAllowed { allow }) = self {
            response.headers_mut().insert(header::ALLOW, allow);
        }
        response
    }
}
