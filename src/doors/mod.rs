//! The ways in which a request to an app arrives. A door makes a `Visit` of it, has the guard decide,
//! and renders the outcome.

pub mod checks;
pub mod proxy;
mod refusal;

use turnstr_protocol::{Code, Refusal};

fn bad_gateway() -> Refusal {
    Code::BadGateway.because("the app could not be reached, or gave no valid answer")
}

fn gateway_timeout() -> Refusal {
    Code::GatewayTimeout.because("the app did not answer in time")
}
