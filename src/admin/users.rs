//! From a user as an operator types it to the id that the gateway knows them by.

use std::sync::Arc;

use crate::auth::{Authenticator, Issuer};
use crate::refusal::Refusal;
use crate::revocation::{Revocations, usual_spelling};
use crate::users::{By, IdType, Resolved, User};

pub enum Lookup {
    Found {
        id: Box<str>,
        row: Option<Arc<User>>,
        warning: Option<String>,
    },
    Nobody,
    /// The text is a login name of more than one user.
    Ambiguous,
}

/// Without `users`, the text is the id.
pub async fn look_up(issuer: &Issuer, text: &str) -> Result<Lookup, Refusal> {
    let Some(directory) = issuer.directory() else {
        return Ok(Lookup::Found { id: text.into(), row: None, warning: None });
    };
    match directory.resolve(text).await {
        Ok(Resolved::Id { user, namesake }) => {
            let warning = namesake.map(|other| {
                format!(
                    "`{text}` was taken as an id. It is also the login name of user {}, who is not affected.",
                    other.id
                )
            });
            Ok(Lookup::Found { id: user.id.clone(), row: Some(user), warning })
        }
        Ok(Resolved::Name(user)) => {
            let warning = usual_spelling(text)
                .map(|_| format!("No user has the id `{text}`. It is the login name of user {}.", user.id));
            Ok(Lookup::Found { id: user.id.clone(), row: Some(user), warning })
        }
        Ok(Resolved::Ambiguous) => Ok(Lookup::Ambiguous),
        Ok(Resolved::Nobody) => Ok(Lookup::Nobody),
        // Known users still pass during an outage, so it must be possible to stop them.
        Err(outage) => {
            let known = directory.peek(By::Id, text).map(|user| user.id.clone());
            let as_id = match directory.id_type() {
                Some(IdType::Text) => None,
                Some(_) => usual_spelling(text).and(directory.canonical(By::Id, text)),
                None => usual_spelling(text).map(|_| text.into()),
            };
            let id = known.or(as_id).ok_or_else(|| outage.clone())?;
            let warning =
                format!("The user database cannot be read ({outage}), so `{text}` was taken as an id, unchecked.");
            Ok(Lookup::Found { id, row: None, warning: Some(warning) })
        }
    }
}

/// Without `users`, a record holds only for the very text in a token's claim. Says so where `text` seems not to be that.
pub fn doubt_without_users(authenticator: &Authenticator, issuer: &Issuer, text: &str) -> Option<String> {
    let usual = usual_spelling(text);
    let seen = authenticator.some_cached_users(&issuer.name);
    let has_other_ids =
        issuer.preset.requires_user || (!seen.is_empty() && seen.iter().all(|id| usual_spelling(id).is_some()));
    let is_doubtful = usual.map_or(has_other_ids, |usual| usual != text) && !seen.iter().any(|id| **id == *text);
    (issuer.directory().is_none() && is_doubtful).then(|| {
        let claim = issuer.config.user_claims()[0];
        format!(
            "Issuer `{}` has no `users`, so this stops only tokens whose `{claim}` is exactly `{text}`.",
            issuer.name
        )
    })
}

/// Every text that the records of the user `text` may be stored under, at any of `issuers`.
pub async fn stored_names(
    issuers: impl Iterator<Item = &Arc<Issuer>>,
    text: &str,
    revocations: &Revocations,
) -> Vec<Box<str>> {
    let mut names = vec![text.into()];
    for issuer in issuers {
        if let Ok(Lookup::Found { id, row, .. }) = look_up(issuer, text).await {
            names.extend(row.iter().flat_map(|_| revocations.other_spellings(&issuer.name, &id)));
            names.push(id);
            if let Some(row) = row {
                names.extend(issuer.revocation_names(&row, revocations).await.unwrap_or_default());
            }
        }
    }
    names
}
