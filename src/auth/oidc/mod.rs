//! OpenID Connect: from a provider's tokens to a session, and from a session to its successor.

mod grant;
mod renewal;
mod tokens;

pub use grant::ProviderLogin;
pub use renewal::bring_up_to_date;
