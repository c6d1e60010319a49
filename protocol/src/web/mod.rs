//! HTTP as the gateway must read it: origins, paths, headers and addresses.

pub mod action;
pub mod caching;
pub mod credential;
pub mod forwarded;
pub mod framing;
pub mod headers;
pub mod origin;
pub mod outbound;
pub mod path;
pub mod upstream;
pub mod user_headers;
