//! From a user as an operator types it to the id that the gateway knows them by.

use std::sync::Arc;

use crate::auth::Issuer;
use crate::refusal::Refusal;
use crate::revocation::{Revocations, usual_spelling};
use crate::users::{By, IdType, Resolved, User};

pub enum Lookup {
    Found { id: Box<str>, row: Option<Arc<User>>, warning: Option<String> },
    Nobody,
}

/// Without `users`, the text is the id.
pub async fn look_up(issuer: &Issuer, text: &str) -> Result<Lookup, Refusal> {
    let Some(directory) = issuer.directory() else {
        return Ok(Lookup::Found { id: text.into(), row: None, warning: None });
    };
    match directory.resolve(text).await {
        Ok(Some(Resolved { user, namesake })) => {
            let warning = namesake.map(|other| {
                format!(
                    "`{text}` was taken as an id. It is also the login name of user {}, who is not affected.",
                    other.id
                )
            });
            Ok(Lookup::Found { id: user.id.clone(), row: Some(user), warning })
        }
        Ok(None) => Ok(Lookup::Nobody),
        // Known users still pass during an outage, so it must be possible to stop them.
        Err(outage) => {
            let known = [By::Id, By::Username].into_iter().find_map(|by| directory.peek(by, text));
            let as_id = match directory.id_type() {
                Some(IdType::Integer | IdType::Uuid) => usual_spelling(text).and(directory.canonical(By::Id, text)),
                Some(IdType::Text) | None => known.is_none().then(|| text.into()),
            };
            let id = as_id.or(known.map(|user| user.id.clone())).ok_or_else(|| outage.clone())?;
            let warning =
                format!("The user database cannot be read ({outage}), so `{text}` was taken for user {id} unchecked.");
            Ok(Lookup::Found { id, row: None, warning: Some(warning) })
        }
    }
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
            names.push(id);
            if let Some(row) = row {
                names.extend(issuer.revocation_names(&row, revocations).await.unwrap_or_default());
            }
        }
    }
    names
}
