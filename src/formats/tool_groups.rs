//! Numbers the tools of one document, and pairs each result with its call.

use std::collections::{HashMap, HashSet, VecDeque};

use super::strings::is_identifier;
use crate::segment::Tool;

#[derive(Default)]
pub(super) struct ToolGroups {
    /// By group.
    names: Vec<String>,
    /// The groups whose call has yielded a segment.
    with_arguments: HashSet<usize>,
    /// The groups of calls that have no result yet, by call id, or by name where an API has no ids.
    unanswered: HashMap<String, VecDeque<usize>>,
}

impl ToolGroups {
    pub fn count(&self) -> usize {
        self.names.len()
    }

    pub fn describe(&self, group: usize) -> Tool {
        Tool { group, name: self.names.get(group).cloned().unwrap_or_default() }
    }

    pub fn note_arguments(&mut self, group: usize) {
        self.with_arguments.insert(group);
    }

    pub fn has_arguments(&self, group: usize) -> bool {
        self.with_arguments.contains(&group)
    }

    pub fn add_call(&mut self, id: &str, name: &str) -> usize {
        let group = self.add(name);
        let key = if id.is_empty() { name } else { id };
        self.unanswered.entry(key.to_owned()).or_default().push_back(group);
        group
    }

    /// Returns the group of the call that a result answers, or a new one if the document has no such call.
    pub fn add_result(&mut self, id: &str, name: &str) -> usize {
        let call = [id, name].into_iter().find_map(|key| self.unanswered.get_mut(key)?.pop_front());
        call.unwrap_or_else(|| self.add(name))
    }

    pub fn add(&mut self, name: &str) -> usize {
        self.names.push(if is_identifier(name) { name.to_owned() } else { String::new() });
        self.names.len() - 1
    }
}
