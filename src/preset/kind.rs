//! The kinds of token endpoint.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointKind {
    Obtain,
    Refresh,
    Verify,
    Logout,
    Impersonate,
}

impl EndpointKind {
    /// Its key under `endpoints`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Obtain => "obtain",
            Self::Refresh => "refresh",
            Self::Verify => "verify",
            Self::Logout => "logout",
            Self::Impersonate => "impersonate",
        }
    }
}
