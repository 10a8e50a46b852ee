//! SSE, NDJSON, JSON arrays and AWS event streams.

use serde_json::Value as Json;

use super::Choices;
use crate::framing::{Framing, Splitter, aws};

const LIMIT: usize = 1 << 16;
const STREAMS: [Framing; 4] = [Framing::Sse, Framing::Ndjson, Framing::JsonArray, Framing::AwsEventStream];

/// Frames join to the stream wherever its chunks end, and carry what a plain reading of it finds.
pub fn framing(input: &[u8]) {
    let (mut choices, payload) = Choices::split(input);
    let (framing, chunk) = (choices.among(&STREAMS), choices.chunk_size());
    let stream = match choices.below(3) {
        0 => payload.to_vec(),
        1 if framing == Framing::AwsEventStream => with_checksums(payload, choices.below(64)),
        _ => wrap(framing, payload.split(|&byte| byte == b'\n')),
    };
    let Some(whole) = frames(framing, &stream, usize::MAX) else {
        return assert_eq!(framing, Framing::AwsEventStream);
    };
    assert_eq!(whole.concat(), stream);
    assert_eq!(frames(framing, &stream, chunk).as_ref(), Some(&whole));

    let mut payloads = Vec::new();
    for frame in &whole {
        let Some(payload) = framing.open(frame).ok().and_then(|contents| contents.payload) else { continue };
        payloads.push(payload.into_owned());
        let other = "{\n\"é\": 1}";
        let rewritten = framing.rewrite(frame, other).unwrap();
        assert_eq!(framing.open(&rewritten).unwrap().payload.as_deref(), Some(other));
    }
    let Some(text) = std::str::from_utf8(&stream).ok().filter(|text| !text.contains(['\u{feff}', '\x1e']))
    else {
        return;
    };
    match framing {
        Framing::Sse if is_loose_sse(text) => {}
        Framing::Sse => assert_eq!(payloads, sse_data(text)),
        Framing::Ndjson => {
            assert_eq!(
                payloads,
                Vec::from_iter(text.split_inclusive('\n').filter(|line| !line.trim().is_empty()))
            );
        }
        Framing::JsonArray => {
            let Ok(elements) = serde_json::from_str::<Vec<serde_json::Map<String, Json>>>(text) else {
                return;
            };
            let parsed = payloads.iter().map(|payload| serde_json::from_str::<Json>(payload).unwrap());
            assert_eq!(Json::from(elements), parsed.collect::<Json>());
        }
        _ => {}
    }
}

/// The stream that carries these payloads.
pub(super) fn wrap<'a>(framing: Framing, payloads: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let payloads: Vec<_> = payloads.collect();
    let each = |frame: fn(&[u8]) -> Vec<u8>| payloads.iter().flat_map(|payload| frame(payload)).collect();
    match framing {
        Framing::Whole => payloads.concat(),
        Framing::Sse => each(|payload| [b"data: ", payload, b"\n\n"].concat()),
        Framing::Ndjson => each(|payload| [payload, b"\n"].concat()),
        Framing::JsonArray => [&b"["[..], &payloads.join(&b","[..]), b"]"].concat(),
        Framing::AwsEventStream => each(|payload| aws::event("chunk", &String::from_utf8_lossy(payload))),
    }
}

/// `None` if the stream is refused.
pub(super) fn frames(framing: Framing, stream: &[u8], chunk: usize) -> Option<Vec<Vec<u8>>> {
    let (mut splitter, mut frames) = (Splitter::new(framing), Vec::new());
    for bytes in stream.chunks(chunk).map(Some).chain([None]) {
        match bytes {
            Some(bytes) => splitter.push(bytes.to_vec()),
            None => splitter.end(),
        }
        while let Some(frame) = splitter.next_frame(LIMIT).ok()? {
            frames.push(frame.bytes);
        }
    }
    assert!(splitter.is_spent());
    Some(frames)
}

/// An AWS frame with right checksums around any bytes, which a fuzzer would never find by itself.
fn with_checksums(contents: &[u8], header_bytes: usize) -> Vec<u8> {
    let sealed = |bytes: Vec<u8>| {
        let mut checksum = flate2::Crc::new();
        checksum.update(&bytes);
        [bytes, checksum.sum().to_be_bytes().to_vec()].concat()
    };
    let lengths = [contents.len() + 16, header_bytes].map(|length| (length as u32).to_be_bytes());
    sealed([&sealed(lengths.concat()), contents].concat())
}

/// The HTML standard's reading, and an unfinished last event too, which some SDKs deliver.
fn sse_data(stream: &str) -> Vec<String> {
    let stream = stream.replace("\r\n", "\n").replace('\r', "\n");
    let data = |event: &str| {
        let fields = event.split('\n').map(|line| line.split_once(':').unwrap_or((line, "")));
        let values = fields.filter(|field| field.0 == "data").map(|field| field.1);
        values.map(|value| value.strip_prefix(' ').unwrap_or(value)).collect::<Vec<_>>().join("\n")
    };
    stream.split("\n\n").map(data).filter(|data| !matches!(data.trim(), "" | "[DONE]")).collect()
}

/// Whether the stream has lines of bare JSON or lacks blank lines, where we read more than the standard does.
fn is_loose_sse(text: &str) -> bool {
    let starts_with_object = |data: &String| {
        data.split_once('\n').is_some_and(|(first, _)| first.starts_with('{') && crate::json::is_valid(first))
    };
    text.split(['\n', '\r']).any(|line| line.starts_with("{\""))
        || sse_data(text).iter().any(starts_with_object)
}
