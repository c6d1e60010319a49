//! What keeps everything finite, and keeps one client from using up what all share.

mod budget;
mod fixed;
mod quota;
mod shared_counts;

pub use self::budget::{Budget, Claim, Holder};
pub use self::fixed::*;
pub use self::quota::Quota;
pub(crate) use self::quota::{SharedRate, single};
pub use self::shared_counts::SharedCounts;
pub(crate) use self::shared_counts::{Charges, PUBLISH_EVERY};
