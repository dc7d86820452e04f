//! Who the client is, and the `X-Forwarded-*` fields that tell the app.

use std::net::{IpAddr, SocketAddr};

use http::header::{self, HeaderMap, HeaderValue};
use ipnet::IpNet;

use super::added::AddedFields;
use super::hop::{RequestFlags, items};
use super::origin::{self, PublicOrigin};
use super::request_id::{REQUEST_ID, RequestId};
use crate::config::FieldName;

static FORWARDED_FOR: FieldName = FieldName::new("x-forwarded-for", "X-Forwarded-For");
static FORWARDED_PROTO: FieldName = FieldName::new("x-forwarded-proto", "X-Forwarded-Proto");
static FORWARDED_PROTOCOL: FieldName = FieldName::new("x-forwarded-protocol", "X-Forwarded-Protocol");
static FORWARDED_SSL: FieldName = FieldName::new("x-forwarded-ssl", "X-Forwarded-Ssl");
static FORWARDED_HOST: FieldName = FieldName::new("x-forwarded-host", "X-Forwarded-Host");

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    ip: IpAddr,
    text: Box<str>,
    over_tls: bool,
}

/// The sender of one request.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub ip: IpAddr,
    /// The peer is one of `trusted_proxies`, so its forwarding fields are believed.
    pub is_proxied: bool,
    pub peer: &'a Peer,
}

impl Peer {
    pub fn new(ip: IpAddr, over_tls: bool) -> Self {
        let ip = ip.to_canonical();
        Self { ip, text: ip.to_string().into(), over_tls }
    }

    pub fn ip(&self) -> IpAddr {
        self.ip
    }
}

impl<'a> Client<'a> {
    /// Walks `X-Forwarded-For` from the right for as long as each hop is trusted to name the one before it.
    pub fn new(peer: &'a Peer, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        let is_trusted = |ip: IpAddr| trusted.iter().any(|network| network.contains(&ip));
        let mut client = Self { ip: peer.ip, is_proxied: is_trusted(peer.ip), peer };
        if client.is_proxied {
            for hop in headers.get_all(&FORWARDED_FOR.0).iter().flat_map(items).rev().map_while(parse_hop) {
                client.ip = hop;
                if !is_trusted(hop) {
                    break;
                }
            }
        }
        client
    }

    pub fn used_https(&self, headers: &HeaderMap) -> bool {
        self.is_proxied.then(|| origin::forwarded_https(headers)).flatten().unwrap_or(self.peer.over_tls)
    }

    /// The scheme, host and port that the client asked for. `None` without a well-formed host.
    pub fn origin(&self, headers: &HeaderMap) -> Option<PublicOrigin> {
        PublicOrigin::read(headers, self.is_proxied, self.used_https(headers))
    }

    /// Adds this hop. Fields that are not to be believed must be gone already.
    pub fn introduce(&self, headers: &mut HeaderMap, id: &RequestId, received: RequestFlags, added: &mut AddedFields) {
        let is_given = |headers: &HeaderMap, name: &FieldName| self.is_proxied && headers.contains_key(&name.0);
        let peer = self.peer.text.as_bytes();
        if is_given(headers, &FORWARDED_FOR) {
            let hops = headers.get_all(&FORWARDED_FOR.0).iter().map(HeaderValue::as_bytes).chain([peer]);
            let hops = hops.collect::<Vec<_>>().join(&b", "[..]);
            added.replace(headers, &FORWARDED_FOR, &hops);
        } else {
            added.set(headers, &FORWARDED_FOR, peer);
        }
        if received.has_odd_scheme && self.is_proxied {
            respell_scheme(headers, self.used_https(headers));
        }
        // Both are read before either is set, since setting one hides `Forwarded`.
        let scheme = (!is_given(headers, &FORWARDED_PROTO)).then(|| self.used_https(headers));
        if !is_given(headers, &FORWARDED_HOST) {
            match self.is_proxied.then(|| origin::forwarded_host(headers).map(<[u8]>::to_vec)).flatten() {
                Some(host) => added.set(headers, &FORWARDED_HOST, &host),
                None => added.copy_host(headers, &FORWARDED_HOST),
            }
        }
        if let Some(is_https) = scheme {
            added.set(headers, &FORWARDED_PROTO, if is_https { b"https" } else { b"http" });
        }
        if received.has_request_id {
            added.replace(headers, &REQUEST_ID, id.as_bytes());
        } else {
            added.set(headers, &REQUEST_ID, id.as_bytes());
        }
    }
}

/// Rewrites the scheme fields that are present so that they agree. gunicorn answers 400 if they do not, and takes only
/// these very words for HTTPS.
fn respell_scheme(headers: &mut HeaderMap, is_https: bool) {
    for (name, secure, plain) in
        [(&FORWARDED_PROTO, "https", "http"), (&FORWARDED_PROTOCOL, "ssl", "http"), (&FORWARDED_SSL, "on", "off")]
    {
        if headers.contains_key(&name.0) {
            headers.insert(&name.0, HeaderValue::from_static(if is_https { secure } else { plain }));
        }
    }
}

/// Whether every request has this field once it has been introduced.
pub fn is_introduced(name: &FieldName) -> bool {
    name.0 == header::HOST || [&FORWARDED_FOR, &FORWARDED_PROTO, &FORWARDED_HOST, &REQUEST_ID].contains(&name)
}

/// Load balancers add ports, brackets and quotes.
fn parse_hop(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?.trim_matches('"');
    let bare = text.trim_matches(['[', ']']).split('%').next()?.parse();
    bare.or_else(|_| text.parse::<SocketAddr>().map(|address| address.ip())).ok().map(|ip| ip.to_canonical())
}
