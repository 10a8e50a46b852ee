//! Groups suspect segments into the items that stand or fall together: twins, or the parts of one definition.

use std::collections::{BTreeSet, HashMap};

use super::pacer::Pacer;
use super::plan::Identity;
use crate::segment::{Kind, Segment};

/// The indexes of an item's segments.
pub type Item = Vec<usize>;

#[derive(Default)]
pub struct Items {
    items: Vec<Item>,
    /// Each segment's position in `items`.
    positions: HashMap<usize, usize>,
}

impl Items {
    pub async fn new(segments: &[Segment], suspects: &BTreeSet<usize>) -> Self {
        let (mut all, mut by_identity, mut pacer) = (Self::default(), HashMap::new(), Pacer::default());
        for &index in suspects {
            let position = *by_identity.entry(Identity::of(&segments[index])).or_insert(all.items.len());
            all.add(position, index);
            pacer.step(segments[index].text.len()).await;
        }
        // A definition that is split over events has only some of its parts in each.
        for (index, segment) in segments.iter().enumerate() {
            if segment.kind == Kind::ToolDefinition
                && !suspects.contains(&index)
                && let Some(&position) = by_identity.get(&Identity::of(segment))
            {
                all.add(position, index);
            }
        }
        all
    }

    /// The items that these suspects belong to, each once.
    pub fn of<'i>(&self, suspects: impl IntoIterator<Item = &'i usize>) -> Vec<&Item> {
        let positions: BTreeSet<_> =
            suspects.into_iter().filter_map(|index| self.positions.get(index)).collect();
        positions.into_iter().map(|&position| &self.items[position]).collect()
    }

    fn add(&mut self, position: usize, index: usize) {
        if position == self.items.len() {
            self.items.push(Item::new());
        }
        self.items[position].push(index);
        self.positions.insert(index, position);
    }
}
