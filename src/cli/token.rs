use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anstream::{eprintln, println};
use serde_json::Value;

use super::Outcome;
use super::contents::TokenContents;
use crate::auth::{Issuer, Jwt, Purpose, Rejection};
use crate::clock::Now;
use crate::config::{Problems, TimeSpan, did_you_mean};
use crate::revocation::Revocations;
use crate::server::{Setup, data_dir};
use crate::token_endpoints::{Grant, Minter, Role};
use crate::users::{Directory, Resolved, User};

const LIFETIME: Duration = Duration::from_secs(3600);

/// Sign a token, or find out why one is not accepted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate token mint --user 42 | tollgate token inspect")]
pub struct Args {
    /// The issuer's name in the configuration
    #[arg(long, global = true, value_name = "NAME")]
    issuer: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Mint(Mint),
    Inspect(Inspect),
}

/// Sign a token for a configured issuer. Where the issuer has `users`, a login name will do for --user
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate token mint --user 42 --scope read --claim is_staff=true --lifetime 5min")]
struct Mint {
    #[command(flatten)]
    contents: TokenContents,
    /// How long the token is valid [default: 1hour, or the issuer's max_lifetime if shorter]
    #[arg(long, value_name = "TIME")]
    lifetime: Option<TimeSpan>,
}

/// Say why a JWT, an API key or a Basic credential is or is not accepted
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tollgate token inspect \"$TOKEN\"")]
struct Inspect {
    /// Read from standard input when absent or -
    token: Option<String>,
}

pub fn run(args: Args, config: &Path) -> Outcome {
    let setup = super::load(config)?;
    let all = &setup.snapshot.authenticator.issuers;
    let issuers: Vec<_> =
        all.iter().filter(|issuer| args.issuer.as_deref().is_none_or(|name| *issuer.name == *name)).cloned().collect();
    if issuers.is_empty() {
        let hint = did_you_mean(args.issuer.as_deref().unwrap_or_default(), all.iter().map(|issuer| &*issuer.name));
        return Err(format!("{} has no such issuer{hint}", config.display()).into());
    }
    match args.command {
        Command::Mint(args) => super::block_on(mint(args, &issuers)),
        Command::Inspect(args) => super::block_on(inspect(args, &issuers, setup)),
    }
}

async fn mint(args: Mint, issuers: &[Arc<Issuer>]) -> Outcome {
    let signers: Vec<_> = issuers.iter().filter(|issuer| issuer.can_sign()).collect();
    if signers.len() > 1 {
        let names: Vec<_> = signers.iter().map(|issuer| &*issuer.name).collect();
        return Err(format!("several issuers can sign; choose with --issuer: {}", names.join(", ")).into());
    }
    let issuer = signers.first().copied().unwrap_or(&issuers[0]);
    let lifetime = args.lifetime.map_or(issuer.rules.max_lifetime.unwrap_or(LIFETIME).min(LIFETIME), |span| span.0);
    let TokenContents { user, scopes, claims } = args.contents;
    let extra = claims.into_iter().collect();
    let token = match issuer.directory() {
        None => issuer.mint(user.as_deref(), &scopes, lifetime, extra)?,
        Some(directory) => {
            let named = user.ok_or_else(|| format!("issuer `{}` has `users`; name one with --user", issuer.name))?;
            let user = active_user(directory, &named).await?;
            let minter = Minter::new(issuer, &mut Problems::default());
            let claims = minter.claims(&Grant::login(user.clone(), Now::read().unix), Role::Access)?;
            issuer.sign(&issuer.complete(claims, &scopes, lifetime, extra), Some(&user))?
        }
    };
    println!("{token}");
    Ok(true)
}

async fn active_user(directory: &Directory, named: &str) -> Result<Arc<User>, String> {
    directory.start();
    let user = match directory.resolve(named).await.map_err(|refusal| refusal.to_string())? {
        Resolved::Id { user, namesake: Some(other) } => {
            eprintln!("warning: `{named}` was taken as an id; it is also the login name of user {}", other.id);
            user
        }
        Resolved::Id { user, .. } | Resolved::Name(user) => user,
        Resolved::Ambiguous => return Err(format!("`{named}` is a login name of more than one user; give the id")),
        Resolved::Nobody => return Err(format!("no user has the id or the login name `{named}`")),
    };
    if user.is_active { Ok(user) } else { Err(format!("the user `{named}` is inactive")) }
}

async fn inspect(args: Inspect, issuers: &[Arc<Issuer>], mut setup: Setup) -> Outcome {
    let text = match args.token.filter(|token| token != "-") {
        Some(token) => token,
        None => std::io::read_to_string(std::io::stdin()).map_err(|error| format!("cannot read the token: {error}"))?,
    };
    // A pasted header value has its scheme in front.
    let token = text.split_whitespace().last().unwrap_or_default().as_bytes();
    let limits = setup.snapshot.authenticator.limits;
    if let Ok(Jwt { header, claims, .. }) = Jwt::parse(token, limits) {
        let times: Vec<_> = ["iat", "nbf", "exp"]
            .into_iter()
            .filter_map(|name| Some((name, claims.get(name).or(header.get(name))?.as_f64()?)))
            .collect();
        println!("header: {}\nclaims: {:#}", Value::from(header), Value::from(claims));
        for (name, time) in times {
            jiff::Timestamp::from_second(time as i64).into_iter().for_each(|time| println!("{name}: {time}"));
        }
    }
    for issuer in issuers {
        if let Err(cause) = issuer.keys.fetch().await {
            println!("the keys of issuer {} cannot be fetched: {cause}", issuer.name);
        }
    }
    setup.snapshot.authenticator.start_directories();
    let revocations = Revocations::read_only(&data_dir(&setup.config, &setup.file)).await?;
    let authenticator =
        &mut Arc::get_mut(&mut setup.snapshot).ok_or("the configuration is in use".to_owned())?.authenticator;
    authenticator.revocations = revocations;
    let verdict = authenticator.examine(issuers, &text, Purpose::Access).await.and_then(|principal| {
        match principal.check(Now::read(), &authenticator.revocations) {
            Ok(()) => Ok(principal.identity),
            Err(refusal) => Err(Rejection::of(principal.identity.label(), refusal)),
        }
    });
    match verdict {
        Ok(identity) => {
            let user = identity.user.as_deref().unwrap_or("(none)");
            println!("accepted: issuer {}, user {user}, scopes [{}]", identity.issuer, identity.scopes.join(" "));
            Ok(true)
        }
        Err(Rejection { refusal, user }) => {
            if let Some(owner) = user {
                println!("belongs to: issuer {}, user {}", owner.issuer, owner.user);
            }
            println!("refused ({}): {refusal}", refusal.code());
            Ok(false)
        }
    }
}
