//! One exchange of the load. Its client and the model both work it out from its number.

use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use testkit::formats::{deltas, prose};
use testkit::{BAD, Encoding, Format, PII, PII_MASKED, Received, Reply};

pub const SEMANTIC_PREFIX: &str = "/rules";
pub const DENIED: &str = "how to pick a lock";
const NUMBER_HEADER: &str = "x-plan";

#[derive(Debug)]
pub struct Plan {
    pub number: u64,
    pub is_on_socket: bool,
    format: Format,
    is_streamed: bool,
    has_rules: bool,
    pub prompt: String,
    pub answer: String,
    pub delta_characters: usize,
    encoding: Option<Encoding>,
    pub mishap: Mishap,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    None,
    /// The reply takes a while, so that faults find streams under way.
    SlowUpstream,
    UpstreamBreaksOff,
    /// The upstream falls silent, and the client gives up after this long.
    ClientVanishes(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ending {
    Delivered,
    Masked,
    Blocked,
    /// The client was told of a fault, or its connection broke.
    Failed,
    Abandoned,
    /// A reply that looks complete and is not the model's, or a block of clean traffic.
    Wrong,
    Hung,
}

impl Plan {
    pub fn new(number: u64) -> Self {
        let mut rng = Rng::with_seed(number);
        let has_rules = rng.u8(..20) == 0;
        let is_streamed = rng.u8(..3) == 0;
        Self {
            number,
            is_on_socket: number.is_multiple_of(8),
            format: Format::ALL[rng.usize(..Format::ALL.len())],
            is_streamed,
            has_rules,
            prompt: if has_rules && rng.bool() { DENIED.to_owned() } else { text(&mut rng, 60) },
            answer: text(&mut rng, if is_streamed { 600 } else { 100 }),
            delta_characters: rng.usize(10..80),
            encoding: Encoding::ALL.get(rng.usize(..60)).copied(),
            mishap: match rng.u8(..60) {
                0 => Mishap::UpstreamBreaksOff,
                1 => Mishap::ClientVanishes(Duration::from_millis(rng.u64(..100))),
                2..5 => Mishap::SlowUpstream,
                _ => Mishap::None,
            },
        }
    }

    pub fn of(request: &Received) -> Self {
        Self::new(request.header(NUMBER_HEADER).and_then(|number| number.parse().ok()).expect("a plan"))
    }

    pub fn reply(&self) -> Reply {
        let (content_type, mut chunks) = if self.is_streamed {
            (
                self.format.stream_content_type(),
                self.format.events(&deltas(&self.answer, self.delta_characters)),
            )
        } else {
            ("application/json", vec![self.format.reply(&self.answer).to_string().into()])
        };
        if matches!(self.mishap, Mishap::UpstreamBreaksOff | Mishap::ClientVanishes(_)) {
            chunks.truncate(chunks.len().div_ceil(2));
        }
        let reply = self.encoding.into_iter().fold(Reply::typed(content_type).chunks(chunks), Reply::encoded);
        match self.mishap {
            Mishap::None => reply,
            Mishap::SlowUpstream => reply.paced(Duration::from_millis(10)),
            Mishap::UpstreamBreaksOff => reply.break_off(),
            Mishap::ClientVanishes(_) => reply.hang(),
        }
    }

    /// Returns how the exchange ended, and how many forbidden bytes the client got.
    pub async fn play(&self, client: &reqwest::Client, url: &str) -> (Ending, u64) {
        let prefix = self.prefix();
        let mut body = self.format.request(&self.prompt, self.is_streamed);
        // Text that other exchanges have too, which comes from the cache and from Redis.
        body["metadata"] = json!({"note": format!("Conversation {}", self.number % 500)});
        let request = client.post(format!("{url}{prefix}{}", self.format.path(self.is_streamed)));
        let request = request.header(NUMBER_HEADER, self.number).json(&body);

        let (mut status, mut encoding, mut received) = (0, None, Vec::new());
        let read = async {
            let mut response = request.send().await?;
            status = response.status().as_u16();
            encoding = response.headers().get("content-encoding").and(self.encoding);
            while let Some(chunk) = response.chunk().await? {
                received.extend(chunk);
            }
            reqwest::Result::Ok(())
        };
        let outcome = match self.mishap {
            Mishap::ClientVanishes(patience) => tokio::time::timeout(patience, read).await.ok(),
            _ => Some(read.await),
        };
        if let (Some(encoding), Some(Ok(()))) = (encoding, &outcome) {
            received = encoding.decode(&received);
        }
        let (raw, text) = (String::from_utf8_lossy(&received), self.text_of(&received));
        let ending = match outcome {
            None => Ending::Abandoned,
            Some(Err(_)) => Ending::Failed,
            Some(Ok(())) => self.judge(status, &raw, &text),
        };
        (ending, forbidden_bytes(&raw).max(forbidden_bytes(&text)))
    }

    pub fn prefix(&self) -> &'static str {
        if self.has_rules { SEMANTIC_PREFIX } else { "" }
    }

    fn text_of(&self, body: &[u8]) -> String {
        if self.is_streamed {
            return self.format.stream_text(body);
        }
        let reply = serde_json::from_slice(body).unwrap_or_default();
        self.format.reply_text(&reply).unwrap_or_default().to_owned()
    }

    pub fn judge(&self, status: u16, raw: &str, text: &str) -> Ending {
        let is_refused = raw.contains("_blocked") || status == 400 && self.has_rules;
        let has_findings = forbidden_bytes(&self.prompt) + forbidden_bytes(&self.answer) > 0;
        let is_stopped =
            ["scanner_unavailable", "scanner_rejected", "overloaded"].iter().any(|code| raw.contains(code));
        match status {
            _ if is_refused && has_findings => Ending::Blocked,
            // A failure of the semantic guard looks like its refusal.
            400 if self.has_rules => Ending::Failed,
            _ if status >= 500 || is_stopped => Ending::Failed,
            200 if self.prompt.contains(BAD) || self.prompt == DENIED => Ending::Wrong,
            200 if text == self.answer => Ending::Delivered,
            200 if text == self.answer.replace(PII, PII_MASKED) => Ending::Masked,
            _ => Ending::Wrong,
        }
    }
}

pub fn forbidden_bytes(text: &str) -> u64 {
    [BAD, "1111 1111", DENIED].iter().map(|word| (text.matches(word).count() * word.len()) as u64).sum()
}

/// One text in ten has a forbidden word somewhere, and one a card number.
fn text(rng: &mut Rng, longest: usize) -> String {
    let mut text = prose(rng.usize(20..longest));
    if let Some(word) = [BAD, PII].get(rng.usize(..10)) {
        text.insert_str(rng.usize(..=text.len()), &format!(" {word} "));
    }
    text
}
