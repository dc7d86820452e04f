use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;

use super::Outcome;
use crate::config::{Address, YamlFile};
use crate::identity::Claims;
use crate::random;
use crate::server::{self, ConfigSource, Setup};

const CONFIGURATION: &str = include_str!("../../gateway.yaml");

/// Run the sample configuration in front of a built-in app, and print requests to try
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate demo --listen 127.0.0.1:9000")]
pub struct Args {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: Address,
}

pub fn run(args: &Args) -> Outcome {
    super::block_on(async {
        let app = start_echo_app().await.map_err(|error| format!("cannot start the demo's app: {error}"))?;
        // A folder that does not exist, so that the demo reads no real store.
        let path = std::env::temp_dir().join(format!("tollgate-demo-{}", random::hex::<8>())).join("gateway.yaml");
        let file = YamlFile::from_text(path, CONFIGURATION.to_owned())
            .with_variable("LISTEN", args.listen.0.to_string())
            .with_variable("APP_URL", format!("http://{app}"))
            .with_variable("JWT_SECRET", random::hex::<32>());
        server::run(ConfigSource::BuiltIn(file), print_requests).await.map(|()| true)
    })
}

fn print_requests(setup: &Setup, addresses: &[SocketAddr]) {
    let Some((issuer, &address)) = setup.snapshot.authenticator.issuers.first().zip(addresses.first()) else { return };
    let address = Address(address).reached_at();
    let claims = Claims::from_iter([("email".to_owned(), "user@example.com".into())]);
    let token = issuer.mint(Some("42"), &["read".to_owned()], Duration::from_secs(86_400), claims).unwrap_or_default();
    let (curl, signed_in) = ("curl -i -w '\\n'", format!("-H 'Authorization: Bearer {token}'"));
    anstream::println!(
        "Tollgate stands in front of an app that echoes what it gets. Paste these into another terminal.

# 200: the app is told who is calling
{curl} {signed_in} http://{address}/api/users/42

# 401: no token
{curl} http://{address}/api/users/42

# 403: somebody else's account
{curl} {signed_in} http://{address}/api/users/7

# 429: a second report within a minute
curl -s -o /dev/null {signed_in} http://{address}/api/reports; {curl} {signed_in} http://{address}/api/reports

Press Ctrl-C to stop."
    );
}

async fn start_echo_app() -> std::io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(echo)));
        }
    });
    Ok(address)
}

async fn echo(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let text = |value: &header::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into();
    let headers: Claims = request.headers().iter().map(|(name, value)| (name.to_string(), text(value))).collect();
    let seen = json!({"method": request.method().as_str(), "target": request.uri().to_string(), "headers": headers});
    let mut response = Response::new(format!("{seen:#}").into());
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/json"));
    Ok(response)
}
