//! Once a token is accepted, the app finds no other under the cookie's name, and loses no other cookie.
//!
//! The input is a `Cookie` field, in which `$` stands for a good token.

use std::sync::{Arc, LazyLock};

use http::request::Parts;
use http::{Request, header};

use super::{NOW, SECRET, at_once, gateway, sign};
use crate::gateway::Snapshot;

static GATEWAY: LazyLock<Arc<Snapshot>> = LazyLock::new(|| gateway("token: {cookie: jwt}"));
static TOKEN: LazyLock<String> = LazyLock::new(|| sign(br#"{"alg":"HS256"}"#, br#"{"exp":5e9}"#, SECRET));

pub fn check(input: &[u8]) {
    let field = input.split(|&byte| byte == b'$').collect::<Vec<_>>().join(TOKEN.as_bytes());
    let Ok(request) = Request::builder().header(header::COOKIE, field).body(()) else { return };
    let (mut request, ()) = request.into_parts();
    let issuer_set = &GATEWAY.routes[0].issuer_set;
    let Ok(Some(accepted)) = at_once(GATEWAY.authenticator.accept(issuer_set, &request, [127, 0, 0, 1].into(), NOW))
    else {
        return;
    };
    assert!(accepted.caller.token.starts_with(TOKEN.as_bytes()));

    let before = as_django_reads(&request);
    issuer_set.remove_tokens(&mut request, Some(&accepted.caller.token));
    let after = as_django_reads(&request);
    for (_, value) in after.iter().filter(|(name, _)| name == "jwt") {
        let lower = value.to_ascii_lowercase();
        let mut prefixes =
            ["bearer", "jwt"].into_iter().flat_map(|word| [" ", "%20", "+"].map(|space| [word, space].concat()));
        let token =
            prefixes.find(|prefix| lower.starts_with(prefix)).map_or(&value[..], |prefix| &value[prefix.len()..]);
        assert!(token.is_empty() || *token.as_bytes() == *accepted.caller.token, "{value:?} was not checked");
    }
    let is_other = |(name, _): &&(String, String)| name != "jwt" && name.bytes().all(|byte| byte.is_ascii_graphic());
    assert!(before.iter().filter(is_other).eq(after.iter().filter(is_other)), "another cookie changed");
}

fn as_django_reads(request: &Parts) -> Vec<(String, String)> {
    let field = request.headers.get(header::COOKIE).map(|field| String::from_utf8_lossy(field.as_bytes()));
    let cookie = |(name, value): (&str, &str)| {
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        (name.trim().to_owned(), unquoted.unwrap_or(value).to_owned())
    };
    field.unwrap_or_default().split(';').filter_map(|pair| pair.split_once('=')).map(cookie).collect()
}
