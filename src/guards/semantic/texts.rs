//! Which text each list of rules reads.

use crate::config::Rules;
use crate::refusal::Phase;
use crate::segment::{Age, Kind, Segment};

/// The texts that deny rules read. The parts of a message form one text, as they do for the model.
pub fn for_deny<'a>(segments: &'a [Segment], rules: &Rules) -> Vec<&'a [Segment]> {
    segments
        .chunk_by(|a, b| a.prose && b.prose && a.kind == b.kind && a.age == b.age)
        .filter(|text| text.iter().any(|part| rules.deny_reads(part.kind)))
        .collect()
}

/// The parts of the one text that allow rules read: the answer, or the user's last message.
pub fn for_allow(segments: &[Segment], phase: Phase) -> Vec<&str> {
    let speaker = match phase {
        Phase::Prompt => Kind::User,
        Phase::Response => Kind::Response,
    };
    let is_spoken = |part: &&Segment| part.kind == speaker && part.prose && !part.text.trim().is_empty();
    let mut parts: Vec<_> =
        segments.iter().filter(is_spoken).filter(|part| part.age != Age::History).collect();
    if parts.is_empty() && phase == Phase::Prompt {
        // The newest turn is a tool result or an image, so the model still works on an earlier message.
        let mut turns = segments.chunk_by(|a, b| a.kind == b.kind).rev();
        let last = turns.find(|turn| turn.iter().any(|part| is_spoken(&part)));
        parts.extend(last.into_iter().flatten().filter(is_spoken));
    }
    parts.into_iter().map(|part| part.text.as_str()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::DenySkip;

    fn chat() -> Vec<Segment> {
        vec![
            Segment::prose(Kind::System, Age::History, "rules"),
            Segment::prose(Kind::User, Age::History, "first"),
            Segment::prose(Kind::Assistant, Age::History, "answer"),
            Segment::prose(Kind::User, Age::History, "second,"),
            Segment::prose(Kind::User, Age::History, "in two parts"),
            Segment { prose: false, ..Segment::prose(Kind::User, Age::History, "file.pdf") },
            Segment { prose: false, ..Segment::prose(Kind::ToolResult, Age::Newest, "42") },
        ]
    }

    #[test]
    fn allow_rules_read_the_last_user_message_even_behind_a_tool_result() {
        let mut segments = chat();
        assert_eq!(for_allow(&segments, Phase::Prompt), ["second,", "in two parts"]);
        segments.push(Segment::prose(Kind::User, Age::Newest, " "));
        assert_eq!(for_allow(&segments, Phase::Prompt), ["second,", "in two parts"]);
        segments.push(Segment::prose(Kind::User, Age::Newest, "third"));
        assert_eq!(for_allow(&segments, Phase::Prompt), ["third"]);
    }

    #[test]
    fn allow_rules_read_only_the_words_of_an_answer() {
        let answer = Segment::prose(Kind::Response, Age::Newest, "answer");
        let thinking = Segment { prose: false, text: "thinking".into(), ..answer.clone() };
        assert_eq!(for_allow(&[thinking.clone(), answer], Phase::Response), ["answer"]);
        assert!(for_allow(&[thinking], Phase::Response).is_empty());
    }

    #[test]
    fn deny_rules_read_all_that_is_not_skipped() {
        let sizes = |rules| for_deny(&chat(), &rules).iter().map(|text| text.len()).collect::<Vec<_>>();
        assert_eq!(sizes(Rules::default()), [1, 1, 1, 2, 1, 1]);
        let deny_skips = vec![DenySkip::System, DenySkip::ToolResults];
        assert_eq!(sizes(Rules { deny_skips, ..Rules::default() }), [1, 1, 2, 1]);
    }
}
