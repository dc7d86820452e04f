//! Authenticate: who is calling?

mod accounts;
mod authenticator;
mod cache;
mod claim_rules;
mod credentials;
mod issuer;
mod issuer_set;
mod jwt;
pub mod keys;
mod local_cache;
mod location;
mod own_secrets;
mod principal;
mod settings;
mod source;
mod user_claims;
mod validity;
mod verdict;
mod warnings;

pub use authenticator::{Accepted, Authenticator, compile_issuer};
pub use credentials::password_subject;
pub use issuer::{BuildContext, Issuer};
pub use issuer_set::{IssuerSet, IssuerSets, is_script};
pub use jwt::{ACTOR, Jwt, SignedToken};
pub use location::{Location, remove_query};
pub use principal::Principal;
pub use source::CredentialSource;
pub use verdict::{Purpose, Rejection};
