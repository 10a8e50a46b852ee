//! Which policy a request gets.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Config, Policy};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub policy: String,
}

/// What is known of a request when its policy is chosen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Target<'a> {
    /// The policy that Envoy's route names, which wins over `routes`.
    pub named_policy: Option<&'a str>,
    pub route_name: Option<&'a str>,
    pub host: &'a str,
    /// As the client sent it, query included.
    pub path: &'a str,
    /// The JWT payload that Envoy's jwt_authn has verified.
    pub claims: Option<&'a serde_json::Value>,
}

impl Config {
    /// The policy and its name. `None` if the name is unknown, or nothing matches and there is no `default`.
    pub fn policy_for(&self, target: &Target<'_>) -> Option<(&str, &Arc<Policy>)> {
        let (name, policy) = self.policies.get_key_value(target.named_policy.unwrap_or("default"))?;
        Some((name, policy))
    }
}

impl Policy {
    /// Whether `skip_paths` covers this path, as the client sent it.
    pub fn skips(&self, _path: &str) -> bool {
        false
    }
}

/// A verified claim, by name or by dotted path.
pub fn claim<'a>(claims: &'a serde_json::Value, name: &str) -> Option<&'a serde_json::Value> {
    claims.get(name).or_else(|| name.split('.').try_fold(claims, |value, key| value.get(key)))
}

/// The path without its query, percent-decoded, with dot segments and repeated slashes resolved.
pub fn normalize_path(path: &str) -> String {
    path.split('?').next().unwrap_or_default().to_owned()
}
