use std::convert::Infallible;
use std::fs::DirBuilder;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

use aws_lc_rs::pbkdf2;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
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
const KEY: &str = "secret: ${JWT_SECRET}";
const WITH_LOGIN: &str = "secret: ${JWT_SECRET}\n    users: {database: 'sqlite:users.db'}\n    login: form";
const ITERATIONS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();

/// Run the sample configuration in front of a built-in app, and print requests to try
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate demo --listen 127.0.0.1:9000")]
pub struct Args {
    /// Where to listen
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: Address,
}

pub fn run(args: &Args) -> Outcome {
    // A folder of its own, so that the demo reads no real store.
    let folder = std::env::temp_dir().join(format!("tollgate-demo-{}", random::hex::<8>()));
    DirBuilder::new()
        .mode(0o700)
        .create(&folder)
        .map_err(|error| format!("cannot make {}: {error}", folder.display()))?;
    let outcome = super::block_on(async {
        let app = start_echo_app().await.map_err(|error| format!("cannot start the demo's app: {error}"))?;
        let password = random::hex::<5>();
        write_user_table(&folder, &password).map_err(|error| format!("cannot make the demo's user: {error}"))?;
        let file = YamlFile::from_text(folder.join("gateway.yaml"), CONFIGURATION.replacen(KEY, WITH_LOGIN, 1))
            .with_variable("LISTEN", args.listen.0.to_string())
            .with_variable("APP_URL", format!("http://{app}"))
            .with_variable("JWT_SECRET", random::hex::<32>());
        let print = |setup: &Setup, addresses: &[SocketAddr]| print_requests(setup, addresses, &password);
        server::run(ConfigSource::BuiltIn(file), print).await.map(|()| true)
    });
    let _ = std::fs::remove_dir_all(&folder);
    outcome
}

/// As Django would write it.
fn write_user_table(folder: &Path, password: &str) -> rusqlite::Result<()> {
    let (salt, mut derived) = (random::hex::<8>(), [0; 32]);
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ITERATIONS, salt.as_bytes(), password.as_bytes(), &mut derived);
    let hash = format!("pbkdf2_sha256${ITERATIONS}${salt}${}", BASE64_STANDARD.encode(derived));
    rusqlite::Connection::open(folder.join("users.db"))?.execute_batch(&format!(
        "CREATE TABLE auth_user (id integer PRIMARY KEY, username text, email text, password text,
             is_active bool, is_staff bool, is_superuser bool);
         INSERT INTO auth_user VALUES (42, 'demo', 'user@example.com', '{hash}', 1, 0, 0)"
    ))
}

fn print_requests(setup: &Setup, addresses: &[SocketAddr], password: &str) {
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

Or open http://{address}/api/users/42 in a browser, and sign in as demo with the password {password}
To sign out, open http://{address}/.tollgate/logout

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
