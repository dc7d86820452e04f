//! The kinds of credential, one to a file.

mod basic;
mod jwt;
mod kind;
mod session;
mod table_token;

pub use basic::password_subject;
pub use kind::CredentialKind;

use crate::config::{Issuer, Located, Problems};

/// Where several share a location, they are asked in this order.
pub const KINDS: &[&dyn CredentialKind] =
    &[&jwt::Jwt, &table_token::TableToken, &basic::Basic, &session::BrowserSession];

/// Reports the mistakes in what an issuer says of its credentials.
pub fn check(issuer: &Located<Issuer>, problems: &mut Problems) {
    let taken: Vec<_> = KINDS.iter().filter(|kind| kind.is_taken_by(issuer)).collect();
    if taken.is_empty() {
        let message = "this issuer has no key; give it `secret`, `public_key`, `private_key`, `jwks` or `discovery`";
        problems.error(issuer.place, message);
    }
    taken.iter().for_each(|kind| kind.check(issuer, problems));
}
