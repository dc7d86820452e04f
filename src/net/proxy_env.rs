//! The outgoing proxy that the environment names, read as curl reads it.

use http::Uri;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::url::{is_https, is_loopback};

/// A login may hold anything, such as the backslash in `DOMAIN\user`. Escapes that it already has are kept.
const ESCAPED_IN_LOGIN: &AsciiSet = &NON_ALPHANUMERIC.remove(b'%').remove(b':');

/// The proxy for `url`, if it needs one. A variable that cannot be read is an error, not a direct connection.
pub fn proxy_for(url: &Uri) -> Result<Option<Intercept>, String> {
    let own = if is_https(url) { "https_proxy" } else { "http_proxy" };
    // A proxy's loopback is not ours.
    let Some((name, proxy)) = variable(own).or_else(|| variable("all_proxy")).filter(|_| !is_loopback(url)) else {
        return Ok(None);
    };
    let exceptions = variable("no_proxy").unwrap_or_default().1;
    let through = |proxy: String| Matcher::builder().all(proxy).no(exceptions.clone()).build().intercept(url);
    // The matcher gives no proxy both for an exception and for a URL that it cannot parse.
    if through("http://proxy".to_owned()).is_none() {
        return Ok(None);
    }
    // The value may hold a password, so the message does not repeat it.
    through(escape_login(&proxy)).map(Some).ok_or_else(|| format!("{name} is not a URL such as http://proxy:3128"))
}

/// The name and value of the lower-case variable, or else the upper-case one. An empty one counts as unset.
fn variable(name: &str) -> Option<(String, String)> {
    [name.to_owned(), name.to_uppercase()].into_iter().find_map(|name| {
        let value = std::env::var(&name).ok()?.trim().to_owned();
        (!value.is_empty()).then_some((name, value))
    })
}

fn escape_login(proxy: &str) -> String {
    let (scheme, rest) = proxy.split_once("://").unwrap_or(("http", proxy));
    let Some((login, host)) = rest.rsplit_once('@') else { return format!("{scheme}://{rest}") };
    format!("{scheme}://{}@{host}", utf8_percent_encode(login, ESCAPED_IN_LOGIN))
}
