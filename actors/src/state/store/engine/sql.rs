//! The little that the gateway needs of a database, so that each query is written once for both.

use std::sync::Arc;

use nostr::prelude::PublicKey;
use turnstr_protocol::{Refusal, Timestamp};
use uuid::Uuid;

use super::migrations::Migration;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// The transaction is lost, for every job in it.
    #[error("{0}")]
    Database(String),
    /// The transaction is lost to another that wanted the same rows. The database itself is well.
    #[error("{0}")]
    Contended(String),
    /// One job says no. What it has written stands.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

pub(crate) type Result<T> = std::result::Result<T, Fault>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
}

/// Parameters are written `?1`, `?2` and so on.
pub trait Sql: Send {
    /// Whether other transactions can write at the same time.
    fn is_concurrent(&self) -> bool;
    fn begin(&mut self, intent: Intent) -> Result<()>;
    fn commit(&mut self) -> Result<()>;
    fn rollback(&mut self);
    /// Runs one statement for each set of parameters, in a single round trip.
    fn each(&mut self, statement: &str, parameters: &[&[Param]]) -> Result<Vec<Vec<Row>>>;
    /// Like [`Self::each`], but it may go with the next statement, and fail there.
    fn send(&mut self, statement: &str, parameters: &[&[Param]]) -> Result<()> {
        self.each(statement, parameters).map(drop)
    }

    /// The version of the schema; 0 if there is none.
    fn version(&mut self) -> Result<usize>;
    /// Waits for, and keeps out, other replicas that would upgrade the schema.
    fn lock_schema(&mut self) -> Result<()> {
        Ok(())
    }

    fn migrate(&mut self, migration: &Migration) -> Result<()>;
}

#[derive(Clone, Copy, Debug)]
pub enum Param<'a> {
    Int(i64),
    Text(Option<&'a str>),
    Bytes(&'a [u8]),
    Uuid(&'a Uuid),
    /// An array, which only a concurrent database is given.
    List(&'a [Param<'a>]),
}

pub trait ToParam {
    fn param(&self) -> Param<'_>;
}

macro_rules! to_param {
    ($($type:ty: |$value:ident| $param:expr;)*) => {$(
        impl ToParam for $type {
            fn param(&self) -> Param<'_> {
                let $value = self;
                $param
            }
        }
    )*};
}

to_param! {
    u64: |number| Param::Int((*number).try_into().unwrap_or(i64::MAX));
    Timestamp: |time| Param::Int(time.millis().try_into().unwrap_or(i64::MAX));
    str: |text| Param::Text(Some(text));
    Option<String>: |text| Param::Text(text.as_deref());
    Option<&str>: |text| Param::Text(*text);
    Option<Arc<str>>: |text| Param::Text(text.as_deref());
    [u8]: |bytes| Param::Bytes(bytes);
    PublicKey: |key| Param::Bytes(key.as_bytes());
    Uuid: |id| Param::Uuid(id);
}

macro_rules! params {
    ($($value:expr),*) => {{
        #[allow(unused_imports)]
        use $crate::state::store::engine::sql::ToParam as _;
        [$($value.param()),*]
    }};
}
pub(crate) use params;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell {
    Null,
    Int(i64),
    Text(String),
    Bytes(Vec<u8>),
}

pub type Row = Vec<Cell>;

/// Reads a value from the next cells of a row.
pub trait FromRow: Sized {
    fn read(cells: &mut std::vec::IntoIter<Cell>) -> Option<Self>;
}

macro_rules! from_cell {
    ($($type:ty: $cell:pat => $value:expr;)*) => {$(
        impl FromRow for $type {
            fn read(cells: &mut std::vec::IntoIter<Cell>) -> Option<Self> {
                if let $cell = cells.next()? { $value } else { None }
            }
        }
    )*};
}

from_cell! {
    u64: Cell::Int(number) => number.try_into().ok();
    Timestamp: Cell::Int(millis) => millis.try_into().ok().map(Timestamp::from_millis);
    String: Cell::Text(text) => Some(text);
    Vec<u8>: Cell::Bytes(bytes) => Some(bytes);
    PublicKey: Cell::Bytes(bytes) => PublicKey::from_slice(&bytes).ok();
    Uuid: Cell::Bytes(bytes) => Uuid::from_slice(&bytes).ok();
}

impl<T: FromRow> FromRow for Option<T> {
    fn read(cells: &mut std::vec::IntoIter<Cell>) -> Option<Self> {
        if cells.as_slice().first()? == &Cell::Null {
            cells.next().map(|_| None)
        } else {
            T::read(cells).map(Some)
        }
    }
}

impl<A: FromRow, B: FromRow> FromRow for (A, B) {
    fn read(cells: &mut std::vec::IntoIter<Cell>) -> Option<Self> {
        Some((A::read(cells)?, B::read(cells)?))
    }
}

impl<A: FromRow, B: FromRow, C: FromRow> FromRow for (A, B, C) {
    fn read(cells: &mut std::vec::IntoIter<Cell>) -> Option<Self> {
        Some((A::read(cells)?, B::read(cells)?, C::read(cells)?))
    }
}

/// Declares a struct whose fields are columns of the same names.
macro_rules! record {
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_visibility:vis $field:ident: $type:ty,)*
    }) => {
        $(#[$meta])*
        $visibility struct $name {
            $($(#[$field_meta])* $field_visibility $field: $type,)*
        }

        impl $name {
            pub(super) const COLUMNS: &str = stringify!($($field),*);
        }

        impl $crate::state::store::engine::sql::FromRow for $name {
            fn read(cells: &mut std::vec::IntoIter<$crate::state::store::engine::sql::Cell>) -> Option<Self> {
                Some(Self { $($field: <$type as $crate::state::store::engine::sql::FromRow>::read(cells)?,)* })
            }
        }
    };
}
pub(crate) use record;

pub fn decode<T: FromRow>(row: Row) -> Result<T> {
    T::read(&mut row.into_iter())
        .ok_or_else(|| Fault::Database("a row does not have the expected columns".into()))
}
