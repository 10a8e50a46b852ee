//! `airs-extproc check`

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;

use super::support::{print, runtime};
use crate::config::{Config, Environment, Fault, Faults};
use crate::guards::Guards;
use crate::guards::airs::AirsGuard;
use crate::server::tls;

#[derive(clap::Args)]
pub struct Args {
    /// The config file
    #[arg(long, short, value_name = "FILE", env = "AIRS_EXTPROC_CONFIG")]
    config: PathBuf,
    /// Also send one scan with each profile, and load the semantic rules
    #[arg(long)]
    probe: bool,
    /// Check the file alone, where its keys, certificates and ${VARIABLES} are not at hand
    #[arg(long, conflicts_with = "probe")]
    no_secrets: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let environment = Environment::of_process();
    let environment = if args.no_secrets { environment.without_secrets() } else { environment };
    let config = Config::load(&args.config, &environment)?;
    if !args.no_secrets {
        check_files(&config)?;
    }
    if !config.policies.contains_key("default") {
        print("note: no policy is named default, so a request that no route matches is refused\n")?;
    }
    if args.probe {
        runtime(1)?.block_on(probe(&config))?;
    }
    print(&format!("{}: ok\n", args.config.display()))
}

/// The files that the service would read at its start, besides the AIRS credential.
fn check_files(config: &Config) -> anyhow::Result<()> {
    let (embeddings, store) = (config.embeddings.clone().unwrap_or_default(), &config.vector_store);
    let files = [
        ("airs.ca_file", &config.airs.ca_file),
        ("embeddings.model_dir", &embeddings.model_dir),
        ("embeddings.api_key_file", &embeddings.api_key_file),
        ("embeddings.ca_file", &embeddings.ca_file),
        ("vector_store.password_file", &store.password_file),
        ("vector_store.ca_file", &store.ca_file),
    ];
    let mut faults = Vec::new();
    for (setting, path) in files {
        if let Some(path) = path
            && let Err(error) = std::fs::File::open(path)
        {
            faults.push(Fault::new(setting, format!("can't read {}: {error}", path.display())));
        }
    }
    if let Some(settings) = &config.listen.tls
        && let Err(fault) = tls::server_config(settings)
    {
        faults.push(fault);
    }
    if faults.is_empty() { Ok(()) } else { Err(Faults(faults).into()) }
}

async fn probe(config: &Config) -> anyhow::Result<()> {
    match Guards::new(config, None).await?.airs {
        Some(airs) => probe_profiles(config, &airs).await,
        None => Ok(()),
    }
}

async fn probe_profiles(config: &Config, airs: &AirsGuard) -> anyhow::Result<()> {
    let policies = config.policies.values();
    let profiles: BTreeSet<_> = policies
        .flat_map(|policy| [&policy.profile, &policy.response_profile, &policy.tool_profile])
        .flatten()
        .collect();
    let mut failed = 0;
    for profile in &profiles {
        match airs.probe(profile).await {
            Ok(()) => print(&format!("profile {profile}: ok\n"))?,
            Err(error) => {
                failed += 1;
                eprintln!("profile {profile}: {error:#}");
            }
        }
    }
    ensure!(failed == 0, "{failed} of {} profiles failed the probe", profiles.len());
    Ok(())
}
