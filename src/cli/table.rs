//! The admin API's answers, for people. Much of their text is strangers', so none of it reaches the
//! terminal as a control character.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Map, Value};
use turnstr_protocol::text::plain_line;
use unicode_width::UnicodeWidthStr;

use super::report::named;

const WIDTH: usize = 100;
const MAX_CELL: usize = 80;
const GAP: &str = "  ";
/// These come first, and the other columns follow by name.
const LEADING: [&str; 14] = [
    "id", "group", "member", "key", "client", "npub", "pubkey", "account", "app", "name", "state",
    "size", "used", "uses",
];
/// Only `--json` shows these.
const HIDDEN: [&str; 4] = ["user_agent", "success", "ended", "removed"];

struct Column {
    /// Its heading first.
    cells: Vec<String>,
    width: usize,
}

/// The single fields, and then the lists.
pub fn render(answer: &Value) -> Vec<String> {
    let Some(fields) = answer.as_object() else { return Vec::new() };
    let (mut lines, mut tables) = (Vec::new(), Vec::new());
    for (name, value) in shown(fields) {
        match value.as_array() {
            Some(rows) if rows.is_empty() && name == "remaining" => {}
            Some(rows) if rows.is_empty() => lines.push(format!("No {name}.")),
            Some(rows) if rows.iter().all(Value::is_object) => tables.extend(table(rows)),
            _ => lines.push(format!("{}: {}", label(name), cell(name, value))),
        }
    }
    [lines, tables].concat()
}

/// Apps are told another address as `email`.
fn label(name: &str) -> &str {
    if name == "email" { "recovery_email" } else { name }
}

fn shown(fields: &Map<String, Value>) -> Vec<(&str, &Value)> {
    let is_shown =
        |name: &str| !HIDDEN.contains(&name) && (name != "pubkey" || !fields.contains_key("npub"));
    let mut shown: Vec<_> = fields
        .iter()
        .map(|(name, value)| (name.as_str(), value))
        .filter(|(name, _)| is_shown(name))
        .collect();
    shown.sort_by_key(|(name, _)| {
        LEADING.iter().position(|leading| leading == name).unwrap_or(LEADING.len())
    });
    shown
}

/// Ids and npubs stay whole, so that they can be copied. A row that is too wide takes several lines.
fn table(rows: &[Value]) -> Vec<String> {
    let names = rows.first().and_then(Value::as_object).map(shown).unwrap_or_default();
    let mut bands: Vec<Vec<Column>> = Vec::new();
    for (name, _) in names {
        let heading =
            if name == "pubkey" { "NPUB".into() } else { label(name).to_ascii_uppercase() };
        let cells = rows.iter().map(|row| cell(name, row.get(name).unwrap_or_default()));
        let cells: Vec<_> = [heading].into_iter().chain(cells).collect();
        let column =
            Column { width: cells.iter().map(|cell| cell.width()).max().unwrap_or(0), cells };
        let has_room = |band: &&mut Vec<Column>| {
            band.iter().chain([&column]).map(|column| column.width + GAP.len()).sum::<usize>()
                <= WIDTH
        };
        match bands.iter_mut().find(has_room) {
            Some(band) => band.push(column),
            None => bands.push(vec![column]),
        }
    }
    let line = |row: usize, (index, band): (usize, &Vec<Column>)| {
        let padded = band.iter().filter_map(|column| {
            let cell = column.cells.get(row)?;
            Some(cell.clone() + &" ".repeat(column.width - cell.width()))
        });
        let indent = if index == 0 { "" } else { GAP };
        format!("{indent}{}", padded.collect::<Vec<_>>().join(GAP).trim_end())
    };
    (0..=rows.len())
        .flat_map(|row| bands.iter().enumerate().map(move |band| line(row, band)))
        .collect()
}

fn cell(name: &str, value: &Value) -> String {
    let is_time = name.ends_with("_at") || name.ends_with("_from");
    let mut text = match value {
        Value::Number(number) => match number.as_u64().filter(|&time| is_time && time < 1 << 36) {
            Some(time) => humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time))
                .to_string(),
            None => number.to_string(),
        },
        Value::Null => "-".into(),
        Value::String(key) if matches!(name, "pubkey" | "client" | "member") => named(key),
        // A link that is cut short is worth nothing.
        Value::String(url) if name == "url" => return plain_line(url, 2048),
        Value::String(text) => plain_line(text, 200),
        // An account's keys: the first stands for them all.
        Value::Array(keys) if name == "keys" => {
            let first = cell("", keys.first().and_then(|key| key.get("npub")).unwrap_or_default());
            if keys.len() > 1 { format!("{first} +{}", keys.len() - 1) } else { first }
        }
        Value::Array(items) => {
            items.iter().map(|item| cell("", item)).collect::<Vec<_>>().join(",")
        }
        _ => value.to_string(),
    };
    if text.width() > MAX_CELL {
        while text.width() >= MAX_CELL {
            text.pop();
        }
        text.push('…');
    }
    text
}
