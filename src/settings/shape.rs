//! Brings settings, as people write them, into the shape that their schema asks for: it finds
//! unknown keys, reads secrets from their files, and turns text into numbers, switches and lists.

use std::path::Path;

use schemars::generate::SchemaSettings;
use serde_json::{Map, Value};
use turnstr_actors::data_dir::read_secret;

use super::Settings;

fn schema() -> Value {
    SchemaSettings::default()
        .with(|settings| settings.inline_subschemas = true)
        .into_generator()
        .root_schema_for::<Settings>()
        .into()
}

fn is(schema: &Value, kind: &str) -> bool {
    schema.get("type").is_some_and(|found| {
        found == kind || found.as_array().is_some_and(|kinds| kinds.contains(&kind.into()))
    })
}

fn is_secret(schema: &Value) -> bool {
    schema.get("items").unwrap_or(schema).get("format").is_some_and(|format| format == "password")
}

fn join(table: &str, key: &str) -> String {
    if table.is_empty() { key.into() } else { format!("{table}.{key}") }
}

/// Every key, with `NAME` for the name of an app, a group or a hosted key.
pub fn keys() -> Vec<String> {
    fn collect(schema: &Value, key: String, found: &mut Vec<String>) {
        let schema = schema.get("items").filter(|item| is(item, "object")).unwrap_or(schema);
        match (
            schema.get("properties").and_then(Value::as_object),
            schema.get("additionalProperties").filter(|entry| entry.is_object()),
        ) {
            (Some(fields), _) => {
                for (name, field) in fields {
                    collect(field, join(&key, name), found);
                }
            }
            (None, Some(entry)) => collect(entry, join(&key, "NAME"), found),
            (None, None) => found.push(key),
        }
    }
    let mut found = Vec::new();
    collect(&schema(), String::new(), &mut found);
    found
}

pub(super) struct Shaper<'a> {
    /// What relative paths start from.
    pub folder: &'a Path,
}

impl Shaper<'_> {
    /// Errors start with the key at fault, and repeat no value.
    pub fn shape(&self, tree: &mut Value) -> Result<(), String> {
        self.value(tree, &schema(), "")
    }

    fn value(&self, value: &mut Value, schema: &Value, key: &str) -> Result<(), String> {
        if let Some(converted) = convert(value, schema) {
            *value = converted.ok_or_else(|| format!("{key}: expected {}", expectation(schema)))?;
        }
        match value {
            Value::Object(table) if is(schema, "object") => self.table(table, schema, key),
            Value::Array(items) if is(schema, "array") => {
                let item = schema.get("items").unwrap_or(&Value::Null);
                items.iter_mut().enumerate().try_for_each(|(index, value)| {
                    self.value(value, item, &format!("{key}[{index}]"))
                })
            }
            _ if is(schema, "object") => Err(format!("{key}: expected a table")),
            _ => Ok(()),
        }
    }

    fn table(
        &self,
        table: &mut Map<String, Value>,
        schema: &Value,
        key: &str,
    ) -> Result<(), String> {
        let Some(fields) = schema.get("properties").and_then(Value::as_object) else {
            let entry = schema.get("additionalProperties").filter(|entry| entry.is_object());
            return entry.map_or(Ok(()), |entry| {
                table
                    .iter_mut()
                    .try_for_each(|(name, value)| self.value(value, entry, &join(key, name)))
            });
        };
        // In YAML, a section with nothing in it is null.
        table.retain(|name, value| {
            !value.is_null() || !fields.get(name).is_some_and(|field| is(field, "object"))
        });
        for name in fields.iter().filter(|(_, field)| is_secret(field)).map(|(name, _)| name) {
            self.read_secret(table, name, key)?;
        }
        table.iter_mut().try_for_each(|(name, value)| match fields.get(name) {
            Some(field) => self.value(value, field, &join(key, name)),
            None => Err(format!(
                "{}: unknown setting; did you mean `{}`?",
                join(key, name),
                elsewhere(name).filter(|_| key.is_empty()).unwrap_or_else(|| nearest(name, fields))
            )),
        })
    }

    fn read_secret(
        &self,
        table: &mut Map<String, Value>,
        name: &str,
        key: &str,
    ) -> Result<(), String> {
        let file_key = format!("{name}_file");
        let Some(file) = table.remove(&file_key) else { return Ok(()) };
        let blame = |why: String| format!("{}: {why}", join(key, &file_key));
        if table.contains_key(name) {
            return Err(blame(format!("set this or `{name}`, not both")));
        }
        let file =
            self.folder.join(file.as_str().ok_or_else(|| blame("expected a path".into()))?.trim());
        let secret = read_secret(&file)
            .map_err(|error| blame(format!("cannot read {}: {error}", file.display())))?;
        table.insert(name.into(), secret.expose().into());
        Ok(())
    }
}

/// `None` leaves the value as it is, and `Some(None)` says that it cannot be what the schema wants.
fn convert(value: &Value, schema: &Value) -> Option<Option<Value>> {
    let text = match value {
        Value::String(text) => text.trim(),
        Value::Number(number) if is(schema, "string") && !is_secret(schema) => {
            return Some(Some(number.to_string().into()));
        }
        _ => return None,
    };
    Some(match () {
        () if is(schema, "integer") => text.parse::<u64>().ok().map(Value::from),
        () if is(schema, "boolean") => {
            text.to_ascii_lowercase().parse::<bool>().ok().map(Value::from)
        }
        () if is(schema, "object") || is(schema, "array") && text.starts_with('[') => {
            serde_json::from_str(text).ok()
        }
        () if is(schema, "array") => {
            Some(text.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty()).collect())
        }
        () => Some(text.into()),
    })
}

fn expectation(schema: &Value) -> &'static str {
    let kinds = [("integer", "a whole number"), ("boolean", "true or false"), ("array", "a list")];
    kinds.into_iter().find(|(kind, _)| is(schema, kind)).map_or("a table", |(_, words)| words)
}

/// The whole name of a key that stands outside its section.
fn elsewhere(name: &str) -> Option<String> {
    keys()
        .into_iter()
        .find(|key| key.rsplit('.').next() == Some(name) && !matches!(name, "token" | "key"))
}

fn nearest(name: &str, fields: &Map<String, Value>) -> String {
    let files = fields
        .iter()
        .filter(|(_, field)| is_secret(field))
        .map(|(known, _)| format!("{known}_file"));
    let likeness = |known: &String| strsim::jaro_winkler(&name.to_ascii_lowercase(), known);
    fields
        .keys()
        .cloned()
        .chain(files)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default()
}
