//! The kinds of token endpoint.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Obtain,
    Refresh,
    Verify,
    Logout,
    Impersonate,
}

impl Kind {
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
