//! The ways in which a request to an app arrives. A door makes a `Visit` of it, has the guard decide,
//! and renders the outcome.

pub mod checks;
pub mod proxy;
