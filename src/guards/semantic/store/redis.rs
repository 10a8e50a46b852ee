//! Redis with vector search: an index for each dimension, and a hash for each rule.

use anyhow::Context;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, IntoConnectionInfo, TlsCertificates, Value};
use url::Url;

use super::remote::{RETENTION, SearchResult, Server};
use crate::guards::semantic::rule_set::RuleSet;
use crate::guards::semantic::support::Credentials;
use crate::guards::semantic::vector::{Neighbour, Vector};

pub struct Redis(Client);

impl Redis {
    pub fn new(url: Url, credentials: &Credentials) -> anyhow::Result<Self> {
        let mut info = url.as_str().into_connection_info()?;
        // Searches answer in another shape under RESP3.
        let mut settings = info.redis_settings().clone().set_protocol(redis::ProtocolVersion::RESP2);
        if let Some(password) = &credentials.secret {
            settings = settings.set_password(password.expose());
        }
        info = info.set_redis_settings(settings);
        Ok(Self(match credentials.ca_pem.clone() {
            None => Client::open(info)?,
            root_cert => Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert })?,
        }))
    }
}

impl Server for Redis {
    type Connection = MultiplexedConnection;

    async fn connect(&self) -> anyhow::Result<MultiplexedConnection> {
        // The caller has the deadline.
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        Ok(self.0.get_multiplexed_async_connection_with_config(&config).await?)
    }

    async fn write(connection: &mut MultiplexedConnection, set: &RuleSet) -> anyhow::Result<()> {
        create_index(connection, set).await?;
        let mut transaction = redis::pipe();
        transaction.atomic();
        for (position, (rule, vector)) in set.rules.iter().zip(&set.vectors).enumerate() {
            let key = format!("{}:{}:{position}", index(set), set.key);
            transaction.cmd("HSET").arg(&key).arg((
                "rule_set",
                &set.key,
                "rule",
                rule,
                "vector",
                blob(vector),
            ));
            transaction.cmd("EXPIRE").arg(&key).arg(RETENTION.as_secs());
        }
        Ok(transaction.exec_async(connection).await?)
    }

    async fn search(
        connection: &mut MultiplexedConnection,
        set: &RuleSet,
        vectors: &[Vector],
    ) -> anyhow::Result<SearchResult> {
        let (index, members) = (index(set), format!("@rule_set:{{{}}}", set.key));
        let nearest = format!("({members})=>[KNN 1 @vector $query AS distance]");
        let mut pipeline = redis::pipe();
        for vector in vectors {
            pipeline.cmd("FT.SEARCH").arg((&index, &nearest, "PARAMS", 2, "query", blob(vector)));
            // A search that ran into the server's own time limit would answer with the nearest so far.
            pipeline.arg(("RETURN", 1, "distance", "TIMEOUT", 0, "DIALECT", 2));
        }
        pipeline.cmd("FT.SEARCH").arg((&index, &members, "LIMIT", 0, 0, "DIALECT", 2));
        let mut replies: Vec<Value> = pipeline.query_async(connection).await?;
        let (rules,) = redis::from_redis_value(replies.pop().context("no reply")?)?;
        Ok(SearchResult { rules, neighbours: replies.into_iter().filter_map(neighbour).collect() })
    }
}

async fn create_index(connection: &mut MultiplexedConnection, set: &RuleSet) -> anyhow::Result<()> {
    let mut create = redis::cmd("FT.CREATE");
    create.arg((index(set), "ON", "HASH", "PREFIX", 1, format!("{}:", index(set))));
    create.arg(("SCHEMA", "rule_set", "TAG", "vector", "VECTOR", "FLAT", 6));
    create.arg(("TYPE", "FLOAT32", "DIM", set.dimension, "DISTANCE_METRIC", "COSINE"));
    match create.exec_async(connection).await {
        Err(error) if error.to_string().contains("already exists") => Ok(()),
        Err(error) if error.to_string().contains("unknown command") => {
            anyhow::bail!("the server has no vector search: it needs the RediSearch module")
        }
        outcome => Ok(outcome?),
    }
}

fn index(set: &RuleSet) -> String {
    format!("airs:rules:v1:{}", set.dimension)
}

fn blob(vector: &Vector) -> Vec<u8> {
    vector.values().iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn neighbour(reply: Value) -> Option<Neighbour> {
    let (_total, key, (_field, distance)): (usize, String, (String, f32)) =
        redis::from_redis_value(reply).ok()?;
    Some(Neighbour { position: key.rsplit(':').next()?.parse().ok()?, distance: distance.clamp(0.0, 2.0) })
}
