//! Parameters and rows, in the driver's types.

use tokio_postgres::types::{ToSql, Type};
use uuid::Uuid;

use crate::state::store::engine::sql::{Cell, Param, Row};

pub(super) type Value = (Box<dyn ToSql + Send + Sync>, Type);

pub(super) fn owned(param: &Param) -> Value {
    match param {
        Param::Int(_) => (Box::new(number(param)), Type::INT8),
        Param::Text(_) => (Box::new(text(param)), Type::TEXT),
        Param::Bytes(_) => (Box::new(bytes(param)), Type::BYTEA),
        Param::Uuid(_) => (Box::new(id(param)), Type::UUID),
        Param::List(all @ [Param::Int(_), ..]) => (list(all, number), Type::INT8_ARRAY),
        Param::List(all @ [Param::Bytes(_), ..]) => (list(all, bytes), Type::BYTEA_ARRAY),
        Param::List(all @ [Param::Uuid(_), ..]) => (list(all, id), Type::UUID_ARRAY),
        Param::List(all) => (list(all, text), Type::TEXT_ARRAY),
    }
}

fn list<T: ToSql + Send + Sync + 'static>(
    all: &[Param],
    read: fn(&Param) -> T,
) -> Box<dyn ToSql + Send + Sync> {
    Box::new(all.iter().map(read).collect::<Vec<_>>())
}

fn number(param: &Param) -> Option<i64> {
    if let Param::Int(number) = param { Some(*number) } else { None }
}

/// A NUL in one user's text would fail the transaction for everyone in it.
fn text(param: &Param) -> Option<String> {
    if let Param::Text(Some(text)) = param { Some(text.replace('\0', " ")) } else { None }
}

fn bytes(param: &Param) -> Option<Vec<u8>> {
    if let Param::Bytes(bytes) = param { Some(bytes.to_vec()) } else { None }
}

fn id(param: &Param) -> Option<Uuid> {
    if let Param::Uuid(id) = param { Some(**id) } else { None }
}

pub(super) fn cells(row: &tokio_postgres::Row) -> std::result::Result<Row, tokio_postgres::Error> {
    let cell = |(index, column): (usize, &tokio_postgres::Column)| {
        let cell = match *column.type_() {
            Type::VOID => None,
            Type::INT8 => row.try_get::<_, Option<_>>(index)?.map(Cell::Int),
            Type::BYTEA => row.try_get::<_, Option<_>>(index)?.map(Cell::Bytes),
            Type::UUID => row.try_get::<_, Option<Uuid>>(index)?.map(|id| Cell::Bytes(id.into())),
            _ => row.try_get::<_, Option<_>>(index)?.map(Cell::Text),
        };
        Ok(cell.unwrap_or(Cell::Null))
    };
    row.columns().iter().enumerate().map(cell).collect()
}
