//! HTTP and HTTPS URLs.

use std::net::IpAddr;

use http::Uri;
use http::uri::Scheme;

/// Reads an absolute HTTP or HTTPS URL. The error does not repeat the text, which may hold a password.
pub fn parse_url(text: &str) -> Result<Uri, String> {
    let url = text.trim().parse::<Uri>().ok().filter(|url| is_https(url) || url.scheme() == Some(&Scheme::HTTP));
    let url = url.filter(|url| url.host().is_some_and(|host| !host.is_empty()));
    let url = url.ok_or("expected a URL such as https://login.example.com/path")?;
    let authority = url.authority().map_or("", |authority| authority.as_str());
    if authority.contains('@') {
        return Err("a user name or password in the URL is not supported".to_owned());
    }
    if url.port().is_none() && Some(authority) != url.host() {
        return Err("the URL's port is not a number from 0 to 65535".to_owned());
    }
    Ok(url)
}

pub fn is_https(url: &Uri) -> bool {
    url.scheme() == Some(&Scheme::HTTPS)
}

pub fn is_loopback(url: &Uri) -> bool {
    let host = bare_host(url);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}

/// A URL for messages: without its query, which may hold a secret.
pub fn shown(url: &Uri) -> String {
    format!("{}{}", origin(url), url.path())
}

/// Where a `Location` leads (RFC 3986, section 5.2). Dot segments are left to the server.
pub(super) fn resolve(base: &Uri, location: &str) -> Result<Uri, String> {
    let has_scheme = location.split(['/', '?', '#']).next().is_some_and(|first| first.contains(':'));
    let prefix = match location.as_bytes() {
        _ if has_scheme => String::new(),
        [b'/', b'/', ..] => format!("{}:", base.scheme_str().unwrap_or_default()),
        [b'/', ..] => origin(base),
        [b'?', ..] => shown(base),
        _ => shown(base).trim_end_matches(|character| character != '/').to_owned(),
    };
    parse_url(&(prefix + location))
}

fn origin(url: &Uri) -> String {
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}://{}{port}", url.scheme_str().unwrap_or_default(), url.host().unwrap_or_default())
}

pub(super) fn origin_form(url: &Uri) -> String {
    url.query().map_or_else(|| url.path().to_owned(), |query| format!("{}?{query}", url.path()))
}

pub(super) fn bare_host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub(super) fn port(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if is_https(url) { 443 } else { 80 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_resolved_against_the_url_that_gave_it() {
        let base = parse_url("https://id.example:8443/realm/certs?v=1").unwrap();
        for (location, expected) in [
            ("http://other.example/keys", "http://other.example/keys"),
            ("//other.example/keys", "https://other.example/keys"),
            ("/keys?from=https://x", "https://id.example:8443/keys?from=https://x"),
            ("keys", "https://id.example:8443/realm/keys"),
            ("?v=2", "https://id.example:8443/realm/certs?v=2"),
        ] {
            assert_eq!(resolve(&base, location).unwrap(), expected);
        }
        assert!(resolve(&base, "file:///keys.json").is_err());
    }

    #[test]
    fn only_the_machine_itself_is_loopback() {
        for host in ["localhost", "LOCALHOST:80", "127.0.0.1", "127.9.9.9:1", "[::1]:80", "[::ffff:127.0.0.1]"] {
            assert!(is_loopback(&parse_url(&format!("http://{host}/")).unwrap()), "{host}");
        }
        for host in ["localhost.example", "127.0.0.1.example", "10.0.0.1", "0.0.0.0", "[::2]"] {
            assert!(!is_loopback(&parse_url(&format!("http://{host}/")).unwrap()), "{host}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_repeating_it() {
        for text in ["id.example", "ftp://id.example", "https://", "https://a:hunter2@id.example", "http://id:99999"] {
            assert!(!parse_url(text).unwrap_err().contains("hunter2"), "{text}");
        }
    }
}
