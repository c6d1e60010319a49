//! An upload's hash, taken as it streams.

use aws_lc_rs::digest::{Context, SHA256};

use super::Hash;
use crate::{Code, Refusal};

pub struct Upload {
    expected: Expected,
    digest: Context,
}

enum Expected {
    Declared(Hash),
    AnySigned(Vec<Hash>),
}

impl Upload {
    pub(super) fn of_declared(blob: Hash) -> Self {
        Self { expected: Expected::Declared(blob), digest: Context::new(&SHA256) }
    }

    pub(super) fn of_any(signed: Vec<Hash>) -> Self {
        Self { expected: Expected::AnySigned(signed), digest: Context::new(&SHA256) }
    }

    pub fn take(&mut self, piece: &[u8]) {
        self.digest.update(piece);
    }

    pub fn finish(self) -> Result<(), Refusal> {
        let blob = self.digest.finish().as_ref().try_into().unwrap_or_default();
        match self.expected {
            Expected::Declared(declared) if declared != blob => Err(Code::Conflict.because(
                format!("the body's SHA-256 is {}, and not what X-SHA-256 says", hex::encode(blob)),
            )),
            Expected::AnySigned(signed) if !signed.contains(&blob) => Err(not_signed(&blob)),
            _ => Ok(()),
        }
    }
}

pub(super) fn not_signed(blob: &Hash) -> Refusal {
    Code::PayloadMismatch.because(format!(
        "the blob's SHA-256 is {}, which no `x` tag of the token has",
        hex::encode(blob)
    ))
}
