//! What a user does, from start to end. Each flow holds the services that it needs.

pub mod accounts;
pub mod invites;
pub mod oidc;
pub mod pipeline;
pub mod recovery;
pub mod remote_login;
pub mod sign_on;
