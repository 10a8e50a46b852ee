//! Coding agents as clients: their wire shapes, and conversations that go on after a block.

mod clients;
mod conversation;
mod messages;
mod replace;
mod search;
mod shapes;

const REPLACE: &str = "on_blocked_context: replace";
const NOTICE: &str = "[This content was removed by the security policy.]";
