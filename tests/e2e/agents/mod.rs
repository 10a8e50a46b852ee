//! Coding agents as clients: their wire shapes, and conversations that go on after a block.

mod clients;
#[allow(dead_code)]
mod conversation;
mod messages;
