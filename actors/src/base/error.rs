//! The error that stops a start.

use std::fmt::Display;
use std::path::Path;

use turnstr_protocol::Refusal;

/// Why the gateway, or a command, cannot go ahead. It is written for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(pub String);

impl From<Refusal> for StartError {
    fn from(refusal: Refusal) -> Self {
        Self::from_any(refusal)
    }
}

impl StartError {
    pub(crate) fn from_any(error: impl Display) -> Self {
        Self(error.to_string())
    }

    pub(crate) fn in_file<E: Display>(file: &Path) -> impl FnOnce(E) -> Self {
        move |error| Self(format!("{}: {error}", file.display()))
    }
}
