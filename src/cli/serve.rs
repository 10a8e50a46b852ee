//! `airs-extproc serve`

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

use super::support::runtime;
use crate::config::{Address, Environment};
use crate::server::{self, ConfigOrigin, Source};
use crate::telemetry::logs;

/// One thread carries many times what a tenant's quota allows, and a host may have a hundred cores.
const MOST_DEFAULT_THREADS: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The config file, which is reloaded when it changes
    #[arg(
        long,
        short,
        value_name = "FILE",
        env = "AIRS_EXTPROC_CONFIG",
        required_unless_present = "profile"
    )]
    config: Option<PathBuf>,
    /// Run without a file, on this AIRS profile and the key in PANW_AI_SEC_API_KEY
    #[arg(long, value_name = "NAME", env = "AIRS_EXTPROC_PROFILE", conflicts_with = "config")]
    profile: Option<String>,
    /// IP:PORT or unix:PATH for Envoy's calls, instead of listen.grpc [default: 127.0.0.1:50051]
    #[arg(long, value_name = "ADDRESS", env = "AIRS_EXTPROC_LISTEN")]
    listen: Option<Address>,
    /// IP:PORT for health and metrics, instead of listen.admin [default: 127.0.0.1:9090]
    #[arg(long, value_name = "ADDRESS", env = "AIRS_EXTPROC_ADMIN")]
    admin: Option<Address>,
    /// Worker threads [default: one per CPU, at most 4]
    #[arg(long, value_name = "COUNT", env = "AIRS_EXTPROC_THREADS")]
    threads: Option<NonZeroUsize>,
    /// off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "AIRS_EXTPROC_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// The format of the log on standard error
    #[arg(long, value_name = "FORMAT", env = "AIRS_EXTPROC_LOG_FORMAT", default_value = "text")]
    log_format: logs::Format,
}

pub fn run(args: Args) -> ExitCode {
    logs::start(args.log_level, args.log_format);
    let result = serve(args);
    if let Err(error) = &result {
        tracing::error!("{error:#}");
    }
    logs::flush();
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn serve(args: Args) -> anyhow::Result<()> {
    let origin = match args.config {
        Some(path) => ConfigOrigin::File(path),
        None => ConfigOrigin::Profile(args.profile.unwrap_or_default()),
    };
    let source =
        Source { origin, environment: Environment::of_process(), grpc: args.listen, admin: args.admin };
    let cpus = || std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(MOST_DEFAULT_THREADS));
    let runtime = runtime(args.threads.map_or_else(cpus, NonZeroUsize::get))?;
    let result = runtime.block_on(server::run(source));
    // A name lookup or a read of a stalled mount must not hold up the exit.
    runtime.shutdown_background();
    result
}
