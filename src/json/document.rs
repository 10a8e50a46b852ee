//! A parsed document whose values know where they lie.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use serde::de::IgnoredAny;

use super::lexer::{Token, Tokens, tokens};
use super::unquote;
use crate::refusal::{Code, Refusal};

const LONG_STRING: u32 = 64;
const MAX_DEPTH: usize = 128;
/// Keeps the index of a body of tiny values near the size of the largest body.
const MAX_VALUES: usize = 4_000_000;

pub struct Document<'a> {
    source: &'a str,
    /// Keys and values in source order.
    nodes: Vec<Node>,
    has_duplicate_keys: bool,
}

/// Which elements of an array of numbers get a node.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Numbers {
    All,
    FirstOfEachRun,
}

struct Node {
    start: u32,
    end: u32,
    /// The index of the first node after this one's children.
    next: u32,
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    document: &'a Document<'a>,
    index: usize,
}

impl<'a> Document<'a> {
    /// Refuses what two parsers could read differently: duplicate keys, or a second document.
    pub fn parse(source: &'a str) -> Result<Self, Refusal> {
        let document = Self::new(source, Numbers::All)?;
        if document.has_duplicate_keys {
            return Err(Refusal::unreadable("a JSON object has the same key twice"));
        }
        Ok(document)
    }

    /// Takes duplicate keys, which real servers send: `members` yields each copy, and `get` the last one.
    /// Of several numbers in a row, `items` yields only the first, so that embeddings take little memory.
    pub(crate) fn parse_reply(source: &'a str) -> Result<Self, Refusal> {
        Self::new(source, Numbers::FirstOfEachRun)
    }

    fn new(source: &'a str, numbers: Numbers) -> Result<Self, Refusal> {
        u32::try_from(source.len()).map_err(|_| Code::TooLarge)?;
        let mut tokens = tokens(source);
        let nodes = index(source, &mut tokens, numbers);
        let is_valid = match &nodes {
            Ok(nodes) if !tokens.has_invalid_string => super::is_valid(&without_long_strings(source, nodes)),
            _ => false,
        };
        if !is_valid {
            // A syntax error names its place and never quotes the text.
            serde_json::from_str::<IgnoredAny>(source)
                .map_err(|error| Refusal::unreadable(format!("the body is not valid JSON ({error})")))?;
        }
        let mut document = Self { source, nodes: nodes?, has_duplicate_keys: false };
        document.has_duplicate_keys = document.finds_duplicate_keys();
        Ok(document)
    }

    pub fn root(&self) -> Value<'_> {
        Value { document: self, index: 0 }
    }

    fn finds_duplicate_keys(&self) -> bool {
        let mut keys = Vec::new();
        (0..self.nodes.len()).map(|index| Value { document: self, index }).any(|value| {
            keys.clear();
            keys.extend(value.members().filter_map(|(key, _)| key.as_str()));
            keys.sort_unstable();
            keys.windows(2).any(|pair| pair[0] == pair[1])
        })
    }
}

/// The lexer has checked the contents of the strings, which are most of a body, so serde_json need only see the rest.
fn without_long_strings<'a>(source: &'a str, nodes: &[Node]) -> Cow<'a, str> {
    let (mut rest, mut copied) = (String::new(), 0);
    for node in nodes.iter().filter(|node| node.end - node.start >= LONG_STRING) {
        let (start, end) = (node.start as usize, node.end as usize);
        // The last token may be a string that never closes.
        if source.as_bytes()[start] == b'"' && end < source.len() {
            rest.push_str(&source[copied..=start]);
            copied = end - 1;
        }
    }
    if copied == 0 { source.into() } else { (rest + &source[copied..]).into() }
}

fn index(source: &str, tokens: &mut Tokens<'_>, numbers: Numbers) -> Result<Vec<Node>, Refusal> {
    let mut nodes: Vec<Node> = Vec::with_capacity(64);
    let mut open = Vec::new();
    let mut is_number = false;
    for (token, span) in tokens {
        if matches!(token, Token::Separator | Token::Space) {
            continue;
        }
        // In an object a key lies between any two values, so only an array has numbers in a row.
        let follows_number = std::mem::replace(&mut is_number, starts_number(&source[span.start..]));
        let count = nodes.len();
        match token {
            _ if is_number && follows_number && numbers == Numbers::FirstOfEachRun => {}
            Token::Close => {
                if let Some(node) = open.pop().and_then(|at: usize| nodes.get_mut(at)) {
                    (node.end, node.next) = (span.end as u32, count as u32);
                }
            }
            _ if count == MAX_VALUES => {
                return Err(Refusal::because(Code::TooLarge, "the JSON has too many values"));
            }
            Token::Open if open.len() == MAX_DEPTH => {
                return Err(Refusal::unreadable("the JSON is nested more than 128 deep"));
            }
            _ => {
                if token == Token::Open {
                    open.push(count);
                }
                nodes.push(Node { start: span.start as u32, end: span.end as u32, next: count as u32 + 1 });
            }
        }
    }
    Ok(nodes)
}

fn starts_number(source: &str) -> bool {
    source.starts_with(|first: char| first.is_ascii_digit() || first == '-')
}

impl<'a> Value<'a> {
    pub fn span(self) -> Range<usize> {
        let node = &self.document.nodes[self.index];
        node.start as usize..node.end as usize
    }

    pub fn source(self) -> &'a str {
        &self.document.source[self.span()]
    }

    pub fn is_object(self) -> bool {
        self.source().starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.source().starts_with('[')
    }

    pub fn is_string(self) -> bool {
        self.source().starts_with('"')
    }

    pub fn is_number(self) -> bool {
        starts_number(self.source())
    }

    pub fn is_true(self) -> bool {
        self.source() == "true"
    }

    pub fn is_null(self) -> bool {
        self.source() == "null"
    }

    pub fn as_str(self) -> Option<Cow<'a, str>> {
        Some(unquote(self.source().strip_prefix('"')?.strip_suffix('"')?))
    }

    pub fn as_u64(self) -> Option<u64> {
        self.source().parse().ok()
    }

    /// An array's elements. Any other value stands for itself, as some APIs allow.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let (children, itself) =
            if self.is_array() { (Some(self.children()), None) } else { (None, Some(self)) };
        children.into_iter().flatten().chain(itself)
    }

    /// An object's keys and values.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut children = self.is_object().then(|| self.children());
        std::iter::from_fn(move || {
            let children = children.as_mut()?;
            children.next().zip(children.next())
        })
    }

    /// For each member, how many later ones have the same key. Empty if the document has no duplicate keys.
    pub(crate) fn later_copies(self) -> Vec<usize> {
        if !self.document.has_duplicate_keys {
            return Vec::new();
        }
        let keys: Vec<_> = self.members().map(|(key, _)| key.as_str()).collect();
        let mut seen = HashMap::new();
        let mut copies = vec![0; keys.len()];
        for (index, key) in keys.into_iter().enumerate().rev() {
            let count = seen.entry(key).or_insert(0);
            copies[index] = *count;
            *count += 1;
        }
        copies
    }

    /// The member of that name in any spelling, unless it is null.
    pub fn get(self, name: &str) -> Option<Self> {
        let mut copies = self.get_all(name);
        // Python, JavaScript and Go all keep the last copy of a key.
        let found = if self.document.has_duplicate_keys { copies.last() } else { copies.next() };
        found.filter(|value| !value.is_null())
    }

    /// Each member of that name in any spelling.
    pub(crate) fn get_all(self, name: &str) -> impl Iterator<Item = Self> {
        let is_named = move |key: Self| key.as_str().is_some_and(|key| same_key(&key, name));
        self.members().filter(move |&(key, _)| is_named(key)).map(|(_, value)| value)
    }

    pub(crate) fn has_any(self, names: &[&str]) -> bool {
        names.iter().any(|name| self.has(name))
    }

    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// A string member, or the empty string.
    pub fn text(self, name: &str) -> Cow<'a, str> {
        self.get(name).and_then(Self::as_str).unwrap_or_default()
    }

    /// A whole-number member, or zero, which is what an absent index means.
    pub fn number(self, name: &str) -> u64 {
        self.get(name).and_then(Self::as_u64).unwrap_or(0)
    }

    fn children(self) -> impl Iterator<Item = Self> {
        let nodes = &self.document.nodes;
        let end = nodes[self.index].next as usize;
        let inside = move |index: usize| (index < end).then_some(index);
        std::iter::successors(inside(self.index + 1), move |&index| inside(nodes[index].next as usize))
            .map(move |index| Self { document: self.document, index })
    }
}

/// Whether a server could take `key` for the snake_case `name`. Go ignores case; Gemini reads camelCase too.
pub fn same_key(key: &str, name: &str) -> bool {
    fn letters(text: &str) -> impl Iterator<Item = u8> {
        text.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase())
    }
    let first = |text: &str| text.bytes().next().map(|byte| byte.to_ascii_lowercase());
    if first(key) != first(name) && first(key).is_none_or(|byte| byte.is_ascii()) {
        return false;
    }
    // Go takes the long s for an s, and the Kelvin sign for a k.
    let folded = || key.replace('\u{17f}', "s").replace('\u{212a}', "k");
    let may_fold = || key.len() <= 3 * name.len() && !key.is_ascii();
    key == name || letters(key).eq(letters(name)) || may_fold() && letters(&folded()).eq(letters(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(source: &str) -> String {
        Document::parse(source).err().and_then(|refusal| refusal.reason).expect(source).into_owned()
    }

    #[test]
    fn values_know_their_place() {
        let document = Document::parse(r#" {"a" : [1, {"inlineData":"x\u0041"}], "b":1e999} "#).unwrap();
        let inner = document.root().get("a").unwrap().items().last().unwrap();
        assert_eq!(inner.source(), r#"{"inlineData":"x\u0041"}"#);
        assert_eq!(inner.text("inline_data"), "xA");
        assert_eq!(document.root().get("B").unwrap().source(), "1e999");
    }

    #[test]
    fn ambiguous_documents_are_refused() {
        assert!(fault(r#"{"x":[{"a":1,"\u0061":2}]}"#).contains("twice"));
        assert!(fault("{} {}").contains("trailing"));
        assert!(fault(&format!("{}{}", "[".repeat(129), "]".repeat(129))).contains("nested"));
        assert!(Document::parse(&format!("{}{}", "[".repeat(128), "]".repeat(128))).is_ok());
    }

    #[test]
    fn a_reply_may_have_a_key_twice() {
        let document = Document::parse_reply(r#"{"a":"x","b":1,"\u0061":"y"}"#).unwrap();
        assert_eq!(document.root().text("a"), "y");
        assert_eq!(document.root().later_copies(), [1, 0, 0]);
    }

    #[test]
    fn the_numbers_of_a_reply_take_no_room() {
        let source = format!(r#"[[{}1],[2,"a",3]]"#, "-0.5,".repeat(1000));
        let document = Document::parse_reply(&source).unwrap();
        let rows: Vec<_> = document.root().items().collect();
        assert_eq!((document.nodes.len(), rows[0].source().len()), (7, 5003));
        assert_eq!(rows[1].items().map(Value::source).collect::<Vec<_>>(), ["2", "\"a\"", "3"]);
    }

    #[test]
    fn long_strings_are_checked_as_strictly_as_serde_json_does() {
        let pieces =
            ["\\", "\"", "u", "00e9", "d83d", "n", "x", "\n", "\u{1f}", "\u{7f}", "é", " ", "\",\"", "\"]"];
        let (mut random, mut valid) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let odd: String = (0..random.usize(..5)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let (before, after) = ("a".repeat(random.usize(60..100)), "b".repeat(random.usize(..20)));
            let source = format!("[\"{before}{odd}{after}{}", ["\"]", "\"", ""][random.usize(..3)]);
            assert_eq!(Document::parse(&source).is_ok(), crate::json::is_valid(&source), "{source}");
            valid += usize::from(crate::json::is_valid(&source));
        }
        assert!(valid > 1000);
    }

    #[test]
    fn a_lone_surrogate_is_read() {
        let document = Document::parse(r#""a\ud83d b \ud83d\ude00""#).unwrap();
        assert_eq!(document.root().as_str().unwrap(), "a\u{fffd} b 😀");
    }
}
