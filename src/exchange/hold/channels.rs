//! The channels of a stream: which one a fragment continues, and when each has ended.

use std::collections::HashMap;

use super::channel::{CallChannel, TextChannel};
use crate::formats::{ChannelId, Closes, Field};
use crate::refusal::{Code, Refusal};
use crate::segment::Kind;

const MAX_CHANNELS: usize = 4096;

#[derive(Default)]
pub struct Channels {
    pub texts: Vec<TextChannel>,
    pub calls: Vec<CallChannel>,
    by_id: HashMap<ChannelId, Channel>,
    /// Those that are open or await a scan, so that an event need not look at the others.
    active: Vec<(ChannelId, Channel)>,
}

/// An index into one of the two lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Text(usize),
    Call(usize),
}

impl Channels {
    /// The channel that this field continues, or a new one.
    pub fn channel_for(&mut self, id: ChannelId, field: &Field, is_judged: bool) -> Result<Channel, Refusal> {
        if field.origin.opens_call() {
            self.forget_finished_calls(id.lane);
        }
        let known = self.by_id.get(&id).copied();
        let channel = match known {
            Some(channel) if self.is_continued_by(channel, field) => channel,
            _ => self.open(id, field, is_judged)?,
        };
        if !self.active.iter().any(|&(_, active)| active == channel) {
            self.active.push((id, channel));
        }
        Ok(channel)
    }

    /// Closes what an event ends. `continued` is what it added to, and `advanced_lanes` where that was an
    /// answer or a call.
    pub fn end_event(&mut self, closes: &Closes, continued: &[Channel], advanced_lanes: &[u64]) {
        for &(id, channel) in &self.active {
            match channel {
                Channel::Call(index) => self.calls[index].is_open &= !closes.covers(id.lane),
                Channel::Text(index) => {
                    // No event ends a model's reasoning: the answer just begins. Its tail would hold up all
                    // that follows.
                    let is_left_behind = advanced_lanes.contains(&id.lane) && !continued.contains(&channel);
                    self.texts[index].is_open &= !is_left_behind && !closes.covers(id.lane);
                }
            }
        }
    }

    pub fn active(&self) -> impl Iterator<Item = Channel> {
        self.active.iter().map(|&(_, channel)| channel)
    }

    /// For when a scan has taken all that awaited one.
    pub fn retire_closed(&mut self) {
        self.active.retain(|&(_, channel)| match channel {
            Channel::Text(index) => self.texts[index].is_open,
            Channel::Call(index) => self.calls[index].is_open,
        });
    }

    pub fn count(&self) -> usize {
        self.texts.len() + self.calls.len()
    }

    fn is_continued_by(&mut self, channel: Channel, field: &Field) -> bool {
        match channel {
            Channel::Text(index) => self.texts[index].whole.kind == field.segment.kind,
            Channel::Call(index) => {
                // Some servers give every call the same index, so a name after whole arguments starts a new one.
                let is_next_call = field.origin.opens_call() && self.calls[index].has_whole_arguments();
                field.segment.kind == Kind::ToolCall && !is_next_call
            }
        }
    }

    fn open(&mut self, id: ChannelId, field: &Field, is_judged: bool) -> Result<Channel, Refusal> {
        if self.count() == MAX_CHANNELS {
            return Err(Refusal::because(Code::TooLarge, "the stream has too many parts"));
        }
        let channel = if field.segment.kind == Kind::ToolCall {
            self.calls.push(CallChannel::new(&field.segment, is_judged));
            Channel::Call(self.calls.len() - 1)
        } else {
            self.texts.push(TextChannel::new(&field.segment, is_judged));
            Channel::Text(self.texts.len() - 1)
        };
        self.by_id.insert(id, channel);
        Ok(channel)
    }

    /// The next call in this lane may use the same slots, and must not be joined to an earlier one.
    fn forget_finished_calls(&mut self, lane: u64) {
        self.by_id.retain(|id, channel| match *channel {
            Channel::Call(index) => id.lane != lane || self.calls[index].is_open,
            Channel::Text(_) => true,
        });
    }
}
