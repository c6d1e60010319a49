//! The admin API's answers, for people. Much of their text is strangers', so none of it reaches the
//! terminal as a control character.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;
use turnstr_protocol::text::plain_line;

/// These come first, and the other columns follow by name.
const LEADING: [&str; 5] = ["id", "key", "client", "npub", "account"];
/// Only `--json` shows these.
const LONG: [&str; 2] = ["user_agent", "success"];

pub fn render(answer: &Value) -> String {
    let fields =
        answer.as_object().into_iter().flatten().filter(|(name, _)| !LONG.contains(&name.as_str()));
    let lines = fields.map(|(name, value)| match value.as_array() {
        Some(rows) if rows.is_empty() => format!("No {name}."),
        Some(rows) if rows.iter().all(Value::is_object) => table(rows),
        _ => format!("{name}: {}", cell(name, value)),
    });
    let (tables, lines): (Vec<_>, Vec<_>) = lines.partition(|text| text.contains('\n'));
    Some([lines, tables].concat().join("\n"))
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "Done.".into())
}

fn table(rows: &[Value]) -> String {
    let mut names: Vec<_> = rows
        .first()
        .and_then(Value::as_object)
        .into_iter()
        .flatten()
        .map(|(name, _)| name.as_str())
        .collect();
    let has_npub = names.contains(&"npub");
    names.retain(|name| !LONG.contains(name) && (*name != "pubkey" || !has_npub));
    names.sort_by_key(|name| {
        LEADING.iter().position(|leading| leading == name).unwrap_or(LEADING.len())
    });
    let mut lines = vec![String::new(); rows.len() + 1];
    for name in names {
        let cells = rows.iter().map(|row| cell(name, row.get(name).unwrap_or_default()));
        let cells: Vec<_> = [name.to_ascii_uppercase()].into_iter().chain(cells).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells) {
            line.push_str(&format!("{cell:width$}  "));
        }
    }
    lines.iter().map(|line| line.trim_end()).collect::<Vec<_>>().join("\n")
}

fn cell(name: &str, value: &Value) -> String {
    match (
        value,
        value
            .as_u64()
            .filter(|&time| (name.ends_with("_at") || name.ends_with("_from")) && time < 1 << 36),
    ) {
        (_, Some(time)) => {
            humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time)).to_string()
        }
        (Value::Null, _) => "-".into(),
        (Value::String(text), _) => plain_line(text, 200),
        (Value::Array(items), _) => {
            items.iter().map(|item| cell("", item)).collect::<Vec<_>>().join(",")
        }
        _ => value.to_string(),
    }
}
