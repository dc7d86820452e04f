//! A small HTTP client for keys and the admin API: one connection for each request.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select_ok;
use http::header::{ACCEPT, ACCEPT_ENCODING, HOST, LOCATION, PROXY_AUTHORIZATION, USER_AGENT};
use http::uri::Scheme;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper_util::client::proxy::matcher::Intercept;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::proxy_env::proxy_for;
use super::stream::Stream;
use super::url::{bare_host, is_https, origin_form, port, resolve, shown};
use super::{describe, tls};
use crate::config::{Pem, Size};

const AGENT: HeaderValue = HeaderValue::from_static(concat!("tollgate/", env!("CARGO_PKG_VERSION")));
const MAX_REDIRECTS: usize = 5;
/// The head start that each of a host's addresses has over the next (RFC 8305, section 5).
const ADDRESS_DELAY: Duration = Duration::from_millis(250);

type BoxError = Box<dyn Error + Send + Sync>;

/// Its errors are sentences that name the URL, without the query.
pub struct Client {
    /// Absent for the system's roots, which are read only when a request needs them.
    tls: Option<Arc<ClientConfig>>,
    timeout: Duration,
    max_body: Size,
}

impl Client {
    /// Trusts `ca`, or the system's roots. `timeout` covers a whole request, from name look-up to the last byte.
    pub fn new(ca: Option<&Pem>, timeout: Duration, max_body: Size) -> Result<Self, String> {
        let tls = ca.map(|ca| tls::client_config(Some(ca), &[])).transpose()?;
        Ok(Self { tls, timeout, max_body })
    }

    /// Sends one request to its absolute URL. Any status is a success, and a redirect is not followed.
    pub async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>, String> {
        let url = shown(request.uri());
        match timeout(self.timeout, self.exchange(request)).await {
            Ok(reply) => reply.map_err(|error| format!("cannot fetch {url}: {}", describe(&*error))),
            Err(_) => Err(format!("cannot fetch {url}: no full answer within {:?}", self.timeout)),
        }
    }

    /// Gets a JSON document, following redirects. `permit` is asked before each URL. Only 200 is a success.
    pub async fn get(&self, url: &Uri, permit: impl Fn(&Uri) -> Result<(), String>) -> Result<Response<Bytes>, String> {
        let mut next = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            permit(&next)?;
            let request = Request::get(&next).header(ACCEPT, "application/json, application/jwk-set+json, */*;q=0.1");
            let reply = self.send(request.body(Bytes::new()).map_err(|error| error.to_string())?).await?;
            match (reply.status(), reply.headers().get(LOCATION).and_then(|location| location.to_str().ok())) {
                (StatusCode::OK, _) => return Ok(reply),
                (status, Some(location)) if status.is_redirection() => {
                    next = resolve(&next, location).map_err(|cause| format!("{} redirects: {cause}", shown(&next)))?;
                }
                (status, _) => return Err(format!("{} answered {status}", shown(&next))),
            }
        }
        Err(format!("{} redirects more than {MAX_REDIRECTS} times", shown(url)))
    }

    async fn exchange(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, BoxError> {
        let url = request.uri().clone();
        let proxy = proxy_for(&url)?;
        let stream = self.connect(&url, proxy.as_ref()).await?;

        let headers = request.headers_mut();
        headers.entry(HOST).or_insert(url.authority().ok_or("the URL has no host")?.as_str().try_into()?);
        headers.entry(USER_AGENT).or_insert(AGENT);
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        match proxy.filter(|_| !is_https(&url)) {
            Some(proxy) => headers.extend(proxy.basic_auth().map(|login| (PROXY_AUTHORIZATION, login.clone()))),
            None => *request.uri_mut() = origin_form(&url).parse()?,
        }

        let (reply, _connection) = round_trip(stream, request).await?;
        let (head, body) = reply.into_parts();
        match Limited::new(body, self.max_body.bytes()).collect().await {
            Ok(body) => Ok(Response::from_parts(head, body.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => Err(format!("it is larger than {}", self.max_body).into()),
            Err(error) => Err(error),
        }
    }

    async fn connect(&self, url: &Uri, proxy: Option<&Intercept>) -> Result<Stream, BoxError> {
        let tcp = match proxy {
            None => dial(url).await?,
            Some(proxy) => through(proxy, url)
                .await
                .map_err(|error| format!("the proxy at {}: {}", shown(proxy.uri()), describe(&*error)))?,
        };
        if !is_https(url) {
            return Ok(Stream::Tcp(tcp));
        }
        let config = self.tls.clone().map_or_else(|| tls::client_config(None, &[]), Ok)?;
        Ok(tls::connect(config, url.host().unwrap_or_default(), tcp).await?)
    }
}

/// A connection that leads to `url`: the proxy's own for plain HTTP, and a tunnel for HTTPS.
async fn through(proxy: &Intercept, url: &Uri) -> Result<TcpStream, BoxError> {
    if proxy.uri().scheme() != Some(&Scheme::HTTP) {
        return Err("only http:// proxies are supported".into());
    }
    let tcp = dial(proxy.uri()).await?;
    if !is_https(url) {
        return Ok(tcp);
    }
    let target = format!("{}:{}", url.host().unwrap_or_default(), port(url));
    let mut request = Request::connect(&target).header(HOST, &target).header(USER_AGENT, AGENT).body(Bytes::new())?;
    request.headers_mut().extend(proxy.basic_auth().map(|login| (PROXY_AUTHORIZATION, login.clone())));
    let (reply, _connection) = round_trip(Stream::Tcp(tcp), request).await?;
    if !reply.status().is_success() {
        return Err(format!("it answered {}", reply.status()).into());
    }
    // The client speaks first in TLS, so nothing has been read past the proxy's answer.
    match hyper::upgrade::on(reply).await?.downcast::<TokioIo<Stream>>().map(|parts| parts.io.into_inner()) {
        Ok(Stream::Tcp(tcp)) => Ok(tcp),
        _ => Err("it opened no tunnel".into()),
    }
}

/// Races the host's addresses, so that one which swallows packets does not use up the time allowed.
async fn dial(url: &Uri) -> Result<TcpStream, BoxError> {
    let attempt = |(address, turn)| {
        Box::pin(async move {
            sleep(ADDRESS_DELAY * turn).await;
            TcpStream::connect(address).await
        })
    };
    let attempts: Vec<_> = lookup_host((bare_host(url), port(url))).await?.zip(0u32..).map(attempt).collect();
    if attempts.is_empty() {
        return Err("the host has no address".into());
    }
    Ok(select_ok(attempts).await?.0)
}

/// The reply's head, and the task that drives the connection until it is dropped.
async fn round_trip(
    stream: Stream,
    request: Request<Bytes>,
) -> hyper::Result<(Response<Incoming>, JoinSet<hyper::Result<()>>)> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let mut task = JoinSet::new();
    task.spawn(connection.with_upgrades());
    Ok((sender.send_request(request.map(Full::new)).await?, task))
}
