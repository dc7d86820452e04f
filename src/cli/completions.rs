use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Outcome};

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(tollgate completions bash)")]
pub struct Args {
    shell: Shell,
}

pub fn run(args: Args) -> Outcome {
    // The generator panics when it cannot write, so it is not given standard output.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "tollgate", &mut script);
    super::print(&String::from_utf8_lossy(&script)).map(|()| true)
}
