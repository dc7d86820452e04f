//! Credentials that mean nothing without a directory: API keys, and names with passwords.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::issuer::Issuer;
use super::verified::Verified;
use crate::refusal::{BasicFault, KeyFault, Refusal};
use crate::users::{By, Directory, User};

/// A password that was right, and what is needed to go on trusting it without hashing it again.
#[derive(Clone)]
pub struct Login {
    issuer: Arc<Issuer>,
    name: Box<str>,
    client: IpAddr,
    /// The record that the password was checked against.
    user: Arc<User>,
}

pub async fn verify_key(issuers: &[Arc<Issuer>], key: &[u8]) -> Result<Verified, Refusal> {
    let text = one_word(key, KeyFault::Empty, KeyFault::HasSpaces)?;
    let text = str::from_utf8(text).map_err(|_| KeyFault::NotText)?;
    let is_active = |user: &User| if user.is_active { Ok(()) } else { Err(KeyFault::Inactive.into()) };
    let mut refusal = KeyFault::Unknown.into();
    for (issuer, directory) in directories(issuers) {
        match directory.find_and_check(By::ApiKey, text, key, is_active).await {
            Ok(Some(handle)) => {
                let created = handle.user().key_created.map(|seconds| seconds as f64);
                return Ok(Verified::of_user(issuer.clone(), handle, created));
            }
            Ok(None) => {}
            Err(other) => refusal = other,
        }
    }
    Err(refusal)
}

pub async fn verify_basic(
    issuers: &[Arc<Issuer>],
    encoded: &[u8],
    client: IpAddr,
) -> Result<(Verified, Login), Refusal> {
    let (name, password) = decode_basic(encoded)?;
    let mut refusal = Refusal::WrongPassword;
    for (issuer, directory) in directories(issuers) {
        match directory.log_in(client, &name, &password).await {
            Ok(Some(user)) if user.is_active => {
                let login = Login { issuer: issuer.clone(), name: name.as_str().into(), client, user };
                if let Some(verified) = login.resume(encoded).await? {
                    return Ok((verified, login));
                }
            }
            Ok(_) => {}
            Err(other) => refusal = other,
        }
    }
    Err(refusal)
}

impl Login {
    /// None once the name or the password has changed, or the user is no longer active.
    pub async fn resume(&self, encoded: &[u8]) -> Result<Option<Verified>, Refusal> {
        let Some(directory) = &self.issuer.directory else { return Ok(None) };
        let still_opens = |user: &User| match user.is_active && user.has_login_of(&self.user) {
            true => Ok(()),
            false => Err(Refusal::WrongPassword),
        };
        // Each check of the password may find the record behind it, as when an old password is set again.
        let occasion = [encoded, self.user.password().unwrap_or_default().as_bytes()].concat();
        match directory.find_and_check(By::Id, &self.user.id, &occasion, still_opens).await {
            Err(Refusal::WrongPassword) => Ok(None),
            found => Ok(found?.map(|handle| Verified::of_user(self.issuer.clone(), handle, Some(f64::INFINITY)))),
        }
    }

    /// A guesser who is throttled must not learn from the cache that a guess was right.
    pub fn check(&self, uptime: Duration) -> Result<(), Refusal> {
        self.issuer
            .directory
            .as_ref()
            .map_or(Ok(()), |directory| directory.guard().check_known(self.client, &self.name, uptime))
    }
}

fn directories(issuers: &[Arc<Issuer>]) -> impl Iterator<Item = (&Arc<Issuer>, &Arc<Directory>)> {
    issuers.iter().filter_map(|issuer| Some((issuer, issuer.directory.as_ref()?)))
}

/// Old clients send Latin-1 (RFC 7617, appendix B.2).
fn decode_basic(encoded: &[u8]) -> Result<(String, String), BasicFault> {
    let encoded = one_word(encoded, BasicFault::Empty, BasicFault::HasSpaces)?;
    let bytes = BASE64_STANDARD.decode(encoded).map_err(|_| BasicFault::NotBase64)?;
    let text =
        String::from_utf8(bytes).unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
    let (name, password) = text.split_once(':').ok_or(BasicFault::NotBase64)?;
    Ok((name.to_owned(), password.to_owned()))
}

fn one_word<Fault>(text: &[u8], empty: Fault, has_spaces: Fault) -> Result<&[u8], Fault> {
    match text {
        [] => Err(empty),
        _ if text.iter().any(u8::is_ascii_whitespace) => Err(has_spaces),
        _ => Ok(text),
    }
}
