//! The gateway's own paths, and the addresses that lead between them.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, percent_encode};

/// A longer target does not fit in a cookie, and loses its query.
const LONGEST_TARGET: usize = 2600;
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ');
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Page {
    Login,
    Callback,
    Logout,
    BackchannelLogout,
    Me,
}

impl Page {
    pub const ALL: [Self; 5] = [Self::Login, Self::Callback, Self::Logout, Self::BackchannelLogout, Self::Me];

    pub fn path(self) -> &'static str {
        match self {
            Self::Login => "/.tollgate/login",
            Self::Callback => "/.tollgate/callback",
            Self::Logout => "/.tollgate/logout",
            Self::BackchannelLogout => "/.tollgate/backchannel-logout",
            Self::Me => "/.tollgate/me",
        }
    }

    pub(super) fn methods(self) -> &'static str {
        match self {
            Self::Login | Self::Logout => "GET, HEAD, POST",
            Self::Callback => "GET",
            Self::BackchannelLogout => "POST",
            Self::Me => "GET, HEAD",
        }
    }

    /// The page's address, with where to go afterwards and which issuers to offer.
    pub(super) fn link<'a>(self, next: &Target, issuers: impl IntoIterator<Item = &'a str>) -> String {
        let issuers = issuers.into_iter().map(|name| format!("&issuer={}", percent_encode(name.as_bytes(), IN_QUERY)));
        format!("{}?next={}{}", self.path(), next.encoded(), issuers.collect::<String>())
    }
}

/// A path and query on this site, byte for byte.
#[derive(Clone, PartialEq)]
pub struct Target(String);

impl Target {
    /// What is not a path becomes `/`. A URL counts only if it starts with `origin`.
    pub fn new(text: &str, origin: &str) -> Self {
        let local = text.strip_prefix(origin).filter(|_| !origin.is_empty()).unwrap_or(text);
        // Browsers drop tabs and line ends from an address, which could turn a path into another site's.
        let escaped = percent_encode(local.as_bytes(), UNSAFE).to_string();
        let without_query = escaped.split('?').next().unwrap_or_default();
        let fitting = [&escaped, without_query].into_iter().find(|target| target.len() <= LONGEST_TARGET);
        Self(fitting.filter(|target| target.starts_with('/')).unwrap_or("/").to_owned())
    }

    pub fn decode(encoded: &[u8]) -> Self {
        Self::new(&percent_decode(encoded).decode_utf8_lossy(), "")
    }

    pub fn encoded(&self) -> String {
        percent_encode(self.0.as_bytes(), IN_QUERY).to_string()
    }

    /// For a `Location` field. A browser would read `//x` and `/\x` as the site `x`, but not after a dot segment.
    pub fn location(&self) -> String {
        let looks_absolute = self.0.starts_with("//") || self.0.starts_with("/\\");
        format!("{}{}", if looks_absolute { "/." } else { "" }, self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for Target {
    fn default() -> Self {
        Self("/".to_owned())
    }
}
