//! The public origin: the scheme, host and port that the client asked for, however a load balancer spells them.

use std::fmt;

use http::header::{self, HeaderMap};
use http::uri::Authority;

use super::hop::items;

/// Fields that name the client's scheme, the most usual first.
const SCHEME_FIELDS: [&str; 3] = ["x-forwarded-proto", "x-forwarded-scheme", "x-forwarded-protocol"];
/// Fields that say `on` for HTTPS, or name the scheme. They count only where none of the above does.
const OTHER_SCHEME_FIELDS: [&str; 3] = ["x-forwarded-ssl", "front-end-https", "cloudfront-forwarded-proto"];

/// `Display` writes it as a browser writes `Origin`.
#[derive(Clone, Debug, PartialEq)]
pub struct PublicOrigin {
    pub is_https: bool,
    /// In lower case. An IPv6 address has its brackets.
    pub host: String,
    /// The port that came with the host, unless it is a standard one.
    host_port: Option<u16>,
    /// `X-Forwarded-Port`, for a host that came without a port. Never 80 or 443.
    forwarded_port: Option<u16>,
}

impl PublicOrigin {
    pub(super) fn read(headers: &HeaderMap, is_proxied: bool, is_https: bool) -> Option<Self> {
        let forwarded = is_proxied.then(|| forwarded_host(headers)).flatten();
        let (host, port) = split_authority(forwarded.or_else(|| Some(headers.get(header::HOST)?.as_bytes()))?)?;
        let forwarded_port = first(headers, "x-forwarded-port").filter(|_| is_proxied && port.is_none());
        let forwarded_port = forwarded_port.and_then(|text| str::from_utf8(text).ok()?.parse().ok());
        // Port 80 with HTTPS is that of a proxy behind the one that ended TLS.
        let is_unusual = |port: &u16| *port != 80 && !(is_https && *port == 443);
        Some(Self {
            is_https,
            host,
            host_port: port.filter(is_unusual),
            forwarded_port: forwarded_port.filter(|port| !matches!(port, 80 | 443)),
        })
    }

    /// `None` for the scheme's standard port.
    pub fn port(&self) -> Option<u16> {
        self.host_port.or(self.forwarded_port)
    }

    pub fn host_has_port(&self) -> bool {
        self.host_port.is_some()
    }

    /// Whether a page with this `Origin` field is one of this origin's own.
    pub fn is_origin_of(&self, page: &[u8]) -> bool {
        // TLS may have ended before the gateway without its knowledge, so an https page is never the weaker one.
        let secure = page.strip_prefix(b"https://").map(|rest| (rest, 443));
        let plain = page.strip_prefix(b"http://").filter(|_| !self.is_https).map(|rest| (rest, 80));
        let Some((authority, standard)) = secure.or(plain) else { return false };
        // `X-Forwarded-Port` is often an inner listener's, so it only adds to the ports that count.
        split_authority(authority).is_some_and(|(host, port)| {
            let port = port.unwrap_or(standard);
            host == self.host && (port == self.host_port.unwrap_or(standard) || Some(port) == self.forwarded_port)
        })
    }
}

impl fmt::Display for PublicOrigin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", if self.is_https { "https" } else { "http" }, self.host)?;
        self.port().map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

/// Whether a trusted proxy's client used HTTPS. `None` if the proxy does not say.
pub(super) fn forwarded_https(headers: &HeaderMap) -> Option<bool> {
    let first_of = |names: [&str; 3]| names.into_iter().find_map(|name| first(headers, name));
    let scheme =
        first_of(SCHEME_FIELDS).or_else(|| parameter(headers, "proto")).or_else(|| first_of(OTHER_SCHEME_FIELDS))?;
    // Traefik says `wss` for a WebSocket.
    Some(["https", "wss", "on", "ssl"].iter().any(|word| scheme.eq_ignore_ascii_case(word.as_bytes())))
}

/// The host that a trusted proxy's client asked for, if the proxy says.
pub(super) fn forwarded_host(headers: &HeaderMap) -> Option<&[u8]> {
    first(headers, "x-forwarded-host").or_else(|| parameter(headers, "host"))
}

/// In a chain of proxies, the first item is that of the one nearest to the client.
fn first<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h [u8]> {
    items(headers.get(name)?).next()
}

/// A parameter of `Forwarded` (RFC 7239). A proxy that writes the `X-Forwarded-` fields may be passing on the
/// client's own `Forwarded`, so it is read only in their absence.
fn parameter<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h [u8]> {
    let element = first(headers, "forwarded")?;
    if headers.contains_key("x-forwarded-proto") || headers.contains_key("x-forwarded-host") {
        return None;
    }
    element.split(|&byte| byte == b';').find_map(|pair| {
        let (key, value) = pair.trim_ascii().split_at_checked(name.len())?;
        let value = value.strip_prefix(b"=").filter(|_| key.eq_ignore_ascii_case(name.as_bytes()))?;
        Some(value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value))
    })
}

/// `None` for anything but a host name or address with an optional port, since the result goes into URLs.
fn split_authority(text: &[u8]) -> Option<(String, Option<u16>)> {
    let authority = Authority::try_from(text).ok()?;
    let host = authority.host();
    let port = match authority.as_str().strip_prefix(host)? {
        "" | ":" => None,
        rest => Some(rest.strip_prefix(':').filter(|digits| !digits.starts_with('+'))?.parse().ok()?),
    };
    let name = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
    (is_name && !name.is_empty()).then(|| (host.to_ascii_lowercase(), port))
}

#[cfg(test)]
mod tests {
    use http::HeaderName;

    use super::super::{Client, Peer};
    use super::*;

    fn origin(fields: &str, is_trusted: bool) -> Option<String> {
        let field =
            |line: &str| line.split_once(": ").map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let mut headers: HeaderMap =
            fields.split(" | ").filter_map(field).collect::<Vec<(HeaderName, _)>>().into_iter().collect();
        headers.entry(header::HOST).or_insert("inner:8080".parse().unwrap());
        let peer = Peer::new([127, 0, 0, 1].into(), false);
        let trusted = Vec::from_iter(is_trusted.then(|| peer.ip().into()));
        Client::new(&peer, &headers, &trusted).origin(&headers).map(|origin| origin.to_string())
    }

    #[test]
    fn each_way_to_spell_an_origin_gives_the_form_that_browsers_use() {
        for (fields, expected) in [
            ("X-Forwarded-Proto: https | X-Forwarded-Host: App.Test:443", "https://app.test"),
            ("X-Forwarded-Proto: HTTPS, http | X-Forwarded-Host: app.test, inner", "https://app.test"),
            ("X-Forwarded-Proto: wss | X-Forwarded-Host: app.test | X-Forwarded-Port: 443", "https://app.test"),
            ("X-Forwarded-Proto: ws | X-Forwarded-Host: app.test:80", "http://app.test"),
            ("X-Forwarded-Proto: https | Host: app.test | X-Forwarded-Port: 8443", "https://app.test:8443"),
            ("X-Forwarded-Proto: https | Host: app.test | X-Forwarded-Port: 80", "https://app.test"),
            ("X-Forwarded-Proto: http | Host: app.test | X-Forwarded-Port: 443", "http://app.test"),
            ("X-Forwarded-Proto: https | Host: app.test:443 | X-Forwarded-Port: 8443", "https://app.test"),
            ("X-Forwarded-Proto: https | X-Forwarded-Host: [2001:DB8::1]:8443", "https://[2001:db8::1]:8443"),
            ("Forwarded: for=192.0.2.1;Proto=https;host=\"app.test:443\", host=inner", "https://app.test"),
            ("X-Forwarded-Proto: http | Forwarded: proto=https;host=other.test", "http://inner:8080"),
            ("X-Forwarded-Scheme: https | Host: app.test", "https://app.test"),
            ("X-Forwarded-Ssl: on | Host: app.test", "https://app.test"),
            ("X-Forwarded-Ssl: off | Host: app.test", "http://app.test"),
            ("Front-End-Https: on | Host: app.test", "https://app.test"),
            ("CloudFront-Forwarded-Proto: https | Host: app.test", "https://app.test"),
        ] {
            assert_eq!(origin(fields, true).as_deref(), Some(expected), "{fields}");
        }
    }

    #[test]
    fn only_a_trusted_proxy_is_believed() {
        let fields = "X-Forwarded-Proto: https | X-Forwarded-Host: a | X-Forwarded-Port: 1 | Host: app.test";
        assert_eq!(origin(fields, false).as_deref(), Some("http://app.test"));
    }

    #[test]
    fn a_host_that_would_change_a_url_gives_no_origin() {
        for host in ["a@b", "a@a", "a/b", "a?b", "a b", "a:b", "a:99999", "a:+1", ":80", "a;b", "a\\b"] {
            assert_eq!(origin(&format!("X-Forwarded-Host: {host}"), true), None, "{host}");
        }
    }
}
