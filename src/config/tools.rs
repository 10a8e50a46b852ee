//! Settings that name tools.

use schemars::JsonSchema;
use serde::Deserialize;

/// Which tools a model may see and call.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ToolRules {
    /// If there are any names here, every other tool is denied.
    pub allow: ToolNames,
    /// These tools are denied, whatever `allow` says.
    pub deny: ToolNames,
}

/// Names in which `*` stands for any characters.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
pub struct ToolNames(Vec<String>);

impl ToolRules {
    pub fn is_empty(&self) -> bool {
        self.allow.is_empty() && self.deny.is_empty()
    }

    pub fn denies(&self, name: &str) -> bool {
        self.deny.matches(name) || !self.allow.is_empty() && !self.allow.matches(name)
    }
}

impl ToolNames {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Ignores the case of ASCII letters, because some agents do so when they look a called tool up.
    pub fn matches(&self, name: &str) -> bool {
        if self.is_empty() {
            return false;
        }
        let name = name.to_ascii_lowercase();
        self.0.iter().any(|pattern| fits(&pattern.to_ascii_lowercase(), &name))
    }

    pub(super) fn has_blank_name(&self) -> bool {
        self.0.iter().any(|name| name.is_empty() || name.trim() != name)
    }
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(mut between) = name.strip_prefix(start).and_then(|name| name.strip_suffix(end)) else {
        return false;
    };
    for piece in middle.split('*') {
        let Some((_, after)) = between.split_once(piece) else { return false };
        between = after;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(patterns: &[&str]) -> ToolNames {
        ToolNames(patterns.iter().map(|&pattern| pattern.to_owned()).collect())
    }

    #[test]
    fn a_star_stands_for_any_characters() {
        for (pattern, name, matches) in [
            ("bash", "Bash", true),
            ("bash", "bash2", false),
            ("*", "", true),
            ("mcp__*__delete*", "mcp__files__delete_all", true),
            ("mcp__*__delete*", "mcp__delete", false),
            ("*_file", "read_file", true),
            ("*_file", "read_files", false),
            ("ab*ba", "aba", false),
            ("a*b*c*d", "acbd", false),
            ("a.c", "abc", false),
        ] {
            assert_eq!(names(&[pattern]).matches(name), matches, "{pattern} {name}");
        }
    }

    #[test]
    fn deny_wins_and_an_allow_list_denies_the_rest() {
        let rules = ToolRules { allow: names(&["read_*"]), deny: names(&["read_secret"]) };
        assert_eq!(
            ["read_file", "read_secret", "write", ""].map(|name| rules.denies(name)),
            [false, true, true, true]
        );
        assert!(!ToolRules::default().denies("write"));
    }
}
