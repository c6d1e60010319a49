//! The two databases behind one interface, and the migrations. It has no query of the gateway's.

pub mod migrations;
pub mod postgres;
pub mod sql;
pub mod sqlite;
