//! Which policy a request gets.

use std::cell::LazyCell;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::paths::{Match, Readings};
use super::{Config, Mode, Policy};

/// Picks a policy for the requests that meet all of its conditions.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// The name of Envoy's route. A final `*` matches any ending.
    pub route_name: Option<String>,
    /// The host, without a port. `*.example.com` matches every name under example.com.
    pub host: Option<String>,
    /// Whole segments at the start of the path.
    pub path_prefix: Option<String>,
    pub jwt_claim: Option<ClaimMatch>,
    pub policy: String,
}

/// A claim that Envoy's jwt_authn filter has verified.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClaimMatch {
    /// The claim's name, or a dotted path to a nested one.
    pub name: String,
    /// What the claim must be or, if it is a list, contain.
    pub value: String,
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
    pub claims: Option<&'a Value>,
}

/// Why a request has no policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPolicy {
    /// Envoy's route names an unknown one, or nothing matches and there is no `default`.
    Unknown,
    /// The path can be read in ways that lead to different enforcing policies.
    AmbiguousPath,
}

impl Config {
    /// The policy and its name.
    pub fn policy_for(&self, target: &Target<'_>) -> Result<(&str, &Arc<Policy>), NoPolicy> {
        let named = |name: &str| {
            let (name, policy) = self.policies.get_key_value(name).ok_or(NoPolicy::Unknown)?;
            Ok((name.as_str(), policy))
        };
        if let Some(name) = target.named_policy {
            return named(name);
        }
        let (certain, possible) = self.candidates(target);
        // With no `default`, one reading would be refused. That is the client's doing, not the operator's.
        let certain =
            named(certain).map_err(|why| if possible.is_empty() { why } else { NoPolicy::AmbiguousPath })?;
        possible.into_iter().try_fold(certain, |chosen, name| {
            let other = named(name)?;
            match (chosen.1.mode, other.1.mode) {
                (Mode::Monitor, Mode::Enforce) => Ok(other),
                (Mode::Enforce, Mode::Enforce) if chosen.0 != other.0 => Err(NoPolicy::AmbiguousPath),
                _ => Ok(chosen),
            }
        })
    }

    /// The policy of the first route that surely matches, and those of earlier routes that may.
    fn candidates(&self, target: &Target<'_>) -> (&str, Vec<&str>) {
        let path = LazyCell::new(|| Readings::of(target.path));
        let mut possible = Vec::new();
        for route in self.routes.iter().filter(|route| route.matches_but_for_path(target)) {
            match route.path_prefix.as_ref().map_or(Match::Yes, |prefix| path.under(prefix)) {
                Match::Yes => return (&route.policy, possible),
                Match::Ambiguous => possible.push(route.policy.as_str()),
                Match::No => {}
            }
        }
        ("default", possible)
    }
}

impl Policy {
    /// Whether `skip_paths` covers this path, as the client sent it.
    pub fn skips(&self, path: &str) -> bool {
        let path = LazyCell::new(|| Readings::of(path));
        self.skip_paths.iter().any(|prefix| path.under(prefix) == Match::Yes) && path.is_plain()
    }
}

impl Route {
    pub(super) fn has_condition(&self) -> bool {
        self.route_name.is_some()
            || self.host.is_some()
            || self.path_prefix.is_some()
            || self.jwt_claim.is_some()
    }

    fn matches_but_for_path(&self, target: &Target<'_>) -> bool {
        let route_name = |pattern: &String| target.route_name.is_some_and(|name| name_matches(pattern, name));
        let jwt_claim = |wanted: &ClaimMatch| {
            let found = target.claims.and_then(|claims| claim(claims, &wanted.name));
            found.is_some_and(|found| wanted.matches(found))
        };
        self.route_name.as_ref().is_none_or(route_name)
            && self.host.as_ref().is_none_or(|pattern| host_matches(pattern, target.host))
            && self.jwt_claim.as_ref().is_none_or(jwt_claim)
    }
}

impl ClaimMatch {
    fn matches(&self, found: &Value) -> bool {
        match found {
            // OAuth writes these lists as one string.
            Value::String(list) if matches!(self.name.as_str(), "scope" | "scp") => {
                list.split(' ').any(|item| item == self.value)
            }
            Value::String(text) => *text == self.value,
            Value::Bool(value) => self.value.parse() == Ok(*value),
            // Envoy passes every number as a float.
            Value::Number(number) => self.value.parse().ok() == number.as_f64(),
            Value::Array(items) => items.iter().any(|item| self.matches(item)),
            Value::Null | Value::Object(_) => false,
        }
    }
}

/// A verified claim, by name or by dotted path.
pub fn claim<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| name.split('.').try_fold(claims, |value, key| value.get(key)))
}

fn name_matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(name == pattern, |start| name.starts_with(start))
}

fn host_matches(pattern: &str, authority: &str) -> bool {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => host,
        _ => authority,
    };
    let [pattern, host] = [pattern, host].map(|name| name.trim_end_matches('.').to_ascii_lowercase());
    pattern.strip_prefix('*').map_or(host == pattern, |ending| host.ends_with(ending))
}
