//! The same random exchanges go directly and through the gateway, over every pair of HTTP versions.
//! Both ends must see the same, but for the changes that docs/proxy.md lists.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use h2::SendStream;
use http::{HeaderMap, Response};

use super::h2_peers::*;
use super::splitter::{Random, splitter};
use crate::harness::*;

const SEED: u64 = 0x7011_6a7e;
const EXCHANGES: usize = 40;
/// The fields that frame a message or belong to one hop, and those that the gateway adds.
const CHANGED: &str = "connection te content-length transfer-encoding trailer date x-forwarded-for x-forwarded-host x-forwarded-proto x-request-id";
const FIELDS: [(&str, &str); 10] = [
    ("SOAPAction", "\"urn:a\""),
    ("x-api-KEY", "a, b"),
    ("x-api-key", "c"),
    ("X_Under", "1"),
    ("X-Empty", ""),
    ("ETag", "W/\"1\""),
    ("Set-Cookie", "a=1; Path=/"),
    ("Set-Cookie", "b=2"),
    ("Content-Type", "application/grpc-web"),
    ("X-Text", "caf\u{e9}\tContent-Length: 1"),
];

type Fields = Vec<(String, String)>;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Version {
    Http10,
    Http11,
    Http2,
}

/// A request or a reply, in no version yet.
struct Content {
    fields: Fields,
    pieces: Vec<Vec<u8>>,
    has_length: bool,
    has_trailer: bool,
}

struct Exchange {
    method: &'static str,
    target: String,
    request: Content,
    status: u16,
    reply: Content,
}

/// The exchanges, and the last request that an app got.
struct Script {
    exchanges: Vec<Exchange>,
    seen: Mutex<Option<Message>>,
}

enum Client {
    Http1(Version, SocketAddr, Option<Connection>),
    Http2(H2Client),
}

#[test]
fn an_http_1_0_app_and_its_clients_see_no_difference() {
    compare(Version::Http10);
}

#[test]
fn an_http_1_1_app_and_its_clients_see_no_difference() {
    compare(Version::Http11);
}

#[test]
fn an_http_2_app_and_its_clients_see_no_difference() {
    compare(Version::Http2);
}

fn compare(app_version: Version) {
    let mut random = Random(SEED + app_version as u64);
    let exchanges = (0..EXCHANGES).map(|number| Exchange::random(number, &mut random)).collect();
    let script = Arc::new(Script { exchanges, seen: Mutex::default() });
    let (http10, http11) = (http1_app(&script, Version::Http10), http1_app(&script, Version::Http11));
    let http2 = http2_app(&script);
    let app = |version| [http10.address, http11.address, http2.address][version as usize];

    let scheme = if app_version == Version::Http2 { "h2c" } else { "http" };
    let servers = format!("servers: '{scheme}://{}'", splitter(app(app_version), SEED));
    let gateway = Gateway::start(&format!(
        "
        upstreams:
          buffer: {{{servers}, buffer_body: 1MiB}}
          stream: {{{servers}, buffer_body: 1KiB}}
          spool: {{{servers}, buffer_body: 1KiB, spool_body: 1MiB}}
        defaults: {{auth: public}}
        routes: [{{path: /buffer, upstream: buffer}}, {{path: /stream, upstream: stream}}, {{path: /spool, upstream: spool}}]
        "
    ));
    for version in [Version::Http10, Version::Http11, Version::Http2] {
        let (mut direct, mut proxied) =
            (Client::new(version, app(version)), Client::new(version, splitter(gateway.address, SEED)));
        let pair = [version, app_version];
        for exchange in &script.exchanges {
            let run = |client: &mut Client| {
                let reply = client.run(exchange);
                [script.seen.lock().unwrap().take().expect("the app got nothing"), reply]
                    .map(|seen| comparable(seen, pair))
            };
            for (direct, proxied) in run(&mut direct).into_iter().zip(run(&mut proxied)) {
                let case = format!("{pair:?} {} {}", exchange.method, exchange.target);
                assert_eq!((proxied.line, proxied.headers), (direct.line, direct.headers), "{case}");
                assert_eq!(proxied.trailers, direct.trailers, "{case}");
                assert!(proxied.body == direct.body, "{case}: {} bytes, not {}", proxied.body.len(), direct.body.len());
            }
        }
    }
}

/// Takes out what the gateway or a version of HTTP may change.
fn comparable(mut message: Message, pair: [Version; 2]) -> Message {
    let words: Vec<_> = message.line.split(' ').filter(|word| !word.starts_with("HTTP/")).collect();
    let has_http2 = pair.contains(&Version::Http2);
    // HTTP/2 has no reason phrase and no letter case.
    message.line = words[..if has_http2 && message.line.starts_with("HTTP/") { 1 } else { words.len() }].join(" ");
    message.headers.retain(|(name, _)| !CHANGED.split(' ').any(|changed| name.eq_ignore_ascii_case(changed)));
    message.headers.iter_mut().filter(|_| has_http2).for_each(|(name, _)| name.make_ascii_lowercase());
    // Only the order of fields with the same name has a meaning.
    message.headers.sort_by_key(|(name, _)| name.to_lowercase());
    message.trailers.retain(|_| !pair.contains(&Version::Http10));
    message.trailers.iter_mut().for_each(|(name, _)| name.make_ascii_lowercase());
    message
}

impl Exchange {
    fn random(number: usize, random: &mut Random) -> Self {
        let method = random.pick(&["GET", "HEAD", "POST", "POST", "PUT", "DELETE", "PROPFIND"]);
        let route = random.pick(&["buffer", "stream", "spool"]);
        let rest = random.pick(&["", "/", "/a%2fb?c=%zz&d", "/a|b?q={a}[0]", "/x?"]);
        let mut request = Content::random(random, method != "HEAD");
        // A buffered body loses its trailers.
        request.has_trailer = false;
        request.fields.push(("X-Exchange".into(), number.to_string()));
        let status = random.pick(&[200, 200, 200, 201, 204, 302, 304, 404, 500]);
        let reply = Content::random(random, !matches!(status, 204 | 304));
        Self { method, target: format!("/{route}{rest}"), request, status, reply }
    }

    fn reply_has_body(&self) -> bool {
        self.method != "HEAD" && !matches!(self.status, 204 | 304)
    }
}

impl Content {
    fn random(random: &mut Random, may_have_body: bool) -> Self {
        let fields =
            (0..random.below(8)).map(|_| random.pick(&FIELDS)).map(|(name, value)| (name.into(), value.into()));
        let fields = fields.collect();
        let size = if may_have_body { random.pick(&[0, 0, 1, 30, 1024, 1025, 20_000, 300_000]) } else { 0 };
        // Bytes that could be taken for framing.
        let words = ["\r\n\r\n", "0\r\n\r\n", "GET /<\" HTTP/1.1\r\n", "\n", "0123456789abcdef", "\0\u{ff}"];
        let body: Vec<_> =
            std::iter::repeat_with(|| random.pick(&words)).flat_map(str::bytes).take(size.min(3000)).collect();
        let body: Vec<_> = body.iter().copied().chain(std::iter::repeat(b'x')).take(size).collect();
        let has_length = !may_have_body || random.below(2) == 0;
        let pieces = random.split(&body, 4).into_iter().map(Vec::from).collect();
        Self { fields, pieces, has_length, has_trailer: !has_length && random.below(2) == 0 }
    }

    /// With the fields that frame it. An HTTP/1.0 request always needs a length.
    fn head(&self, needs_length: bool) -> Fields {
        let length =
            (self.has_length || needs_length).then(|| ("Content-Length", self.pieces.concat().len().to_string()));
        let framing = length.into_iter().chain(self.has_trailer.then(|| ("Trailer", "Sum".into())));
        self.fields.iter().cloned().chain(framing.map(|(name, value)| (name.into(), value))).collect()
    }

    fn as_http1(&self, start: &str, version: Version, has_body: bool) -> Vec<u8> {
        let is_chunked = version == Version::Http11 && !self.has_length;
        let fields = self.head(version == Version::Http10 && !start.starts_with("HTTP/"));
        let lines: String = fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let mut bytes = format!("{start}{lines}{}\r\n", if is_chunked { "Transfer-Encoding: chunked\r\n" } else { "" })
            .into_bytes();
        if has_body && is_chunked {
            for piece in &self.pieces {
                bytes.extend([format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat());
            }
            bytes.extend(format!("0\r\n{}\r\n", if self.has_trailer { "Sum: 7\r\n" } else { "" }).bytes());
        } else if has_body {
            bytes.extend(self.pieces.concat());
        }
        bytes
    }

    fn send_as_http2(&self, mut stream: SendStream<Bytes>) -> Result<(), h2::Error> {
        self.pieces.iter().try_for_each(|piece| stream.send_data(piece.clone().into(), false))?;
        match self.has_trailer {
            true => stream.send_trailers(HeaderMap::from_iter([("sum".parse().unwrap(), 7.into())])),
            false => stream.send_data(Bytes::new(), true),
        }
    }
}

impl Script {
    fn exchange_for(&self, request: Message) -> &Exchange {
        let exchange = &self.exchanges[request.header("X-Exchange").unwrap().parse::<usize>().unwrap()];
        assert!(self.seen.lock().unwrap().replace(request).is_none(), "a request came twice");
        exchange
    }
}

fn http1_app(script: &Arc<Script>, version: Version) -> App {
    let script = script.clone();
    App::raw(move |request, stream| {
        request.read_body(stream)?;
        let exchange = script.exchange_for(request.clone());
        let start = format!("HTTP/1.{} {} As Scripted\r\n", version as u8, exchange.status);
        stream.get_mut().write_all(&exchange.reply.as_http1(&start, version, exchange.reply_has_body()))?;
        if version == Version::Http10 { Err(io::ErrorKind::Other.into()) } else { Ok(Vec::new()) }
    })
}

fn http2_app(script: &Arc<Script>) -> H2App {
    let script = script.clone();
    H2App::start(100, move |Call { request, mut respond, .. }| {
        let script = script.clone();
        async move {
            let (mut head, mut body) = request.into_parts();
            head.headers.insert("host", head.uri.authority().unwrap().as_str().parse().unwrap());
            let line = format!("{} {}", head.method, head.uri.path_and_query().unwrap());
            let exchange = script.exchange_for(message(line, &head.headers, read_body(&mut body).await?));
            let reply = Response::builder().status(exchange.status);
            let reply = exchange
                .reply
                .head(false)
                .iter()
                .fold(reply, |reply, (name, value)| reply.header(name, value.as_bytes()));
            let stream = respond.send_response(reply.body(()).unwrap(), !exchange.reply_has_body())?;
            if exchange.reply_has_body() { exchange.reply.send_as_http2(stream) } else { Ok(()) }
        }
    })
}

fn message(line: String, headers: &HeaderMap, (body, trailers): (Vec<u8>, HeaderMap)) -> Message {
    let list = |fields: &HeaderMap| {
        fields
            .iter()
            .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()))
            .collect()
    };
    Message { line, headers: list(headers), body, trailers: list(&trailers) }
}

impl Client {
    fn new(version: Version, address: SocketAddr) -> Self {
        if version == Version::Http2 {
            Self::Http2(H2Client::connect(address))
        } else {
            Self::Http1(version, address, None)
        }
    }

    /// HTTP/1.1 and HTTP/2 keep one connection for all exchanges.
    fn run(&mut self, Exchange { method, target, request, .. }: &Exchange) -> Message {
        match self {
            Self::Http1(version, address, kept) => {
                kept.take_if(|_| *version == Version::Http10);
                let connection = kept.get_or_insert_with(|| Connection::open(*address));
                let start = format!("{method} {target} HTTP/1.{}\r\nHost: a\r\nTE: trailers\r\n", *version as u8);
                connection.write(request.as_http1(&start, *version, true)).unwrap();
                Message::clone(&if *method == "HEAD" { connection.read_head() } else { connection.read() }.unwrap())
            }
            Self::Http2(client) => {
                let fields = request.head(false);
                let fields: Vec<_> = fields.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
                let (reply, stream) = client.send(method, target, &fields, true);
                request.send_as_http2(stream).unwrap();
                let (head, mut body) = client.wait(reply).unwrap().into_parts();
                message(
                    format!("HTTP/2 {}", head.status.as_str()),
                    &head.headers,
                    client.wait(read_body(&mut body)).unwrap(),
                )
            }
        }
    }
}
