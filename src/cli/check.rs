//! `airs-extproc check`

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::ensure;

use super::print;
use crate::config::{Config, Environment};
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
        config.listen.tls.as_ref().map(tls::server_config).transpose()?;
    }
    if !config.policies.contains_key("default") {
        print("note: no policy is named default, so a request that no route matches is refused\n")?;
    }
    if args.probe {
        super::runtime(1)?.block_on(probe(&config))?;
    }
    print(&format!("{}: ok\n", args.config.display()))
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
