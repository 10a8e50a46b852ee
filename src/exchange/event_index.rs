//! What `index` means in a stream: it either counts the events or names a choice.

use std::collections::HashMap;

use crate::formats::{Closes, Extraction};

/// An index this high counts events. No request asks for so many answers at once.
const MOST_CHOICES: u64 = 16;

#[derive(Default)]
pub struct EventIndex {
    names_a_choice: bool,
    highest: u64,
    /// By JSON path.
    latest: HashMap<u64, u64>,
}

impl EventIndex {
    /// Puts an event's fields into their lanes. Returns true if the event is the first to show that the index
    /// names a choice, so that the events before it were joined wrongly.
    pub fn assign_lanes(&mut self, event: &mut Extraction) -> bool {
        let fields = &mut event.fields;
        let counted_events = !self.names_a_choice;
        for channel in fields.iter().filter_map(|field| field.channel) {
            self.highest = self.highest.max(channel.lane);
            let goes_back =
                self.latest.insert(channel.slot, channel.lane).is_some_and(|latest| channel.lane < latest);
            self.names_a_choice = (self.names_a_choice || goes_back) && self.highest < MOST_CHOICES;
        }
        if !self.names_a_choice {
            fields.iter_mut().filter_map(|field| field.channel.as_mut()).for_each(|channel| channel.lane = 0);
            if let Closes::Lanes(lanes) = &mut event.closes {
                *lanes = [0].into();
            }
        }
        counted_events && self.names_a_choice
    }
}
