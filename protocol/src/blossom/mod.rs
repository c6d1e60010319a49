//! Blossom: its endpoints, and the tokens of BUD-11 that open them.

mod endpoint;
#[cfg(test)]
mod tests;
mod token;
mod upload;

pub use self::endpoint::Endpoint;
pub use self::token::{DELETE_WINDOW, KIND, Token};
pub use self::upload::Upload;

/// A blob's SHA-256.
pub type Hash = [u8; 32];

fn hash(text: &str) -> Option<Hash> {
    hex::decode_to_array(text).ok().filter(|_| text.len() == 64)
}
