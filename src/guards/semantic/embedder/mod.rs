//! Turns text into vectors.

mod endpoint;
mod local;

use std::sync::Arc;

use super::support::Credentials;
use super::vector::Vector;
use crate::config::Embeddings;
use endpoint::Endpoint;
use local::{LocalModel, ModelFiles};

pub enum Embedder {
    Local(LocalModel),
    Endpoint(Box<Endpoint>),
}

impl Embedder {
    /// Returns `previous` if it still is what the settings and their files describe.
    pub async fn open(settings: &Embeddings, previous: Option<&Arc<Self>>) -> anyhow::Result<Arc<Self>> {
        if let Some(folder) = &settings.model_dir {
            let files = ModelFiles::read(folder).await?;
            return match previous {
                Some(old) if old.identity() == files.digest => Ok(Arc::clone(old)),
                _ => Ok(Arc::new(Self::Local(files.load().await?))),
            };
        }
        let credentials =
            Credentials::read(settings.api_key_file.as_deref(), settings.ca_file.as_deref()).await?;
        match previous {
            Some(old) if matches!(&**old, Self::Endpoint(old) if old.serves(settings, &credentials)) => {
                Ok(Arc::clone(old))
            }
            _ => Ok(Arc::new(Self::Endpoint(Box::new(Endpoint::connect(settings, credentials).await?)))),
        }
    }

    /// Embeds up to `batch_size` texts. One of which the model knows no word has no vector.
    pub async fn embed(&self, texts: Vec<String>) -> anyhow::Result<Vec<Option<Vector>>> {
        match self {
            Self::Local(model) => model.embed(texts).await,
            Self::Endpoint(endpoint) => endpoint.embed(texts).await,
        }
    }

    /// Names the model, in the same way on every replica.
    pub fn identity(&self) -> &str {
        match self {
            Self::Local(model) => &model.digest,
            Self::Endpoint(endpoint) => &endpoint.identity,
        }
    }

    /// Whether the vectors of the two can be compared.
    pub fn is_same_model(&self, other: &Self) -> bool {
        self.identity() == other.identity()
            && match (self, other) {
                (Self::Endpoint(one), Self::Endpoint(other)) => one.agrees_with(other),
                _ => true,
            }
    }

    pub fn dimension(&self) -> usize {
        match self {
            Self::Local(model) => model.dimension(),
            Self::Endpoint(endpoint) => endpoint.dimension(),
        }
    }

    pub fn batch_size(&self) -> usize {
        match self {
            Self::Local(_) => 128,
            Self::Endpoint(endpoint) => endpoint.batch_size(),
        }
    }

    /// How many batches one text may have under way. In process it is one, to leave cores for others.
    pub fn concurrency(&self) -> usize {
        match self {
            Self::Local(_) => 1,
            Self::Endpoint(_) => 4,
        }
    }
}
