//! The way from a document's root down to one of its values.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use crate::json::{Value, same_key};

pub(super) struct Path<'a> {
    steps: Vec<Step<'a>>,
    target: Range<usize>,
}

/// One member of an object, or one element of an array.
#[derive(Clone, Copy)]
pub(super) struct Step<'a> {
    pub parent: Value<'a>,
    pub index: usize,
    pub key: Option<Value<'a>>,
    pub value: Value<'a>,
}

/// The children of each value that some path has passed, by the value's start. Many paths share a long list.
#[derive(Default)]
pub(super) struct Children<'a>(HashMap<usize, Vec<Step<'a>>>);

impl<'a> Path<'a> {
    /// Returns `None` unless `target` is the span of a key or a value below the root.
    pub fn to(root: Value<'a>, target: &Range<usize>, children: &mut Children<'a>) -> Option<Self> {
        let (mut steps, mut parent) = (Vec::new(), root);
        loop {
            let children = children.0.entry(parent.span().start).or_insert_with(|| steps_from(parent));
            let step = *children.get(children.partition_point(|child| child.span().end <= target.start))?;
            steps.push(step);
            if step.value.span() == *target || step.key.is_some_and(|key| key.span() == *target) {
                return Some(Self { steps, target: target.clone() });
            }
            parent = step.value;
        }
    }

    /// From the root downwards.
    pub fn steps(&self) -> &[Step<'a>] {
        &self.steps
    }

    /// The value that the path leads to, or whose key it leads to.
    pub fn target(&self) -> Value<'a> {
        self.steps[self.steps.len() - 1].value
    }

    pub fn ends_at_key(&self) -> bool {
        self.target().span() != self.target
    }

    pub fn innermost_key(&self) -> Cow<'a, str> {
        self.steps.iter().rev().find_map(|step| step.key?.as_str()).unwrap_or_default()
    }
}

impl Step<'_> {
    pub fn has_key(&self, name: &str) -> bool {
        self.key.and_then(Value::as_str).is_some_and(|key| same_key(&key, name))
    }

    /// The bytes of the value and its key.
    pub fn span(&self) -> Range<usize> {
        self.key.unwrap_or(self.value).span().start..self.value.span().end
    }
}

/// A step to each child of an object or an array.
pub(super) fn steps_from(parent: Value<'_>) -> Vec<Step<'_>> {
    let step = |index, key, value| Step { parent, index, key, value };
    if parent.is_array() {
        parent.items().enumerate().map(|(index, value)| step(index, None, value)).collect()
    } else {
        parent.members().enumerate().map(|(index, (key, value))| step(index, Some(key), value)).collect()
    }
}
