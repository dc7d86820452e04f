//! Health checks, and the metric that shows each server's state.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderValue, Request, StatusCode, header};
use http_body_util::Empty;
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::added::AddedFields;
use super::failure::with_advice;
use super::outbound;
use super::server::Server;
use super::upload::Upload;
use crate::config::{Headers, Source};
use crate::http1;
use crate::net::describe;
use crate::net::fields::Fields;
use crate::observe::metrics;

const TIMEOUT: Duration = Duration::from_secs(5);

static PUBLISHED: LazyLock<Mutex<Vec<Weak<Server>>>> = LazyLock::new(|| {
    metrics::collect(UpMetric);
    Mutex::default()
});

#[derive(Clone)]
pub struct HealthCheck {
    request: Request<()>,
    added: Fields,
    interval: Duration,
    max_reply_fields: usize,
}

/// Shows the server in the metrics for as long as it lives, so that a removed one raises no alarm.
pub fn publish(server: &Arc<Server>) {
    let mut published = PUBLISHED.lock();
    published.retain(|known| known.upgrade().is_some_and(|known| known.id != server.id));
    published.push(Arc::downgrade(server));
}

impl HealthCheck {
    /// Of the upstream's `headers`, it sends those that depend on no caller.
    pub fn new(
        path: &str,
        interval: Duration,
        headers: &Headers,
        max_reply_fields: usize,
    ) -> Result<Self, &'static str> {
        let path: PathAndQuery =
            path.parse().ok().filter(|_| path.starts_with('/')).ok_or("expected a path such as /healthz")?;
        let (mut request, mut added) = (Request::new(()), AddedFields::new(true));
        *request.uri_mut() = path.into();
        request.headers_mut().insert(header::USER_AGENT, HeaderValue::from_static("tollgate health check"));
        for (name, source) in headers {
            match &source.value {
                Source::Value(text) => added.set(request.headers_mut(), name, text.as_bytes()),
                Source::Secret(secret) => added.set(request.headers_mut(), name, secret.expose()),
                _ => {}
            }
        }
        Ok(Self { request, added: added.into_fields(), interval, max_reply_fields })
    }

    pub async fn run(self, server: Arc<Server>) {
        loop {
            let verdict = match timeout(TIMEOUT, self.ask(&server)).await {
                Ok(Ok(status)) if status.is_success() || status.is_redirection() => Ok(()),
                Ok(Ok(status)) => Err(format!("it answered {status}")),
                Ok(Err(error)) => Err(with_advice(&describe(&*error), &server.origin)),
                Err(_) => Err("it did not answer in time".to_owned()),
            };
            if verdict.is_ok() {
                server.end_set_aside();
            }
            server.set_healthy(verdict);
            sleep(self.interval).await;
        }
    }

    async fn ask(&self, server: &Server) -> Result<StatusCode, Box<dyn std::error::Error + Send + Sync>> {
        let _unanswered = server.concurrency.on_connect();
        let (stream, is_http2) = server.connect(false, TIMEOUT).await?;
        let (mut head, ()) = self.request.clone().into_parts();
        head.headers.entry(header::HOST).or_insert(server.host().try_into()?);
        if !is_http2 {
            let request = Request::from_parts(head, Empty::new());
            return Ok(http1::send_once(stream, request, &self.added, self.max_reply_fields).await?.status());
        }
        let (mut sender, connection) = h2::client::handshake(stream).await?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        let request = outbound::as_http2(&head, &self.added, &Upload::default(), server);
        let (reply, _) = sender.send_request(request, true)?;
        Ok(reply.await?.status())
    }
}

#[derive(Debug)]
struct UpMetric;

impl Collector for UpMetric {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let state = |server: Arc<Server>| {
            (vec![("upstream", server.upstream.clone()), ("server", server.to_string())], server.is_up())
        };
        // Just after a reload a server may be here twice. The later one counts.
        let series: BTreeMap<_, _> = PUBLISHED.lock().iter().filter_map(Weak::upgrade).map(state).collect();
        let mut family =
            encoder.encode_descriptor("upstream_up", "Whether a server takes requests.", None, MetricType::Gauge)?;
        series.iter().try_for_each(|(labels, is_up)| family.encode_family(labels)?.encode_gauge(&i64::from(*is_up)))
    }
}
