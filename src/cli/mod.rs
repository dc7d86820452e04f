//! The command line, one file for each command.

mod check;
mod completions;
mod contents;
mod demo;
mod explain;
mod health;
mod init;
mod keys;
mod revoke;
mod schema;
mod serve;
mod test;
mod token;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::{Report, YamlFile};
use crate::gateway::Services;
use crate::server::Setup;

/// An authentication gateway: verifies JWTs, throttles, and tells your app who is calling.
#[derive(Parser)]
#[command(name = "tollgate", version, after_help = "Example:\n  tollgate demo")]
struct Cli {
    /// The configuration
    #[arg(short, long, global = true, env = "TOLLGATE_CONFIG", default_value = "gateway.yaml", value_name = "FILE")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Serve(serve::Args),
    Demo(demo::Args),
    Check(check::Args),
    Token(token::Args),
    Init(init::Args),
    Explain(explain::Args),
    Test(test::Args),
    Keys(keys::Args),
    Revoke(revoke::Args),
    Health(health::Args),
    Schema(schema::Args),
    Completions(completions::Args),
}

/// Whether a command succeeded, or its error. With `false`, it has printed the reason itself.
type Outcome = Result<bool, Report>;

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let Cli { config, command } = Cli::parse();
    let outcome = match command {
        Command::Serve(_) => serve::run(config),
        Command::Demo(args) => demo::run(&args),
        Command::Check(_) => check::run(&config),
        Command::Token(args) => token::run(args, &config),
        Command::Init(args) => init::run(args, &config),
        Command::Explain(args) => explain::run(args, &config),
        Command::Test(args) => test::run(args, &config),
        Command::Keys(args) => keys::run(args),
        Command::Revoke(args) => revoke::run(args, &config),
        Command::Health(args) => health::run(args, &config),
        Command::Schema(_) => schema::run(),
        Command::Completions(args) => completions::run(args),
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(report) => {
            anstream::eprintln!("{}", report.styled());
            ExitCode::FAILURE
        }
    }
}

/// Loads the configuration without disk state or network.
fn load(config: &std::path::Path) -> Result<Setup, Report> {
    Setup::load(YamlFile::open(config)?, Services::offline(), None)
}

/// Writes to standard output. A closed pipe, as after `head`, is no error.
fn print(text: &str) -> Result<(), Report> {
    use std::io::{ErrorKind, Write};
    let mut out = anstream::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(format!("cannot write the output: {error}").into()),
        _ => Ok(()),
    }
}

/// Runs `task` on the control runtime.
fn block_on<T>(task: impl Future<Output = Result<T, Report>>) -> Result<T, Report> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("control").enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let outcome = runtime.block_on(task);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
