//! Finds the built-in patterns in text. Each finder takes time in proportion to the text's length.

mod card;
mod context;
mod email;
mod iban;
mod invisible;
mod numbers;
mod private_key;
mod secret_names;
mod secrets;
mod ssn;
#[cfg(test)]
mod tests;
mod token_shapes;
mod url_password;

pub use context::REACH;
pub use email::emails;
pub use invisible::has_invisible_text;
pub use numbers::numbers;
pub use private_key::private_keys;
pub use secrets::{secrets, unfinished_secret};
