//! How a section of the settings is declared, and the checks that many settings share.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use turnstr_protocol::Secret;
use turnstr_protocol::units::span::Span;

use super::Settings;

/// Declares a section. An unknown key is an error. A key has a type and a default, and then any of:
///
/// - `check`: a function of its value and of all the settings, which gives the fault.
/// - `reloads: true`: a reload takes it up. Any other change needs a restart.
/// - `paths: true`: it names files, relative to the settings file.
macro_rules! section {
    ($name:ident {$(
        $(#[$meta:meta])* $key:ident: $type:ty = $default:expr
        $(, check: $check:expr)? $(, reloads: $reloads:literal)? $(, paths: $paths:literal)?;
    )*}) => {
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        #[allow(unused_variables, reason = "a section may have no check")]
        impl super::section::Section for $name {
            fn faults(&self, all: &super::Settings) -> Vec<(&'static str, String)> {
                let checked: &[(_, super::section::Checked)] = &[$($((stringify!($key), $check(&self.$key, all)),)?)*];
                checked.iter().filter_map(|(key, outcome)| Some((*key, outcome.clone().err()?))).collect()
            }

            fn needs_restart(&self, new: &Self) -> bool {
                [$(self.$key != new.$key $(&& !$reloads)?),*].contains(&true)
            }
        }

        #[allow(unused_variables, reason = "a section may name no file")]
        impl super::section::Paths for $name {
            fn start_from(&mut self, folder: &std::path::Path) {
                $($(if $paths { self.$key.start_from(folder) })?)*
            }
        }
    };
}
pub(super) use section;

pub(super) trait Section: Paths {
    /// Each with its key.
    fn faults(&self, all: &Settings) -> Vec<(&'static str, String)>;
    fn needs_restart(&self, new: &Self) -> bool;
}

pub(super) trait Paths {
    fn start_from(&mut self, folder: &Path);
}

impl Paths for PathBuf {
    fn start_from(&mut self, folder: &Path) {
        *self = folder.join(&self);
    }
}

impl<T: Paths> Paths for Option<T> {
    fn start_from(&mut self, folder: &Path) {
        if let Some(paths) = self {
            paths.start_from(folder);
        }
    }
}

pub(super) type Checked = Result<(), String>;

pub(super) fn require(holds: bool, fault: &str) -> Checked {
    if holds { Ok(()) } else { Err(fault.into()) }
}

pub(super) fn at_least_1s(span: &Span, _: &Settings) -> Checked {
    require(span.secs() > 0, "it must be at least 1s")
}

pub(super) fn at_least_1(count: &usize, _: &Settings) -> Checked {
    require(*count > 0, "it must be at least 1")
}

pub(super) fn within(range: RangeInclusive<usize>) -> impl Fn(&usize, &Settings) -> Checked {
    move |count, _| {
        require(count >= range.start(), &format!("it must be at least {}", range.start()))?;
        require(count <= range.end(), &format!("it can be at most {}", range.end()))
    }
}

pub(super) fn long_secret(bytes: usize) -> impl Fn(&Option<Secret>, &Settings) -> Checked {
    move |secret, _| {
        let is_long = secret.as_ref().is_none_or(|secret| secret.expose().len() >= bytes);
        require(is_long, &format!("it needs at least {bytes} bytes"))
    }
}
