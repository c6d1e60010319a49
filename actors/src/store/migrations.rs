//! The schema's history. A released migration never changes.

pub(super) struct Migration {
    /// The version that it brings the schema to.
    pub version: usize,
    /// For both databases. It runs first.
    pub common: &'static str,
    pub postgres: &'static str,
    pub sqlite: &'static str,
}

pub(super) const MIGRATIONS: [Migration; 3] = [
    Migration { version: 1, common: include_str!("schema_1.sql"), postgres: "", sqlite: "" },
    Migration {
        version: 2,
        common: include_str!("schema_2.sql"),
        postgres: include_str!("schema_2_shared.sql"),
        sqlite: "",
    },
    Migration {
        version: 3,
        common: include_str!("schema_3.sql"),
        postgres: include_str!("schema_3_shared.sql"),
        sqlite: include_str!("schema_3_sqlite.sql"),
    },
];
