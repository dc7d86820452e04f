use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode, Uri};
use tokio::net::TcpStream;

use super::Outcome;
use crate::config::{Config, Size, YamlFile};
use crate::net::fetch::Client;
use crate::net::url;

const TIMEOUT: Duration = Duration::from_secs(3);

/// Ask the running gateway whether it is ready, for a container's health check
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate health --admin http://127.0.0.1:9090")]
pub struct Args {
    /// The admin listener [default: the configuration's; without one, the first listener must take a connection]
    #[arg(long, value_name = "URL", value_parser = url::parse_url)]
    admin: Option<Uri>,
}

pub fn run(args: Args, config: &Path) -> Outcome {
    super::block_on(async {
        if let Some(admin) = args.admin {
            return ask(admin.to_string().trim_end_matches('/')).await;
        }
        let (config, _): (Config, _) = YamlFile::open(config)?.parse()?;
        match (config.admin, config.listen.first()) {
            (Some(admin), _) => ask(&format!("http://{}", admin.listen.reached_at())).await,
            (None, Some(listener)) => connect(listener.address.reached_at()).await,
            (None, None) => Err("the configuration has no listener".to_owned().into()),
        }
    })
}

async fn ask(admin: &str) -> Outcome {
    let request = Request::get(format!("{admin}/readyz")).body(Bytes::new());
    let reply = Client::new(None, TIMEOUT, Size(1 << 20))?.send(request.map_err(|error| error.to_string())?).await?;
    super::print(&format!("{}\n", String::from_utf8_lossy(reply.body()).trim_end()))?;
    Ok(reply.status() == StatusCode::OK)
}

async fn connect(listener: SocketAddr) -> Outcome {
    let connected = tokio::time::timeout(TIMEOUT, TcpStream::connect(listener)).await;
    let connected = connected.unwrap_or_else(|elapsed| Err(elapsed.into()));
    connected.map_err(|error| format!("cannot connect to {listener}: {error}"))?;
    super::print(&format!("{listener} takes connections\n")).map(|()| true)
}
