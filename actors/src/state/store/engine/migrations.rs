//! The schema's history. A released migration never changes.

pub struct Migration {
    /// The version that it brings the schema to.
    pub version: usize,
    /// For both databases. It runs first.
    pub common: &'static str,
    pub postgres: &'static str,
    pub sqlite: &'static str,
}

pub const MIGRATIONS: [Migration; 3] = [
    Migration { version: 1, common: include_str!("schema/1.sql"), postgres: "", sqlite: "" },
    Migration {
        version: 2,
        common: include_str!("schema/2.sql"),
        postgres: include_str!("schema/2_postgres.sql"),
        sqlite: "",
    },
    Migration {
        version: 3,
        common: include_str!("schema/3.sql"),
        postgres: include_str!("schema/3_postgres.sql"),
        sqlite: include_str!("schema/3_sqlite.sql"),
    },
];
