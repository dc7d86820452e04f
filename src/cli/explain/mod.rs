//! `tollgate explain`: one request's way through the gateway, step by step.

mod conditions;
mod credentials;
mod dry_run;
mod environment;
mod page;
mod sample;
mod shadowed_routes;
mod steps;
mod throttles;

use std::net::IpAddr;
use std::path::Path;

pub use dry_run::DryRun;
pub use environment::{Environment, Prediction};
pub use page::{FAILED, FAINT, PASSED, STRONG};
pub use sample::{AssumedCaller, SampleRequest};

use super::Outcome;
use super::contents::TokenContents;
use crate::config::{FieldName, MethodName};

/// Show each step of the decision for one request, and the headers that the app would get
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tollgate explain GET /api/users/7 -H \"Authorization: Bearer $TOKEN\"
  tollgate explain POST https://api.example.com/billing --user 42 --scope read

The exit status is 0 when the request passes, and 1 when it is refused.")]
pub struct Args {
    /// GET, POST and so on
    method: MethodName,
    /// A path, or a whole URL
    url: String,
    /// A request header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The address that the request comes from [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR")]
    ip: Option<IpAddr>,
    /// Fetch providers' keys, and look users up in their database
    #[arg(long)]
    online: bool,
    #[command(flatten)]
    token: Token,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "As if a valid token carried")]
struct Token {
    #[command(flatten)]
    contents: TokenContents,
    /// The signature of this issuer [default: the route's first]
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
}

pub fn run(args: Args, config: &Path) -> Outcome {
    let headers = args.headers.iter().map(|line| header(line).unwrap_or_else(wrong_usage));
    let assumed = (args.token != Token::default()).then(|| {
        let Token { contents: TokenContents { user, scopes, claims }, issuer } = args.token;
        AssumedCaller { issuer, user, scopes, claims: claims.into_iter().collect() }
    });
    let sample = SampleRequest::new(args.method.0, &args.url, headers, args.ip, assumed).unwrap_or_else(wrong_usage);
    let mut environment = Environment::new(super::load(config)?)?;
    let dry_run = super::block_on(async {
        environment.read_revocations().await?;
        if args.online {
            for trouble in environment.go_online().await {
                anstream::eprintln!("warning: {trouble}");
            }
        }
        Ok(environment.dry_run(&sample, 1, |_| true).await?)
    })?;
    super::print(&dry_run.explanation.unwrap_or_default())?;
    Ok(dry_run.prediction.code.is_none())
}

/// Not left to a value parser, whose error would repeat an argument that may hold a token.
fn wrong_usage<T>(message: String) -> T {
    clap::Error::raw(clap::error::ErrorKind::InvalidValue, message + "\n").exit()
}

fn header(line: &str) -> Result<(FieldName, String), String> {
    let parts = line.split_once(':').and_then(|(name, value)| Some((name.parse().ok()?, value.to_owned())));
    parts.ok_or_else(|| "a header is written -H 'Name: value'".to_owned())
}
