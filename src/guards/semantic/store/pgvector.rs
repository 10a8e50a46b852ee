//! PostgreSQL with pgvector: one table, with a row for each rule.

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::remote::{RETENTION, SearchResult, Server};
use crate::guards::semantic::rule_set::RuleSet;
use crate::guards::semantic::support::Credentials;
use crate::guards::semantic::vector::{Neighbour, Vector};

/// The lock keeps replicas that start together from racing. Nothing is created if the table exists,
/// so that a role that may only read and write it works too.
const PREPARE: &str = "
    SELECT pg_advisory_xact_lock(hashtext('airs_rules_v1'));
    DO $$ BEGIN
        IF to_regclass('airs_rules_v1') IS NULL THEN
            CREATE EXTENSION IF NOT EXISTS vector;
            CREATE TABLE IF NOT EXISTS airs_rules_v1 (
                rule_set text,
                position integer,
                rule text NOT NULL,
                embedding vector NOT NULL,
                written_at timestamptz NOT NULL,
                PRIMARY KEY (rule_set, position)
            );
        END IF;
    END $$";

// Vectors travel as one flat array ($2), which is cut by their dimension ($3).
const UPSERT: &str = "
    INSERT INTO airs_rules_v1 (rule_set, position, rule, embedding, written_at)
    SELECT $1, n - 1, rule, $2[(n - 1) * $3 + 1 : n * $3]::vector, now()
    FROM unnest($4) WITH ORDINALITY AS rules (rule, n)
    ON CONFLICT (rule_set, position)
    DO UPDATE SET rule = excluded.rule, embedding = excluded.embedding, written_at = excluded.written_at";

const EXPIRE: &str = "DELETE FROM airs_rules_v1 WHERE written_at < now() - make_interval(secs => $1)";

const SEARCH: &str = "
    WITH rules AS MATERIALIZED (
        SELECT position, embedding FROM airs_rules_v1 WHERE rule_set = $1
    ), queries AS MATERIALIZED (
        SELECT n, $2[(n - 1) * $3 + 1 : n * $3]::vector AS query
        FROM generate_series(1, cardinality($2) / $3) AS n
    )
    SELECT position, distance::real, (SELECT count(*) FROM rules)
    FROM queries, LATERAL (
        SELECT position, embedding <=> query AS distance FROM rules ORDER BY distance, position LIMIT 1
    ) AS nearest
    ORDER BY n";

pub struct Pgvector {
    config: Config,
    tls: MakeRustlsConnect,
}

pub struct Connection {
    client: Client,
    /// Aborted with the connection, since it would wait for ever on a server that has stopped answering.
    _driver: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Pgvector {
    pub fn new(mut url: Url, credentials: &Credentials) -> anyhow::Result<Self> {
        // The driver does not know libpq's two verifying modes, but here `require` verifies in full.
        let query = url.query().map(|query| {
            query
                .replace("sslmode=verify-full", "sslmode=require")
                .replace("sslmode=verify-ca", "sslmode=require")
        });
        url.set_query(query.as_deref());
        let mut config: Config = url.as_str().parse()?;
        if let Some(password) = &credentials.secret {
            config.password(password.expose());
        }
        if credentials.ca_pem.is_some() {
            config.ssl_mode(tokio_postgres::config::SslMode::Require);
        }
        if config.get_application_name().is_none() {
            config.application_name(env!("CARGO_PKG_NAME"));
        }
        Ok(Self { config, tls: MakeRustlsConnect::new(credentials.tls()?) })
    }
}

impl Server for Pgvector {
    type Connection = Connection;

    async fn connect(&self) -> anyhow::Result<Connection> {
        let (client, driver) = self.config.connect(self.tls.clone()).await?;
        Ok(Connection { client, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) })
    }

    async fn write(connection: &mut Connection, set: &RuleSet) -> anyhow::Result<()> {
        let (values, dimension) = (flatten(&set.vectors), i32::try_from(set.dimension)?);
        let transaction = connection.client.transaction().await?;
        transaction.batch_execute(PREPARE).await?;
        transaction
            .query_typed(
                UPSERT,
                &[
                    (&set.key, Type::TEXT),
                    (&values, Type::FLOAT4_ARRAY),
                    (&dimension, Type::INT4),
                    (&set.rules, Type::TEXT_ARRAY),
                ],
            )
            .await?;
        transaction.query_typed(EXPIRE, &[(&RETENTION.as_secs_f64(), Type::FLOAT8)]).await?;
        Ok(transaction.commit().await?)
    }

    async fn search(
        connection: &mut Connection,
        set: &RuleSet,
        vectors: &[Vector],
    ) -> anyhow::Result<SearchResult> {
        let (values, dimension) = (flatten(vectors), i32::try_from(set.dimension)?);
        let rows = connection
            .client
            .query_typed(
                SEARCH,
                &[(&set.key, Type::TEXT), (&values, Type::FLOAT4_ARRAY), (&dimension, Type::INT4)],
            )
            .await?;
        let mut found = SearchResult { neighbours: Vec::with_capacity(rows.len()), rules: 0 };
        for row in rows {
            let position = row.try_get::<_, i32>(0)?.try_into()?;
            found.neighbours.push(Neighbour { position, distance: row.try_get(1)? });
            found.rules = row.try_get::<_, i64>(2)?.try_into()?;
        }
        Ok(found)
    }
}

fn flatten(vectors: &[Vector]) -> Vec<f32> {
    vectors.iter().flat_map(Vector::values).copied().collect()
}
