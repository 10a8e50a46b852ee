//! The channels of an unknown format, whose events don't say which string continues which, or when a text ends.

use std::time::Instant;

use super::{Growth, Source, Texts};
use crate::exchange::hold::channels::Channel;
use crate::exchange::hold::continuation::Continuation;

/// A shorter string may equal the end of another channel by chance.
const SHORTEST_ECHO: usize = 32;

impl Texts {
    /// When the next channel of an unknown format counts as ended, unless it grows.
    pub fn idle_deadline(&self) -> Option<Instant> {
        self.open_unknown_channels().filter_map(|index| self.idle_at(index)).min()
    }

    pub fn close_idle(&mut self, now: Instant) {
        for index in self.open_unknown_channels().collect::<Vec<_>>() {
            if self.idle_at(index).is_some_and(|idle_at| idle_at <= now) {
                self.channels.texts[index].pause();
            }
        }
    }

    pub(super) fn add_unknown(
        &mut self,
        channel: usize,
        string: &str,
        now: Instant,
        growth: &mut Growth,
    ) -> Source {
        let texts = &mut self.channels.texts;
        // A last event often has the whole answer once more, under a path of its own.
        if texts[channel].whole.text.is_empty()
            && string.len() >= SHORTEST_ECHO
            && let Some(echoed) = texts.iter().position(|other| other.whole.text.ends_with(string))
        {
            let end = texts[echoed].whole.text.len();
            return Source::Fragment { channel: echoed, span: end - string.len()..end };
        }
        let length = texts[channel].whole.text.len();
        let continuation = self.continuations.entry(channel).or_insert_with(|| Continuation::new(now));
        let span = continuation.add(string, &mut texts[channel], now);
        if span.end > length {
            self.channel_bytes += span.end - length;
            growth.note(Channel::Text(channel), None);
        }
        Source::Fragment { channel, span }
    }

    pub(super) fn close_left_behind(&mut self, growth: &Growth) {
        if growth.channels.is_empty() {
            return;
        }
        let open: Vec<_> = self.open_unknown_channels().collect();
        for &index in open.iter().filter(|&&index| !growth.channels.contains(&Channel::Text(index))) {
            let channel = &mut self.channels.texts[index];
            if let Some(continuation) = self.continuations.get_mut(&index)
                && continuation.miss_event(channel, open.len() - 1)
            {
                channel.pause();
            }
        }
    }

    fn open_unknown_channels(&self) -> impl Iterator<Item = usize> {
        self.channels.active().filter_map(|channel| match channel {
            Channel::Text(index)
                if self.channels.texts[index].is_open && self.continuations.contains_key(&index) =>
            {
                Some(index)
            }
            _ => None,
        })
    }

    fn idle_at(&self, index: usize) -> Option<Instant> {
        self.continuations.get(&index)?.idle_at(&self.channels.texts[index], self.windows.max_wait)
    }
}
