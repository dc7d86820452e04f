use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use clap::builder::PossibleValuesParser;

use super::Outcome;
use crate::browser_login::Page;
use crate::config::endpoints::PresetName;
use crate::config::{Origin, YamlFile};
use crate::gateway::Services;
use crate::random;
use crate::server::Setup;

/// Write a starter configuration. An existing file is never overwritten
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tollgate init --upstream http://127.0.0.1:8000 --preset simplejwt
  tollgate init --discovery https://login.example.com/realms/main --audience api
  tollgate init --discovery https://login.example.com/realms/main --client-id wiki --public-url https://wiki.example.com
  tollgate init --login-form")]
pub struct Args {
    /// Where the app listens
    #[arg(long, default_value = "http://127.0.0.1:8000", value_name = "URL")]
    upstream: Origin,
    /// The library that signs the app's tokens
    #[arg(long, value_name = "NAME", value_parser = presets(), conflicts_with = "discovery")]
    preset: Option<String>,
    /// The OpenID provider that signs them
    #[arg(long, value_name = "URL")]
    discovery: Option<String>,
    /// The `aud` of the provider's tokens for this app [default: api]
    #[arg(long, value_name = "NAME", requires = "discovery")]
    audience: Option<String>,
    /// Let people log in at that provider, with the gateway as this client
    #[arg(long, value_name = "ID", requires = "discovery", group = "login")]
    client_id: Option<String>,
    /// Let people log in on a password page, over the app's user table
    #[arg(long, conflicts_with_all = ["discovery", "preset"], group = "login")]
    login_form: bool,
    /// Where browsers reach the gateway [default: http://127.0.0.1:8080]
    #[arg(long, value_name = "URL", requires = "login")]
    public_url: Option<String>,
}

pub fn run(args: Args, config: &Path) -> Outcome {
    let text = starter(&args);
    let file = YamlFile::from_text(config, text.clone()).with_variable("JWT_SECRET", random::hex::<64>());
    let file = file.with_variable("OIDC_SECRET", "secret").with_variable("DATABASE_URL", "sqlite:app.db");
    Setup::load(file.with_variable("LISTEN", ""), Services::offline(), None)?;

    let name = config.display();
    File::create_new(config).and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| {
        match error.kind() {
            ErrorKind::AlreadyExists => {
                format!("{name} exists already, and is left as it is; name another file with -c")
            }
            _ => format!("cannot write {name}: {error}"),
        }
    })?;

    let first = match (&args.discovery, &args.audience) {
        _ if args.client_id.is_some() => registration(args.public_url.as_deref().unwrap_or("http://127.0.0.1:8080")),
        _ if args.login_form => "  export DATABASE_URL=...   # where your app keeps its users\n".to_owned(),
        (None, _) => "  export JWT_SECRET=...   # the secret that your app signs its tokens with\n".to_owned(),
        (Some(_), None) => "  # set `audience` in the file to the `aud` of your tokens\n".to_owned(),
        (Some(_), Some(_)) => String::new(),
    };
    let flag = if config == Path::new("gateway.yaml") { String::new() } else { format!(" -c {name}") };
    let steps = ["check", "explain GET / --user 42", "serve"].map(|command| format!("  tollgate {command}{flag}\n"));
    super::print(&format!("Wrote {name}. Next:\n\n{first}{}", steps.concat())).map(|()| true)
}

fn registration(public_url: &str) -> String {
    let origin = public_url.trim_end_matches('/');
    let (callback, backchannel) = (Page::Callback.path(), Page::BackchannelLogout.path());
    format!(
        "  # register these at the provider:
  #   redirect URI               {origin}{callback}
  #   post-logout redirect URI   {origin}/
  #   back-channel logout URI    {origin}{backchannel}
  export OIDC_SECRET=...   # the client's secret
"
    )
}

fn starter(args: &Args) -> String {
    let public_url: String = args.public_url.iter().map(|url| format!("public_url: {}\n", scalar(url))).collect();
    let (upstream, issuer) = (scalar(&args.upstream.to_string()), issuer(args));
    format!(
        "\
# `tollgate check` validates this file, and `tollgate explain GET /path` shows what it does with a request.

listen: ${{LISTEN:-127.0.0.1:8080}}
{public_url}
# The app will trust the gateway's headers, so it must be reachable only through the gateway.
upstreams:
  app: {upstream}

issuers:
  app:
{issuer}
# Each user has a budget of their own. Anonymous callers go by address.
throttles:
  api: 600/min

defaults:
  throttle: api
  # enforce: false   # a trial run: log what would be refused, and forward it without user headers

# The longest matching path wins. A route needs a valid token unless it says otherwise.
# The app is told who is calling in X-User-Id, X-User-Issuer, X-User-Email and X-User-Scopes.
routes:
  - path: /

  # The app's login, and whatever else needs no token, takes a route like this one.
  # - path: /login
  #   auth: public

  # - path: /admin
  #   require: {{scopes: admin}}
"
    )
}

fn issuer(args: &Args) -> String {
    let mut lines = Vec::new();
    if let Some(url) = &args.discovery {
        lines.push(format!("discovery: {}", scalar(url)));
        let audience = args.audience.as_deref().or(args.client_id.is_none().then_some("api")).map(scalar);
        lines
            .extend(audience.map(|it| format!("audience: {it} # the `aud` of the tokens that are meant for this app")));
        if let Some(id) = &args.client_id {
            lines
                .push("# Everyone with an account there can log in. A route's `require` says who may pass.".to_owned());
            lines.push(format!("login:\n      client_id: {}", scalar(id)));
            lines.push("  client_secret: ${OIDC_SECRET} # remove it for a public client".to_owned());
        }
    } else if args.login_form {
        lines.push(
            "users:\n      database: ${DATABASE_URL} # Django's auth_user, unless you set `table` and `columns`"
                .to_owned(),
        );
        lines.push("login: form".to_owned());
    } else {
        lines.extend(args.preset.iter().map(|preset| format!("preset: {preset}")));
        lines.push("secret: ${JWT_SECRET}".to_owned());
        if args.preset.as_deref() == Some("itsdangerous") {
            lines.push("# salt: ...   # if the app gives its serializer one".to_owned());
        }
    }
    lines.iter().map(|line| format!("    {line}\n")).collect()
}

/// Text as YAML, in quotes unless it is plainly safe without.
fn scalar(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:".contains(c))
        && text.starts_with(|c: char| c.is_ascii_alphabetic())
        && !text.ends_with(':')
        && !text.eq_ignore_ascii_case("null");
    if is_plain { text.to_owned() } else { serde_json::Value::from(text.replace("${", "$${")).to_string() }
}

/// The names that the configuration takes, from its schema.
fn presets() -> PossibleValuesParser {
    let schema = schemars::schema_for!(PresetName).to_value();
    let forms = schema["oneOf"].as_array().map_or(std::slice::from_ref(&schema), Vec::as_slice);
    let names = forms.iter().flat_map(|form| form["enum"].as_array().into_iter().flatten().chain(form.get("const")));
    PossibleValuesParser::new(names.filter_map(|name| name.as_str().map(str::to_owned)))
}
