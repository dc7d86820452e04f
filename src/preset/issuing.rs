//! What a library puts in its tokens, and what its endpoints take and give.

use std::time::Duration;

use super::kind::EndpointKind;
use super::wording::Table;

#[derive(Debug)]
pub struct Issuing {
    /// A token's claims, in the library's order.
    pub claims: &'static [(&'static str, ClaimValue)],
    /// A refreshed token inherits the claims that the library does not know.
    pub keeps_unknown_claims: bool,
    pub lifetime: Duration,
    pub refresh_window: Duration,
    pub renewal: Renewal,
    pub rotates: bool,
    /// `obtain` gives a refresh token even with no `refresh` endpoint, since the app may serve that itself.
    pub always_pairs: bool,

    /// Errors about the password come before those about the name.
    pub password_first: bool,
    pub trims_password: bool,
    /// `verify` and `logout` refuse the token of an unknown or inactive user.
    pub checks_user: bool,
    /// `verify` vouches for refresh tokens too.
    pub verifies_any_type: bool,
    /// `logout` needs an authenticated caller, whose own token it revokes unless given another.
    pub logout_needs_caller: bool,

    pub obtain: Endpoint,
    pub refresh: Endpoint,
    pub verify: Endpoint,
    pub logout: Endpoint,
    pub impersonate: Endpoint,
}

#[derive(Clone, Copy, Debug)]
pub struct Endpoint {
    pub status: u16,
    /// The members of a successful reply, in order.
    pub reply: &'static [(&'static str, Part)],
    /// How it refuses what the body holds. Other causes are worded as on any route.
    pub(super) refusals: Table,
}

/// What a claim holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimValue {
    /// The user's id: a number, a hyphenated UUID, or text.
    UserId,
    UserIdText,
    /// The same as `UserId`, unless `columns.id` names another column than the table's primary key.
    PrimaryKey,
    Username,
    /// Left out where the table has no such column.
    Email,
    /// `access_type` or `refresh`. Left out of access tokens where the library has no type for them.
    Type,
    IssuedAt,
    Expiry,
    /// A new random id, as a hyphenated UUID or as 32 hex digits.
    Uuid,
    HexId,
    /// An id that every token of the login shares.
    LoginId,
    /// The `jti` of the login's first token, in the later ones.
    FirstId,
    /// When the password was given.
    LoginTime,
    /// When refreshing ends.
    WindowEnd,
}

/// How a login outlasts its first token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// An unexpired token buys the next, until `refresh_window` after the time in this claim.
    Since(&'static str),
    /// The same, until the time in this claim.
    Until(&'static str),
    /// A second token, of type `refresh`, buys access tokens.
    TypedPair,
    /// The same, but the second token may differ only in lasting longer than the issuer's `max_lifetime`.
    LongerPair,
}

/// What a member of a reply holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Token,
    /// Left out when none was made.
    RefreshToken,
    /// The token's `iat`, or null.
    IssuedAt,
}

impl Issuing {
    pub fn endpoint(&self, kind: EndpointKind) -> &Endpoint {
        match kind {
            EndpointKind::Obtain => &self.obtain,
            EndpointKind::Refresh => &self.refresh,
            EndpointKind::Verify => &self.verify,
            EndpointKind::Logout => &self.logout,
            EndpointKind::Impersonate => &self.impersonate,
        }
    }
}

impl Renewal {
    pub fn is_pair(self) -> bool {
        matches!(self, Self::TypedPair | Self::LongerPair)
    }
}
