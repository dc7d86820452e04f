use std::path::PathBuf;

use super::Outcome;
use crate::server::{self, ConfigSource};

/// Run the gateway. SIGHUP or a change to the file reloads; SIGTERM drains and exits
#[derive(clap::Args)]
#[command(after_help = "Example:\n  JWT_SECRET=... tollgate serve -c gateway.yaml")]
pub struct Args;

pub fn run(config: PathBuf) -> Outcome {
    super::block_on(server::run(ConfigSource::File(config), |_, _| {})).map(|()| true)
}
