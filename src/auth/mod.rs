//! Authenticate: who is calling?

mod accounts;
mod authenticator;
mod cache;
mod claim_rules;
mod cookies;
mod credentials;
mod issuer;
mod issuer_set;
mod jwt;
pub mod keys;
mod local_cache;
mod location;
mod oidc;
mod own_secrets;
mod principal;
mod provider_client;
pub mod session;
mod settings;
mod source;
mod user_claims;
mod validity;
mod verdict;
mod warnings;

pub use accounts::primary_key_like;
pub use authenticator::{Accepted, Authenticator, compile_issuer};
pub use credentials::password_subject;
pub use issuer::{BuildContext, Issuer};
pub use issuer_set::{Asker, IssuerSet, IssuerSets, is_script};
pub use jwt::{ACTOR, Jwt, SignedToken};
pub use location::{Location, remove_query};
pub use oidc::ProviderLogin;
pub use principal::Principal;
pub use provider_client::describe_error;
pub use source::CredentialSource;
pub use verdict::{Purpose, Rejection};
