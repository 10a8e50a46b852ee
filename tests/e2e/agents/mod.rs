//! Coding agents as clients: their wire shapes, and conversations that go on after a block.
