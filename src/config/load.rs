//! From a file and the environment to a checked config, or to a list of all its faults.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::Node;
use super::masks::{Masks, MasksKey};
use super::reader::{self, Gaps};
use super::{Config, Credential, Fault, parse_secret, read_secret, read_text};

const KEY_VARIABLE: &str = "PANW_AI_SEC_API_KEY";
const TOKEN_VARIABLE: &str = "PANW_AI_SEC_API_TOKEN";
const ENDPOINT_VARIABLE: &str = "PANW_AI_SEC_API_ENDPOINT";

/// The settings in which `${NAME}` stands for an environment variable.
const EXPANDED: [&str; 2] = ["redis.url", "vector_store.url"];

/// What a config may draw on besides its own text.
#[derive(Clone, Default)]
pub struct Environment {
    variables: BTreeMap<String, String>,
    lacks_secrets: bool,
}

/// Everything that is wrong with a config.
#[derive(Debug, thiserror::Error)]
pub struct Faults(pub Vec<Fault>);

impl Config {
    pub fn load(path: &Path, environment: &Environment) -> Result<Self, Faults> {
        let text = read_text(path).map_err(|error| Fault::new("file", format!("{error:#}")))?;
        Self::parse(&text, environment)
    }

    pub fn parse(text: &str, environment: &Environment) -> Result<Self, Faults> {
        let mut faults = Vec::new();
        match Node::parse(text, &mut faults) {
            Ok(root) => Self::from_document(root, faults, environment),
            Err(syntax) => Err(Faults([faults, vec![syntax]].concat())),
        }
    }

    /// The defaults, with one policy that uses this AIRS profile.
    pub fn for_profile(profile: &str, environment: &Environment) -> Result<Self, Faults> {
        let nest = |value, key: &str| Node::Map(vec![(key.to_owned(), value)]);
        let root = ["profile", "default", "policies"].into_iter().fold(Node::Text(profile.to_owned()), nest);
        Self::from_document(root, Vec::new(), environment)
    }

    /// The config file and the files that it names, even if it has faults.
    pub fn files(path: &Path) -> Vec<PathBuf> {
        let root = read_text(path).ok().and_then(|text| Node::parse(&text, &mut Vec::new()).ok());
        let named = root.iter().flat_map(Node::file_names).map(PathBuf::from);
        std::iter::once(path.to_owned()).chain(named).collect()
    }

    fn from_document(
        mut root: Node,
        mut faults: Vec<Fault>,
        environment: &Environment,
    ) -> Result<Self, Faults> {
        let mut gaps = Gaps::default();
        for place in EXPANDED {
            let Some(Node::Text(text)) = root.at_mut(place) else { continue };
            match environment.expand(text) {
                Ok(expanded) => *text = expanded,
                Err(problem) => {
                    gaps.add(place);
                    faults.extend((!environment.lacks_secrets).then(|| Fault::new(place, problem)));
                }
            }
        }
        let mut config: Self = reader::read(&root, &mut faults, &mut gaps);
        if config.airs.region.is_none() && config.airs.endpoint.is_none() {
            config.airs.endpoint = environment.get(ENDPOINT_VARIABLE).map(str::to_owned);
        }
        for (name, policy) in &mut config.policies {
            let written = root.get("policies").and_then(|policies| policies.get(name)?.get("block_status"));
            Arc::make_mut(policy).has_block_status = written.is_some();
        }
        let mut later = config.cross_check(&gaps);
        if !environment.lacks_secrets {
            later.extend(config.read_secrets(environment));
        }
        faults.extend(later.into_iter().filter(|fault| !gaps.covers(&fault.place)));
        if faults.is_empty() { Ok(config) } else { Err(Faults(faults)) }
    }

    pub fn uses_airs(&self) -> bool {
        self.policies.values().any(|policy| policy.profile.is_some())
    }

    fn read_secrets(&mut self, environment: &Environment) -> Vec<Fault> {
        let mut faults = Vec::new();
        let masks_need_credential = self.masks_key_file.is_none()
            && self.policies.values().any(|policy| policy.masks == Masks::Reversible);
        if self.uses_airs() || masks_need_credential {
            match self.read_credential(environment) {
                Ok(Some(credential)) => self.airs.credential = Some(credential),
                Ok(None) if self.uses_airs() => {
                    let problem =
                        format!("no credential; name a key file, or set {KEY_VARIABLE} or {TOKEN_VARIABLE}");
                    faults.push(Fault::new("airs.api_key_file", problem));
                }
                Ok(None) => {
                    let problem = "`masks: reversible` needs this file, or else an AIRS credential";
                    faults.push(Fault::new("masks_key_file", problem));
                }
                Err(fault) => faults.push(fault),
            }
        }
        if let Some(path) = &self.masks_key_file {
            match read_secret(path) {
                Ok(secret) => self.masks_key = Some(MasksKey::derive(&secret)),
                Err(error) => faults.push(Fault::new("masks_key_file", format!("{error:#}"))),
            }
        } else if let Some(Credential::Key(secret) | Credential::Token(secret)) = &self.airs.credential {
            self.masks_key = Some(MasksKey::derive(secret));
        }
        faults
    }

    fn read_credential(&self, environment: &Environment) -> Result<Option<Credential>, Fault> {
        let (place, credential) = if let Some(path) = &self.airs.api_key_file {
            ("airs.api_key_file", read_secret(path).map(Credential::Key))
        } else if let Some(path) = &self.airs.api_token_file {
            ("airs.api_token_file", read_secret(path).map(Credential::Token))
        } else if let Some(key) = environment.get(KEY_VARIABLE) {
            (KEY_VARIABLE, parse_secret(key).map(Credential::Key))
        } else if let Some(token) = environment.get(TOKEN_VARIABLE) {
            (TOKEN_VARIABLE, parse_secret(token).map(Credential::Token))
        } else {
            return Ok(None);
        };
        credential.map(Some).map_err(|error| Fault::new(place, format!("{error:#}")))
    }
}

impl Environment {
    pub fn of_process() -> Self {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        std::env::vars_os().filter_map(text).collect()
    }

    /// For reading a config away from where it runs: no credential is read, and `${NAME}` may be unset.
    pub fn without_secrets(self) -> Self {
        Self { lacks_secrets: true, ..self }
    }

    /// An empty variable counts as unset, since that is what Compose and Helm make of a missing value.
    fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    fn expand(&self, mut text: &str) -> Result<String, String> {
        let mut expanded = String::new();
        while let Some((before, rest)) = text.split_once("${") {
            let (name, after) = rest.split_once('}').ok_or("`${` has no closing `}`")?;
            let value =
                self.get(name).ok_or_else(|| format!("the environment variable {name} is not set"))?;
            expanded.extend([before, value]);
            text = after;
        }
        Ok(expanded + text)
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(variables: I) -> Self {
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        Self { variables, lacks_secrets: false }
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Self {
        Self(vec![fault])
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => write!(formatter, "the config has 1 fault")?,
            count => write!(formatter, "the config has {count} faults")?,
        }
        self.0.iter().try_for_each(|fault| write!(formatter, "\n  {fault}"))
    }
}
