//! A static Model2Vec model, run in process.

use std::path::Path;

use anyhow::Context;
use model2vec_rs::model::StaticModel;

use crate::guards::semantic::support::compute;
use crate::guards::semantic::vector::Vector;

pub struct LocalModel {
    model: StaticModel,
    pub digest: String,
}

pub struct ModelFiles {
    contents: [Vec<u8>; 3],
    /// Of the contents, since a folder's name says nothing of what is in it today.
    pub digest: String,
}

impl ModelFiles {
    pub async fn read(folder: &Path) -> anyhow::Result<Self> {
        let contents = [
            read_file(&folder.join("tokenizer.json")).await?,
            read_file(&folder.join("model.safetensors")).await?,
            read_file(&folder.join("config.json")).await?,
        ];
        compute(move || {
            let mut hasher = blake3::Hasher::new();
            for file in &contents {
                hasher.update(blake3::hash(file).as_bytes());
            }
            Self { contents, digest: hasher.finalize().to_string() }
        })
        .await
    }

    pub async fn load(self) -> anyhow::Result<LocalModel> {
        let [tokenizer, weights, config] = self.contents;
        let model = compute(move || StaticModel::from_bytes(tokenizer, weights, config, Some(false))).await?;
        // Without this the model reads only the first 512 tokens.
        let model = model.context("model_dir holds no Model2Vec model")?.with_max_length(None);
        Ok(LocalModel { model, digest: self.digest })
    }
}

impl LocalModel {
    pub async fn embed(&self, texts: Vec<String>) -> anyhow::Result<Vec<Option<Vector>>> {
        let model = self.model.clone();
        compute(move || texts.iter().map(|text| Vector::new(model.encode_single(text))).collect()).await
    }

    pub fn dimension(&self) -> usize {
        self.model.dim()
    }
}

async fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    tokio::fs::read(path).await.with_context(|| format!("can't read {}", path.display()))
}
