//! What keeps everything finite, and keeps one client from using up what all share.

mod budget;
mod fixed;
mod quota;

pub use self::budget::{Budget, Claim, Holder};
pub use self::fixed::*;
pub(crate) use self::quota::{Quota, SharedRate, single};
