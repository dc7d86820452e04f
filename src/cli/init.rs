use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use clap::builder::PossibleValuesParser;

use super::Outcome;
use crate::config::endpoints::PresetName;
use crate::config::{Origin, YamlFile};
use crate::gateway::Services;
use crate::random;
use crate::server::Setup;

/// Write a starter configuration. An existing file is never overwritten
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tollgate init --upstream http://127.0.0.1:8000 --preset simplejwt
  tollgate init --discovery https://login.example.com/realms/main --audience api")]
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
}

pub fn run(args: Args, config: &Path) -> Outcome {
    let text = starter(&args);
    let file = YamlFile::from_text(config, text.clone()).with_variable("JWT_SECRET", random::hex::<64>());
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
        (None, _) => "  export JWT_SECRET=...   # the secret that your app signs its tokens with\n",
        (Some(_), None) => "  # set `audience` in the file to the `aud` of your tokens\n",
        (Some(_), Some(_)) => "",
    };
    let flag = if config == Path::new("gateway.yaml") { String::new() } else { format!(" -c {name}") };
    let steps = ["check", "explain GET / --user 42", "serve"].map(|command| format!("  tollgate {command}{flag}\n"));
    super::print(&format!("Wrote {name}. Next:\n\n{first}{}", steps.concat())).map(|()| true)
}

fn starter(args: &Args) -> String {
    let (upstream, issuer) = (scalar(&args.upstream.to_string()), issuer(args));
    format!(
        "\
# `tollgate check` validates this file, and `tollgate explain GET /path` shows what it does with a request.

listen: ${{LISTEN:-127.0.0.1:8080}}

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
        let audience = scalar(args.audience.as_deref().unwrap_or("api"));
        lines.push(format!("audience: {audience} # the `aud` of the tokens that are meant for this app"));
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
