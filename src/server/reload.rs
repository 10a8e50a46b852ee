//! Loads the config, and again when it or a file that it names changes: whole or not at all.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use tokio::signal::unix::Signal;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::tls;
use crate::config::{Address, Config, Environment, Faults, read_bytes};
use crate::guards::Guards;
use crate::service::{Service, Snapshot};
use crate::telemetry::{self, metrics};

/// Contents are polled, because file events get lost across symlink swaps, bind mounts and network disks.
const POLL: Duration = Duration::from_secs(1);
/// Half a file can be a valid but laxer config, so a change must hold still for this long.
const SETTLE: Duration = Duration::from_millis(250);
/// A sound config can fail to load while a store or an embedding service is away.
const RETRY: Duration = Duration::from_secs(30);

/// Where the config comes from.
pub struct Source {
    pub origin: ConfigOrigin,
    pub environment: Environment,
    /// Addresses from the command line, which win over the file's.
    pub grpc: Option<Address>,
    pub admin: Option<Address>,
}

pub enum ConfigOrigin {
    File(PathBuf),
    Profile(String),
}

pub struct Reloader {
    pub source: Source,
    pub service: Arc<Service>,
    pub tls: Arc<ArcSwapOption<ServerConfig>>,
    pub at_start: Config,
}

/// The files of a config, and what they held just before it was loaded.
pub struct Watch {
    files: Vec<PathBuf>,
    digests: Vec<Option<blake3::Hash>>,
}

impl Source {
    pub(super) async fn load(
        &self,
        previous: Option<&Guards>,
    ) -> anyhow::Result<(Snapshot, Option<Arc<ServerConfig>>)> {
        let (config, tls) = block_in_place(|| {
            let config = self.read()?;
            let tls = config.listen.tls.as_ref().map(tls::server_config).transpose()?;
            Ok::<_, Faults>((config, tls))
        })?;
        let guards = Guards::new(&config, previous).await?;
        Ok((Snapshot { config, guards }, tls))
    }

    fn read(&self) -> Result<Config, Faults> {
        let mut config = match &self.origin {
            ConfigOrigin::File(path) => Config::load(path, &self.environment)?,
            ConfigOrigin::Profile(name) => Config::for_profile(name, &self.environment)?,
        };
        config.listen.grpc = self.grpc.clone().unwrap_or(config.listen.grpc);
        config.listen.admin = self.admin.clone().unwrap_or(config.listen.admin);
        Ok(config)
    }
}

impl Reloader {
    pub async fn run(self, mut watch: Watch, mut hangups: Signal) {
        metrics::set_config_ok(true);
        let mut retry = false;
        loop {
            tokio::select! {
                () = watch.changed() => {}
                _ = hangups.recv() => {}
                () = sleep(RETRY), if retry => {}
            }
            watch = Watch::start(&self.source).await;
            let result = self.reload().await;
            metrics::set_config_ok(result.is_ok());
            retry = result.as_ref().is_err_and(|error| !error.is::<Faults>());
            match result {
                Ok(()) => info!("config reloaded"),
                Err(error) => error!("reload failed, so the last good config stays in use: {error:#}"),
            }
        }
    }

    async fn reload(&self) -> anyhow::Result<()> {
        let previous = self.service.snapshot.load_full();
        let (snapshot, tls) = self.source.load(Some(&previous.guards)).await?;
        let (old, new) = (&self.at_start, &snapshot.config);
        for (setting, changed) in [
            ("listen.grpc", old.listen.grpc != new.listen.grpc),
            ("listen.admin", old.listen.admin != new.listen.admin),
            ("telemetry.otlp_endpoint", old.telemetry.otlp_endpoint != new.telemetry.otlp_endpoint),
        ] {
            if changed {
                warn!("{setting} has changed, which needs a restart");
            }
        }
        telemetry::set_audit_log(new.telemetry.audit_log);
        self.tls.store(tls);
        self.service.snapshot.store(Arc::new(snapshot));
        Ok(())
    }
}

impl Watch {
    pub async fn start(source: &Source) -> Self {
        let files = match &source.origin {
            // A pipe, as from `--config <(...)`, can be read only once.
            ConfigOrigin::File(path) if path.exists() && !path.is_file() => Vec::new(),
            ConfigOrigin::File(path) => block_in_place(|| Config::files(path)),
            ConfigOrigin::Profile(_) => Vec::new(),
        };
        Self { digests: digests(&files).await, files }
    }

    async fn changed(&self) {
        loop {
            sleep(POLL).await;
            let seen = digests(&self.files).await;
            if seen != self.digests {
                sleep(SETTLE).await;
                if digests(&self.files).await == seen {
                    return;
                }
            }
        }
    }
}

async fn digests(files: &[PathBuf]) -> Vec<Option<blake3::Hash>> {
    let files = files.to_vec();
    let task = tokio::task::spawn_blocking(move || files.iter().map(|path| digest(path)).collect());
    task.await.unwrap_or_default()
}

/// `None` for a file that is missing or unreadable, and for a pipe, which a read would empty.
fn digest(path: &Path) -> Option<blake3::Hash> {
    if !path.is_file() {
        return None;
    }
    let contents = read_bytes(path).ok()?;
    Some(blake3::hash(&contents))
}
