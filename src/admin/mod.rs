//! The admin listener: health, metrics, and the revocation API.

mod reply;
mod revocations;
mod users;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use self::reply::{json_reply, refusal, reply};
use crate::config::Secret;
use crate::gateway::Snapshot;
use crate::net::proxy_protocol;
use crate::net::rewind::Rewind;
use crate::observe::{health, metrics};

const MAX_CONNECTIONS: usize = 256;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Admin {
    view: ArcSwap<View>,
    is_ready: AtomicBool,
    /// Set once nothing was loading. What a reload adds is only listed, since all nodes reload at once.
    has_loaded: AtomicBool,
}

/// What the admin listener needs of the configuration in force.
pub struct View {
    pub snapshot: Arc<Snapshot>,
    pub token: Option<Secret>,
    pub proxy_protocol: bool,
}

impl Admin {
    pub fn new(view: View) -> Arc<Self> {
        Arc::new(Self { view: ArcSwap::from_pointee(view), is_ready: false.into(), has_loaded: false.into() })
    }

    pub fn show(&self, view: View) {
        self.view.store(Arc::new(view));
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.is_ready.store(is_ready, Relaxed);
    }

    pub async fn serve(self: Arc<Self>, socket: TcpListener) {
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, peer)) = socket.accept().await else {
                tokio::time::sleep(Duration::from_millis(20)).await;
                continue;
            };
            let admin = self.clone();
            tokio::spawn(async move {
                let Some(stream) = admin.skip_proxy_header(stream, peer.ip()).await else { return };
                let service =
                    service_fn(|request| async { Ok::<_, Infallible>(admin.answer(request).await.map(Full::new)) });
                let mut builder = http1::Builder::new();
                let _ = builder
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEAD_TIMEOUT)
                    .serve_connection(TokioIo::new(stream), service)
                    .await;
                drop(permit);
            });
        }
    }

    /// The header is optional, since local probes and the `tollgate` commands send none.
    async fn skip_proxy_header(&self, stream: TcpStream, peer: IpAddr) -> Option<Rewind<TcpStream>> {
        let view = self.view.load_full();
        if !view.proxy_protocol {
            return Some(Rewind::new(Bytes::new(), stream));
        }
        let skipping = proxy_protocol::skip_if_present(stream, peer, &view.snapshot.trusted_proxies);
        tokio::time::timeout(HEAD_TIMEOUT, skipping).await.ok()?.ok()
    }

    async fn answer(&self, request: Request<Incoming>) -> Response<Bytes> {
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        match request.uri().path() {
            "/healthz" if is_read => json_reply(StatusCode::OK, &json!({"status": "ok"})),
            "/readyz" if is_read => self.readiness(),
            "/metrics" if is_read => {
                reply(StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", metrics::render())
            }
            _ => {
                let view = self.view.load_full();
                match &view.token {
                    Some(token) if !carries(&request, token) => unauthorized(),
                    Some(_) => revocations::answer(&view.snapshot, request).await,
                    None => {
                        refusal(StatusCode::NOT_FOUND, "not_found", "Not found. The API is off without admin.token.")
                    }
                }
            }
        }
    }

    /// An outage elsewhere is listed but is not a 503, which would take every node out of service at once.
    fn readiness(&self) -> Response<Bytes> {
        let health::Report { is_loading, degraded } = health::report();
        let has_loaded = self.has_loaded.fetch_or(!is_loading, Relaxed) || !is_loading;
        let (status, word) = match has_loaded && self.is_ready.load(Relaxed) {
            true => (StatusCode::OK, "ready"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready"),
        };
        json_reply(status, &json!({"status": word, "degraded": degraded}))
    }
}

/// Compares digests, so that neither the token's bytes nor its length show in the time taken.
fn carries(request: &Request<Incoming>, token: &Secret) -> bool {
    let field = request.headers().get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let given =
        field.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer ")).unwrap_or_default().1;
    verify_slices_are_equal(digest(&SHA256, given.trim_ascii()).as_ref(), digest(&SHA256, token.expose()).as_ref())
        .is_ok()
}

fn unauthorized() -> Response<Bytes> {
    let mut response = refusal(StatusCode::UNAUTHORIZED, "not_authenticated", "This needs the admin token.");
    response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"admin\""));
    response
}
