//! Nothing that a client writes in `X-Forwarded-For` changes the address that it is known by, and no
//! forwarding field makes the public origin anything but a scheme, a host and a port.

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, Uri};
use ipnet::IpNet;

use crate::proxy::{Client, Peer};

pub fn check(input: &[u8]) {
    let Ok(written) = HeaderValue::from_bytes(input) else { return };
    let (client, proxy) = (IpAddr::from([203, 0, 113, 7]), IpAddr::from([10, 0, 0, 1]));
    let trusted = [IpNet::new(proxy, 8).unwrap()];
    let known_by = |peer, fields: &[&HeaderValue]| {
        let headers: HeaderMap =
            fields.iter().map(|&field| ("x-forwarded-for".parse().unwrap(), field.clone())).collect();
        Client::new(&Peer::new(peer, false), &headers, &trusted).ip
    };
    assert_eq!(known_by(client, &[&written]), client);

    // Proxies add to the field, or add a field.
    let extended = HeaderValue::from_bytes(&[input, b", 203.0.113.7, 10.0.0.2"].concat()).unwrap();
    assert_eq!(known_by(proxy, &[&extended]), client);
    assert_eq!(known_by(proxy, &[&written, &HeaderValue::from_static("203.0.113.7:4711")]), client);

    for name in ["host", "x-forwarded-host", "x-forwarded-port", "forwarded"] {
        let mut headers = HeaderMap::new();
        headers.insert("host", HeaderValue::from_static("app.test"));
        headers.insert(name, written.clone());
        if let Some(origin) = Client::new(&Peer::new(proxy, false), &headers, &trusted).origin(&headers) {
            let url: Uri = format!("{origin}/path").parse().unwrap();
            assert_eq!((url.host(), url.port_u16(), url.path()), (Some(&*origin.host), origin.port(), "/path"));
            assert!(origin.is_origin_of(origin.to_string().as_bytes()));
        }
    }

    // From a proxy the field is believed, and an address has one form.
    let believed = known_by(proxy, &[&written]);
    assert_eq!(believed, believed.to_canonical());
    let last = String::from_utf8_lossy(input).rsplit(',').next().and_then(|hop| hop.trim_ascii().parse().ok());
    if let Some(last) = last.as_ref().map(IpAddr::to_canonical).filter(|last| !trusted[0].contains(last)) {
        assert_eq!(believed, last);
    }
}
