use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Duration;

use anstream::{eprintln, println};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Uri};
use serde_json::{Value, json};

use super::Outcome;
use crate::config::{self, Config, Pem, Report, Size, YamlFile};
use crate::net::fetch::Client;
use crate::net::url;
use crate::revocation::Id;

/// Not a flag, which other users of the machine could read.
const TOKEN_VARIABLE: &str = "TOLLGATE_ADMIN_TOKEN";
const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_REPLY: Size = Size(64 << 20);

/// Revoke tokens and users on a running gateway, and list and lift revocations
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate revoke user 42")]
pub struct Args {
    /// The admin listener, in place of the configuration's. Its token is read from TOLLGATE_ADMIN_TOKEN
    #[arg(long, global = true, value_name = "URL", value_parser = url::parse_url)]
    admin: Option<Uri>,
    /// Certificates to trust for an https:// URL, in place of the system's
    #[arg(long, global = true, value_name = "FILE-OR-PEM", allow_hyphen_values = true)]
    ca: Option<String>,
    /// The issuer's name in the configuration
    #[arg(long, global = true, value_name = "NAME")]
    issuer: Option<String>,
    /// Print each record as a line of JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Refuse a JWT and the rest of its login, an API key, or the password in a Basic credential
    #[command(after_help = "Example:\n  tollgate revoke token - < token.txt")]
    Token {
        /// The token, or - to read it from standard input
        token: String,
    },
    /// Refuse a token by its id
    #[command(after_help = "Example:\n  tollgate revoke jti 6f1c0c5e --issuer app")]
    Jti {
        #[arg(allow_hyphen_values = true)]
        jti: String,
        /// The last `exp` of a token with this id. Without it, the record is kept for good
        #[arg(long, value_name = "SECONDS")]
        exp: Option<u64>,
    },
    /// Refuse a user's tokens issued until now; a fresh login works
    #[command(after_help = "Example:\n  tollgate revoke user 42 --disable")]
    User {
        /// The id, or where the issuer has `users`, a login name
        #[arg(allow_negative_numbers = true)]
        user: String,
        /// Refuse the user altogether, until lifted
        #[arg(long)]
        disable: bool,
    },
    /// List the revocations in force
    #[command(after_help = "Example:\n  tollgate revoke list --user 42")]
    List {
        /// Only this user's
        #[arg(long, value_name = "ID-OR-NAME")]
        user: Option<String>,
    },
    /// Undo a revocation
    #[command(after_help = "Example:\n  tollgate revoke lift 0b1f6f0f3c0e4d5a9c7e2b8d41a6f3c2")]
    Lift {
        /// As `list` shows it
        id: Id,
    },
}

struct Api {
    client: Client,
    base: String,
    authorization: HeaderValue,
}

pub fn run(args: Args, config: &Path) -> Outcome {
    let api = Api::find(&args, config)?;
    let Args { issuer, json, command, .. } = args;
    super::block_on(async {
        let body = match command {
            Command::Token { token } => json!({"issuer": issuer, "token": read_token(token)?}),
            Command::Jti { jti, exp } => json!({"issuer": issuer, "jti": jti, "exp": exp}),
            Command::User { user, disable } => json!({"issuer": issuer, "user": user, "disable": disable}),
            Command::List { user } => return list(&api, [("issuer", issuer), ("user", user)], json).await,
            Command::Lift { id } => {
                api.call(Method::DELETE, &format!("/revocations/{id}"), None).await?;
                println!("{}", if json { json!({"id": id.to_string()}).to_string() } else { format!("lifted {id}") });
                return Ok(true);
            }
        };
        println!("{}", line(&api.call(Method::POST, "/revocations", Some(body)).await?, json));
        Ok(true)
    })
}

async fn list(api: &Api, filters: [(&str, Option<String>); 2], json: bool) -> Outcome {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.append_pair("limit", "1000");
    query.extend_pairs(filters.into_iter().filter_map(|(name, value)| Some((name, value?))));
    let mut next = Some(format!("/revocations?{}", query.finish()));
    while let Some(target) = next {
        let page = api.call(Method::GET, &target, None).await?;
        for record in page["results"].as_array().ok_or_else(|| api.not_admin())? {
            // The reader closed the pipe, as `head` does.
            if writeln!(io::stdout(), "{}", line(record, json)).is_err() {
                return Ok(true);
            }
        }
        next = page["next"].as_str().map(str::to_owned);
    }
    Ok(true)
}

fn line(record: &Value, json: bool) -> String {
    if json {
        return record.to_string();
    }
    let text = |name| record[name].as_str();
    let mut line = ["id", "revoked_at", "kind"].map(|name| format!("{:7}", text(name).unwrap_or("?"))).join("  ");
    for name in ["issuer", "user", "jti", "sid", "expires_at"] {
        line.extend(text(name).map(|value| format!("  {name}={}", value.escape_debug())));
    }
    line
}

fn read_token(argument: String) -> Result<String, String> {
    if argument != "-" {
        return Ok(argument);
    }
    let mut bytes = Vec::new();
    let read = io::stdin().take(LARGEST_REPLY.0).read_to_end(&mut bytes).map_err(|error| error.to_string());
    read.and_then(|_| config::text::decode(&bytes)).map_err(|cause| format!("cannot read standard input: {cause}"))
}

impl Api {
    /// The configuration is read only for what the command line and the environment leave open.
    fn find(args: &Args, config: &Path) -> Result<Self, Report> {
        let configured = || -> Result<config::Admin, Report> {
            let missing = || format!("{} has no `admin` section; add one, or give --admin URL", config.display());
            Ok(YamlFile::open(config)?.parse::<Config>()?.0.admin.ok_or_else(missing)?)
        };
        let base = match &args.admin {
            Some(url) => url::shown(url).trim_end_matches('/').to_owned(),
            None => format!("http://{}", configured()?.listen.reached_at()),
        };
        let no_token =
            || format!("there is no admin token; set {TOKEN_VARIABLE}, or `admin.token` in the configuration");
        let token = match std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.is_empty()) {
            Some(token) => token.into_bytes(),
            None if !config.exists() => Err(no_token())?,
            None => configured()?.token.ok_or_else(no_token)?.expose().to_vec(),
        };
        let authorization = HeaderValue::from_bytes(&[b"Bearer ", token.trim_ascii()].concat());
        let authorization = authorization.map_err(|_| "the admin token cannot be sent in a header".to_owned())?;
        Ok(Self {
            client: Client::new(args.ca.clone().map(Pem::from_text_or_path).as_ref(), TIMEOUT, LARGEST_REPLY)?,
            base,
            authorization,
        })
    }

    async fn call(&self, method: Method, target: &str, body: Option<Value>) -> Result<Value, String> {
        let request = Request::builder().method(method).uri(format!("{}{target}", self.base));
        let request = request.header(AUTHORIZATION, &self.authorization).header(CONTENT_TYPE, "application/json");
        let request = request.body(body.map(|body| body.to_string().into()).unwrap_or_default());
        let reply = self.client.send(request.map_err(|error| error.to_string())?).await?;
        let body: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        if let Some(warning) = body["warning"].as_str() {
            eprintln!("warning: {warning}");
        }
        // An app behind a public listener may answer 200 to anything, and must not pass for a revocation.
        let is_ours = body["id"].is_string() || body["results"].is_array();
        match (reply.status().as_u16(), body["detail"].as_str()) {
            (204, _) => Ok(body),
            (200..=202, _) if is_ours => Ok(body),
            (_, Some(detail)) => Err(format!("{} answered {}: {detail}", self.base, reply.status())),
            _ => Err(self.not_admin()),
        }
    }

    fn not_admin(&self) -> String {
        format!("{} does not answer like Tollgate's admin listener", self.base)
    }
}
