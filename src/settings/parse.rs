//! From a tree of values to settings, past as many faults as can be told apart.

use foldhash::HashMap;
use serde_json::Value;
use serde_path_to_error::Segment;
use turnstr_actors::base::settings::Settings;

const MAX_FAULTS: usize = 50;

/// The key that a fault is about.
pub(super) fn key_of(fault: &str) -> &str {
    fault.split_once(": ").map_or(fault, |(key, _)| key)
}

/// Whether `inner` is `outer`, or a key within it.
pub(super) fn is_within(inner: &str, outer: &str) -> bool {
    inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// serde stops at the first fault, so what is at fault is taken out and the rest read again.
pub(super) fn parse(mut tree: Value, faults: &mut Vec<String>) -> Option<Settings> {
    // How many items have been taken out of each list. All stood before any later fault.
    let mut removed = HashMap::<String, usize>::default();
    for _ in 0..MAX_FAULTS {
        let error = match serde_path_to_error::deserialize(&tree) {
            Ok(settings) => return Some(settings),
            Err(error) => error,
        };
        let (mut key, mut list, mut pointer) = (String::new(), String::new(), String::new());
        for segment in error.path() {
            list.clone_from(&key);
            match segment {
                Segment::Seq { index } => {
                    key = format!("{key}[{}]", index + removed.get(&key).unwrap_or(&0));
                    pointer = format!("{pointer}/{index}");
                }
                Segment::Map { key: name } => {
                    key = if key.is_empty() { name.clone() } else { format!("{key}.{name}") };
                    pointer = format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1"));
                }
                _ => {}
            }
        }
        let why = error.inner().to_string().replace(
            "invalid socket address syntax",
            "expected an IP address and a port, such as 127.0.0.1:8700",
        );
        // A table may lack a field only because that was misspelt, or taken out here.
        if !faults.iter().any(|earlier| is_within(key_of(earlier), &key)) {
            faults.push(format!("{key}: {why}"));
        }
        let (parent, last) = pointer.rsplit_once('/')?;
        match tree.pointer_mut(parent)? {
            Value::Object(table) => {
                table.remove(&last.replace("~1", "/").replace("~0", "~")).map(drop)?
            }
            Value::Array(items) => {
                items.remove(last.parse().ok()?);
                *removed.entry(list).or_default() += 1;
            }
            _ => return None,
        }
    }
    None
}
