//! The command line: one file per subcommand.

mod check;
mod envoy_config;
mod inspect;
mod inspect_rules;
mod report;
mod schema;
mod serve;
mod support;
mod verify;

use std::process::ExitCode;

use clap::Parser;

use support::{print, runtime};

#[derive(Parser)]
#[command(version, about)]
enum Command {
    /// Run the service
    Serve(serve::Args),
    /// Report every mistake in a config
    Check(check::Args),
    /// Print a complete Envoy config that puts the service in front of a model
    EnvoyConfig(Box<envoy_config::Args>),
    /// Show which text of a saved request or reply would be scanned, and as what
    Inspect(inspect::Args),
    /// Check from outside that a gateway's traffic is guarded
    Verify(verify::Args),
    /// Print an HTML page that sums up audit lines
    Report(report::Args),
    /// Print the JSON Schema of the config file
    Schema,
}

pub fn main() -> ExitCode {
    if let Some(code) = crate::documents::run_if_child() {
        return code;
    }
    // This fails only if a provider is installed already.
    let _ = crate::crypto::crypto_provider().install_default();
    let result = match Command::parse() {
        Command::Serve(args) => return serve::run(args),
        Command::Check(args) => check::run(&args),
        Command::EnvoyConfig(args) => envoy_config::run(&args),
        Command::Inspect(args) => inspect::run(&args),
        Command::Verify(args) => verify::run(&args),
        Command::Report(args) => report::run(&args),
        Command::Schema => schema::run(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
