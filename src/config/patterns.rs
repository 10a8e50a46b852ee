//! Settings of the patterns that are matched in process.

use regex::Regex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::detectors::built_in_detectors;

/// A name becomes part of a placeholder, which a model must copy without a slip.
const LONGEST_NAME: usize = 32;

/// What happens to text in which a built-in pattern is found.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Patterns {
    /// API keys, tokens, private keys and passwords in URLs.
    pub secrets: Action,
    /// Payment card numbers.
    pub card: Action,
    pub iban: Action,
    /// US Social Security numbers.
    pub us_ssn: Action,
    pub email: Action,
    /// Characters that hide text from a person, but not from a model.
    pub invisible_text: InvisibleTextAction,
}

// Helm reads YAML 1.1, in which an unquoted `off` is `false`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(extend("type" = ["string", "boolean"], "enum" = ["off", "mask", "block", false]))]
pub enum Action {
    #[default]
    Off,
    Mask,
    Block,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(extend("type" = ["string", "boolean"], "enum" = ["off", "block", false]))]
pub enum InvisibleTextAction {
    #[default]
    Off,
    Block,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CustomPattern {
    /// The detector's name in errors, metrics and the audit log.
    #[schemars(with = "String")]
    pub name: PatternName,
    /// A regular expression in the syntax of Rust's regex crate.
    #[schemars(with = "String")]
    pub regex: CompiledRegex,
    /// The default is `block`.
    #[serde(default = "block")]
    pub action: Action,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PatternName(String);

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct CompiledRegex(pub Regex);

fn block() -> Action {
    Action::Block
}

impl Patterns {
    pub fn are_all_off(&self) -> bool {
        let Self { secrets, card, iban, us_ssn, email, invisible_text } = *self;
        [secrets, card, iban, us_ssn, email] == [Action::Off; 5] && invisible_text == InvisibleTextAction::Off
    }
}

impl PatternName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for PatternName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        let is_word = name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if !is_word || name.len() > LONGEST_NAME {
            return Err("a name begins with a letter, and has up to 32 letters, digits, _ and -");
        }
        if built_in_detectors().any(|detector| detector == name) {
            return Err("is the name of a built-in detector");
        }
        Ok(Self(name))
    }
}

impl TryFrom<String> for CompiledRegex {
    type Error = String;

    fn try_from(source: String) -> Result<Self, String> {
        match Regex::new(&source) {
            Ok(regex) if regex.is_match("") => Err("matches empty text".to_owned()),
            Ok(regex) => Ok(Self(regex)),
            Err(error) => {
                // The lines before the last draw the expression, and a fault is one line.
                let error = error.to_string();
                let problem = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(format!("not a regular expression: {problem}"))
            }
        }
    }
}
