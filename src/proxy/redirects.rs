//! `rewrite_redirects`: makes the URLs in a reply's header fields valid outside the gateway.

use http::header::{self, HeaderMap, HeaderValue};
use memchr::memchr;

use super::origin::PublicOrigin;
use super::upstream::Upstream;

/// Where the client sees the app.
pub struct PublicBase {
    /// Empty if the client named no host.
    origin: String,
    /// The origin without its scheme.
    host: String,
    /// What `strip_prefix` removed.
    prefix: String,
}

impl PublicBase {
    pub fn new(origin: Option<PublicOrigin>, prefix: &str) -> Self {
        let origin = origin.map(|origin| origin.to_string()).unwrap_or_default();
        let host = origin.split_once("://").unwrap_or_default().1.to_owned();
        // A placeholder lets the client choose the prefix. It must not name another site or add a cookie attribute.
        let segments = prefix.split('/').filter(|segment| !segment.is_empty());
        let prefix = segments.map(|segment| format!("/{}", segment.replace('\\', "%5C").replace(';', "%3B"))).collect();
        Self { origin, host, prefix }
    }

    /// `sent_host` is the `Host` that the app got.
    pub(super) fn rewrite(&self, reply: &mut HeaderMap, upstream: &Upstream, sent_host: Option<&HeaderValue>) {
        let mut internal = upstream.authorities();
        internal.extend(sent_host.and_then(|host| host.to_str().ok()).map(str::to_owned));
        for (name, value) in reply.iter_mut() {
            let rewritten = match *name {
                header::LOCATION => self.url(value.as_bytes(), &internal),
                header::REFRESH => self.refresh(value.as_bytes(), &internal),
                header::SET_COOKIE => Some(self.cookie(value.as_bytes(), &internal)),
                _ => None,
            };
            if let Some(rewritten) = rewritten.and_then(|bytes| HeaderValue::try_from(bytes).ok()) {
                *value = rewritten;
            }
        }
    }

    /// `None` for a relative URL and for another site's, which stay as they are.
    fn url(&self, url: &[u8], internal: &[String]) -> Option<Vec<u8>> {
        let schemes = ["http://", "https://", "//"];
        let Some((scheme, rest)) = schemes.iter().find_map(|scheme| Some((*scheme, strip_word(url, scheme)?))) else {
            return url.starts_with(b"/").then(|| [self.prefix.as_bytes(), url].concat());
        };
        let (authority, path) = rest.split_at(rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len()));
        let authority = str::from_utf8(authority).ok()?;
        let origin = if same_authority(authority, &self.host) {
            // The app may be sending the client to HTTPS.
            format!("{scheme}{authority}")
        } else if !internal.iter().any(|own| same_authority(authority, own)) {
            return None;
        } else {
            self.origin.clone()
        };
        // Without an origin before it, such a path would name another site.
        if origin.is_empty() && self.prefix.is_empty() && (path.starts_with(b"//") || path.starts_with(b"/\\")) {
            return None;
        }
        let slash = if path.starts_with(b"/") { "" } else { "/" };
        Some([origin.as_bytes(), self.prefix.as_bytes(), slash.as_bytes(), path].concat())
    }

    /// The value is a delay and a URL: `5; url=/next`. Both `url=` and quotes are optional.
    fn refresh(&self, value: &[u8], internal: &[String]) -> Option<Vec<u8>> {
        let rest = value[value.iter().position(|byte| b";, ".contains(byte))? + 1..].trim_ascii_start();
        let rest = strip_word(rest, "url").and_then(|rest| strip_word(rest.trim_ascii_start(), "=")).unwrap_or(rest);
        let (url, after) = match rest.trim_ascii_start() {
            [quote @ (b'"' | b'\''), rest @ ..] => rest.split_at(memchr(*quote, rest).unwrap_or(rest.len())),
            url => (url, &[][..]),
        };
        Some([&value[..value.len() - url.len() - after.len()], &self.url(url, internal)?, after].concat())
    }

    fn cookie(&self, cookie: &[u8], internal: &[String]) -> Vec<u8> {
        // Browsers refuse such a cookie with any path but `/`.
        let keeps_path = self.prefix.is_empty() || strip_word(cookie, "__Host-").is_some();
        let is_internal = |domain: &[u8]| {
            let is_named = |authority: &String| {
                domain.strip_prefix(b".").unwrap_or(domain).eq_ignore_ascii_case(host_of(authority).as_bytes())
            };
            internal.iter().any(is_named) && !is_named(&self.host)
        };
        let mut parts = cookie.split(|&byte| byte == b';');
        let mut rewritten = parts.next().unwrap_or_default().to_vec();
        for attribute in parts {
            let (name, value) = attribute.split_at(memchr(b'=', attribute).map_or(attribute.len(), |index| index + 1));
            let is = |word| strip_word(name.trim_ascii_start(), word).is_some_and(|rest| rest.trim_ascii() == b"=");
            let parts = match value.trim_ascii() {
                // Without a domain, the cookie belongs to the public host.
                domain if is("domain") && is_internal(domain) => continue,
                b"/" if is("path") && !keeps_path => [b";", name, self.prefix.as_bytes(), b""],
                path @ [b'/', ..] if is("path") && !keeps_path => [b";", name, self.prefix.as_bytes(), path],
                _ => [b";", attribute, b"", b""],
            };
            rewritten.extend(parts.concat());
        }
        rewritten
    }
}

/// Like `strip_prefix`, in any letter case.
fn strip_word<'a>(bytes: &'a [u8], word: &str) -> Option<&'a [u8]> {
    let (start, rest) = bytes.split_at_checked(word.len())?;
    start.eq_ignore_ascii_case(word.as_bytes()).then_some(rest)
}

fn same_authority(one: &str, other: &str) -> bool {
    fn bare(authority: &str) -> &str {
        authority.strip_suffix(":80").or(authority.strip_suffix(":443")).unwrap_or(authority)
    }
    bare(one).eq_ignore_ascii_case(bare(other))
}

fn host_of(authority: &str) -> &str {
    authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(authority, |(host, _)| host)
}
