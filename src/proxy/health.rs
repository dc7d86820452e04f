//! Background watch on a server: its health checks, its host name, and the metric that shows its state.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{Request, StatusCode, header};
use http_body_util::Empty;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::server::Server;
use crate::net::describe;
use crate::observe::metrics;

const NAME_INTERVAL: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(5);

static PUBLISHED: LazyLock<Mutex<Vec<Weak<Server>>>> = LazyLock::new(|| {
    metrics::collect(UpMetric);
    Mutex::default()
});

#[derive(Clone)]
pub struct Probe {
    path: PathAndQuery,
    interval: Duration,
}

/// Shows the server in the metrics for as long as it lives, so that a removed one raises no alarm.
pub fn publish(server: &Arc<Server>) {
    let mut published = PUBLISHED.lock();
    published.retain(|known| known.upgrade().is_some_and(|known| known.id != server.id));
    published.push(Arc::downgrade(server));
}

pub async fn follow_name(server: Arc<Server>) {
    while server.has_name() {
        // A name that does not resolve is reported by the request that needs it.
        let _ = server.resolve().await;
        sleep(NAME_INTERVAL).await;
    }
}

impl Probe {
    pub fn new(path: &str, interval: Duration) -> Result<Self, &'static str> {
        let path = path.parse().ok().filter(|_| path.starts_with('/')).ok_or("expected a path such as /healthz")?;
        Ok(Self { path, interval })
    }

    pub async fn run(self, server: Arc<Server>) {
        loop {
            let verdict = match timeout(PATIENCE, self.ask(&server)).await {
                Ok(Ok(status)) if status.is_success() || status.is_redirection() => Ok(()),
                Ok(Ok(status)) => Err(format!("it answered {status}")),
                Ok(Err(error)) => Err(describe(&*error)),
                Err(_) => Err("it did not answer in time".to_owned()),
            };
            if verdict.is_ok() {
                server.has_answered();
            }
            server.set_healthy(verdict);
            sleep(self.interval).await;
        }
    }

    async fn ask(&self, server: &Server) -> Result<StatusCode, Box<dyn std::error::Error + Send + Sync>> {
        let (stream, is_http2) = server.connect(false, PATIENCE).await?;
        let scheme = if stream.negotiated_http2() { "https" } else { "http" };
        let request = Request::builder().header(header::USER_AGENT, "tollgate health check");
        let mut connection = JoinSet::new();
        let reply = if is_http2 {
            let (mut sender, driver) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            connection.spawn(driver);
            let request = request.uri(format!("{scheme}://{}{}", server.host(), self.path));
            sender.send_request(request.body(Empty::<Bytes>::new())?).await?
        } else {
            let (mut sender, driver) = http1::handshake(TokioIo::new(stream)).await?;
            connection.spawn(driver);
            let request = request.uri(self.path.clone()).header(header::HOST, server.host());
            sender.send_request(request.body(Empty::<Bytes>::new())?).await?
        };
        Ok(reply.status())
    }
}

#[derive(Debug)]
struct UpMetric;

impl Collector for UpMetric {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let state = |server: Arc<Server>| {
            (vec![("upstream", server.upstream.clone()), ("server", server.origin.to_string())], server.is_up())
        };
        // Just after a reload a server may be here twice. The later one counts.
        let series: BTreeMap<_, _> = PUBLISHED.lock().iter().filter_map(Weak::upgrade).map(state).collect();
        let mut family =
            encoder.encode_descriptor("upstream_up", "Whether a server takes requests.", None, MetricType::Gauge)?;
        series.iter().try_for_each(|(labels, is_up)| family.encode_family(labels)?.encode_gauge(&i64::from(*is_up)))
    }
}
