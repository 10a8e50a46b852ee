//! A secret in a stream does not leave in part, wherever a window ends.

use testkit::formats::{deltas, prose};
use testkit::{Answer, Format, Gate, Reply, wait_until};

use super::*;

const FORMAT: Format = Format::OpenAiChat;
const WINDOWS: &str = "windows: {first: 20, largest: 20, tail: 16, max_wait: 5ms, keep_alive: 0s}";

fn long_secrets() -> [String; 3] {
    let jwt = format!("eyJ{}.eyJ{}.{}", random_text(33), random_text(400), random_text(43));
    [token(), jwt, private_key()]
}

/// Streams `secret` between prose, and ends a window after `cut` bytes of it.
async fn stream_cut(stack: &Stack, secret: &str, cut: usize) -> Answer {
    let gate = Gate::default();
    let first = format!("{} {}", prose(300), &secret[..cut]);
    let mut events = FORMAT.events(
        &[vec![prose(200), first[200..].to_owned()], deltas(&secret[cut..], 150), vec![" Done.".into()]]
            .concat(),
    );
    let sent =
        (1..events.len()).find(|&count| FORMAT.stream_text(&events[..count].concat()) == first).unwrap();
    let later = events.split_off(sent);
    let stream = Reply::typed(FORMAT.stream_content_type()).chunk(events.concat());
    stack.model.script(stream.wait_for(&gate).chunks(later));
    let (scans, exchanges) = (stack.airs.scans().len(), stack.service.decisions().len());
    let open_after_the_first_window = async {
        let has_ended = || stack.service.decisions().len() > exchanges;
        wait_until("a window is judged", || stack.airs.scans().len() > scans + 1 || has_ended()).await;
        gate.open();
    };
    let answer = tokio::join!(stack.ask_stream(FORMAT, "Hello").send(), open_after_the_first_window).0;
    stack.service.decision(exchanges).await;
    answer
}

fn cuts(secret: &str) -> impl Iterator<Item = usize> {
    [2, 12, 26, 30, 38, secret.len() / 2, secret.len() - 10, secret.len() - 1].into_iter()
}

#[tokio::test]
async fn a_secret_is_masked_whole_wherever_a_window_cuts_it() {
    let stack = Stack::builder().policy(MASK_ALL).policy(WINDOWS).start().await;
    for secret in long_secrets() {
        for cut in cuts(&secret) {
            let answer = stream_cut(&stack, &secret, cut).await;
            let expected = format!("{} {} Done.", prose(300), overwritten(&secret));
            assert_eq!(FORMAT.stream_text(&answer.assert_ok().body), expected, "cut at {cut}");
        }
    }
    // The first part of a JWT is no secret, and its text is the start of every other value here.
    assert_airs_never_saw(&stack, &random_text(36));
}

#[tokio::test]
async fn no_part_of_a_blocked_secret_leaves_wherever_a_window_cuts_it() {
    let stack = Stack::builder().policy("patterns: {secrets: block}").policy(WINDOWS).start().await;
    for secret in long_secrets() {
        for cut in cuts(&secret) {
            let answer = stream_cut(&stack, &secret, cut).await;
            assert!(answer.contains("response_blocked"), "cut at {cut}");
            assert!(
                format!("{} ", prose(300)).starts_with(&FORMAT.stream_text(&answer.body)),
                "cut at {cut}"
            );
        }
    }
}

#[tokio::test]
async fn a_key_that_never_ends_is_masked_and_text_that_only_names_one_passes() {
    let stack = Stack::builder().policy(MASK_ALL).start().await;
    let (key, lead) = (&private_key()[..700], prose(300));
    let mention = format!("A key begins with {}", &key[..27]);
    for format in Format::ALL {
        for (text, shown) in [(key, overwritten(key)), (&mention, mention.clone())] {
            stack.model.script(Reply::stream(format, &deltas(&format!("{lead} {text}"), 40)));
            let answer = stack.ask_stream(format, "Hello").send().await;
            assert_eq!(format.stream_text(&answer.assert_ok().body), format!("{lead} {shown}"), "{format:?}");
        }
    }
}
