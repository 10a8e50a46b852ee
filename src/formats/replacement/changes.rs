//! Replacements and removals in a document, which become edits that leave its commas right.

use std::collections::{BTreeMap, BTreeSet};

use super::path::{Path, Step, steps_from};
use crate::json::{Edit, Value};

/// Both maps go by the start of a value.
#[derive(Default)]
pub(super) struct Changes<'a> {
    replaced: BTreeMap<usize, Edit>,
    removed: BTreeMap<usize, Removed<'a>>,
}

/// The children that one object or array loses.
struct Removed<'a> {
    children: Vec<Step<'a>>,
    indexes: BTreeSet<usize>,
}

impl<'a> Changes<'a> {
    pub fn replace(&mut self, value: Value<'_>, json: String) {
        self.replaced.insert(value.span().start, Edit { span: value.span(), json });
    }

    pub fn remove(&mut self, step: &Step<'a>) {
        let new = || Removed { children: steps_from(step.parent), indexes: BTreeSet::new() };
        self.removed.entry(step.parent.span().start).or_insert_with(new).indexes.insert(step.index);
    }

    pub fn remove_member(&mut self, object: Value<'a>, name: &str) {
        for member in steps_from(object).iter().filter(|member| member.has_key(name)) {
            self.remove(member);
        }
    }

    pub fn is_removed(&self, step: &Step<'_>) -> bool {
        self.removed
            .get(&step.parent.span().start)
            .is_some_and(|removed| removed.indexes.contains(&step.index))
    }

    /// Whether an object or array loses all of its children.
    pub fn is_emptied(&self, parent: Value<'_>) -> bool {
        self.removed
            .get(&parent.span().start)
            .is_some_and(|removed| removed.indexes.len() == removed.children.len())
    }

    /// Whether what the path leads to is gone.
    pub fn covers(&self, path: &Path<'_>) -> bool {
        let mut steps = path.steps();
        if path.ends_at_key() {
            steps = &steps[..steps.len() - 1];
        }
        steps.iter().any(|step| self.is_removed(step) || self.replaced.contains_key(&step.value.span().start))
    }

    /// Some edits may lie inside others, which `json::splice` allows.
    pub fn into_edits(self) -> Vec<Edit> {
        let mut edits: Vec<Edit> = self.replaced.into_values().collect();
        for Removed { children, indexes } in self.removed.into_values() {
            let last_kept = (0..children.len()).rfind(|index| !indexes.contains(index));
            for index in indexes {
                // A child takes the comma after it along, or else the one before it if no child stays after it.
                let span = if last_kept.is_some_and(|kept| index < kept) {
                    children[index].span().start..children[index + 1].span().start
                } else if index > 0 {
                    children[index - 1].span().end..children[index].span().end
                } else {
                    children[index].span()
                };
                edits.push(Edit { span, json: String::new() });
            }
        }
        edits
    }
}
