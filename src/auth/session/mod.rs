//! A browser's session: a sealed cookie that holds all that a request needs, so that no store is asked.

mod contents;
mod cookie;
mod own_cookies;
mod seal;
mod secret;
mod sessions;
mod successors;

pub use contents::{Grant, Session, SessionKind, password_stamp};
pub use cookie::{CHALLENGE, SessionCookie};
pub use own_cookies::{MAX_VALUE, OwnCookie, remove_own_cookies};
pub use sessions::{IssuerSessions, SessionServices, Sessions};
pub use successors::{Claim, RenewalFailure, Successors};
