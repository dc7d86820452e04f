//! Deciding for a proxy that is already in place, and that does the forwarding itself.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, Uri, header};
use ipnet::IpNet;

use super::permit::Permit;
use super::route::Endpoint;
use crate::config::RequestFrom;
use crate::http1::escape_irregular;
use crate::proxy::{self, Peer, RequestFlags};
use crate::refusal::Refusal;

/// For `request_from: x-original`: replaces the `X-Original-*` fields with the `X-Forwarded-*` ones that say the same.
/// ingress-nginx passes on the client's own `X-Forwarded-Host` and `-Uri`, so none of those may stay.
pub(super) fn translate(headers: &mut HeaderMap, request_from: RequestFrom) -> Result<(), Refusal> {
    if request_from == RequestFrom::XForwarded {
        return Ok(());
    }
    let missing = || Refusal::BadRequest("`request_from: x-original` needs one each of X-Original-Method and -URL");
    let (method, url) = only(headers, "x-original-method").zip(only(headers, "x-original-url")).ok_or_else(missing)?;
    let [scheme, host, target] =
        split_url(url.as_bytes()).ok_or(Refusal::BadRequest("X-Original-URL is not an absolute HTTP URL"))?;
    headers.remove("x-original-method");
    headers.remove("x-original-url");
    headers.insert("x-forwarded-method", method);
    headers.insert("x-forwarded-proto", scheme);
    headers.insert("x-forwarded-host", host);
    headers.insert("x-forwarded-uri", target);
    Ok(())
}

/// The host is the client's own text, so only a slash ends it: a `?` in it must not hide the path.
fn split_url(url: &[u8]) -> Option<[HeaderValue; 3]> {
    let (scheme, rest) = url.split_at(memchr::memchr(b':', url)?);
    let rest = rest.strip_prefix(b"://").filter(|_| matches!(scheme, b"http" | b"https"))?;
    let (host, target) = rest.split_at(memchr::memchr(b'/', rest)?);
    let value = |bytes| HeaderValue::from_bytes(bytes).ok();
    Some([value(scheme)?, value(host)?, value(target)?])
}

/// The value of a field that appears exactly once.
fn only(headers: &HeaderMap, name: &str) -> Option<HeaderValue> {
    let mut values = headers.get_all(name).iter();
    values.next().filter(|_| values.next().is_none()).cloned()
}

/// Turns the proxy's question into the request that it asks about.
pub fn receive(request: &mut Parts, peer: &Peer, trusted: &[IpNet]) -> Result<RequestFlags, Refusal> {
    // The answer may hold the secrets in `headers`, and the question is taken on trust.
    if !trusted.iter().any(|network| network.contains(&peer.ip())) {
        return Err(Refusal::BadRequest("a forward-auth listener answers only trusted_proxies"));
    }
    let missing = || Refusal::BadRequest("forward-auth needs one each of X-Forwarded-Method, -Host and -Uri");
    let field = |name| only(&request.headers, name).ok_or_else(missing);
    let (method, host, target) = (field("x-forwarded-method")?, field("x-forwarded-host")?, field("x-forwarded-uri")?);
    request.method =
        Method::from_bytes(method.as_bytes()).map_err(|_| Refusal::BadRequest("the method is malformed"))?;
    // A fragment is no part of a target, and would hide the rest of the path from the rules.
    let is_path = target.as_bytes().starts_with(b"/") && !target.as_bytes().contains(&b'#');
    let target = escape_irregular(target.as_bytes());
    request.uri =
        Uri::try_from(&*target).ok().filter(|_| is_path).ok_or(Refusal::BadRequest("the target is not a path"))?;
    request.headers.insert(header::HOST, host);
    // The proxy will pass on whatever these name, so the rules must see it too.
    request.headers.remove(header::CONNECTION);
    let mut received = proxy::receive(request)?;
    // `Upgrade` does not survive the hop to this listener.
    received.is_websocket = request.headers.contains_key(header::SEC_WEBSOCKET_KEY);
    Ok(received)
}

/// The proxy overwrites the user headers with these, but nothing can be removed. So a request that carries
/// something that the gateway would have removed is refused.
pub fn allow(permit: &Permit, request: &mut Parts) -> Result<Response<Bytes>, Refusal> {
    // A yes would send it to the app, past the rules of the route that the endpoint stands in front of.
    if let Some(Endpoint::Page(_)) = permit.target().endpoint {
        return Err(Refusal::BadRequest(
            "the proxy must pass requests for /.tollgate/ to the gateway, and not ask about them",
        ));
    }
    if permit.target().endpoint.is_some() {
        return Err(Refusal::BadRequest("a token endpoint is answered only by a listener in proxy mode"));
    }
    if permit.remove_unchecked_tokens(request) {
        return Err(Refusal::BadRequest("the request has two different tokens"));
    }
    let had_own_cookies = permit.remove_own_cookies(&mut request.headers);
    let overwritten = &permit.context.snapshot.user_headers;
    let mut told = permit.user_headers(request);
    let count_others = |headers: &http::HeaderMap| headers.keys().filter(|name| !overwritten.contains(name)).count();
    let sent = count_others(&request.headers);
    permit.remove_reserved(&mut request.headers);
    // The proxy chooses the app, whatever the route's `upstream` says.
    permit.context.snapshot.reserved.remove_from(&mut request.headers, permit.context.client.is_proxied);
    if count_others(&request.headers) < sent {
        return Err(Refusal::BadRequest("the request has a header that only the gateway may set"));
    }
    let mut response = Response::new(Bytes::new());
    // An upstream's own headers are for the gateway's connections to it. A field that clients send for themselves,
    // and that only another route replaces, gets the client's value back.
    let mut value = |name| told.remove(name).or_else(|| request.headers.remove(name));
    *response.headers_mut() =
        overwritten.iter().map(|name| (name.clone(), value(name).unwrap_or(HeaderValue::from_static("")))).collect();
    let headers = response.headers_mut();
    if had_own_cookies {
        // An empty field would look like none.
        headers.insert("x-app-cookie", request.headers.remove(header::COOKIE).unwrap_or(HeaderValue::from_static("-")));
    }
    if let Some(value) = permit.provider_authorization() {
        headers.insert("x-app-authorization", value.clone());
    }
    Ok(response)
}

/// Repeats each `Set-Cookie` under a name of its own, since proxies can copy only one value of a field.
pub(super) fn number_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers.get_all(header::SET_COOKIE).iter().cloned().collect();
    for (name, cookie) in
        ["x-set-cookie-1", "x-set-cookie-2", "x-set-cookie-3", "x-set-cookie-4"].into_iter().zip(cookies)
    {
        headers.insert(name, cookie);
    }
}
