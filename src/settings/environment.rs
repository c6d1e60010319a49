//! Settings in `TURNSTR_SECTION__KEY` variables.

use anyhow::Result;
use serde_json::{Map, Value};

const PREFIX: &str = "TURNSTR_";

/// Variables that name a setting without its section, and so set nothing.
pub(super) fn warnings() -> Vec<String> {
    let keys = super::keys().into_iter().filter(|key| !key.contains("NAME"));
    let warn = |key: String| {
        let (_, last) = key.rsplit_once('.')?;
        let wrong = format!("{PREFIX}{}", last.to_ascii_uppercase());
        let right = format!("{PREFIX}{}", key.replace('.', "__").to_ascii_uppercase());
        std::env::var_os(&wrong)
            .map(|_| format!("{wrong}: this variable sets nothing; did you mean `{right}`?"))
    };
    let names = std::env::vars_os().map(|(name, _)| name.to_string_lossy().into_owned());
    let is_slip = |name: &String| {
        ["TURNSTR_APPS_", "TURNSTR_GROUPS_"].iter().any(|start| name.starts_with(start))
            && !name.contains("__")
    };
    let slips = names.filter(is_slip).map(|name| {
        format!("{name}: this variable sets nothing; put `__` between the parts of its key")
    });
    keys.flat_map(|key| [format!("{key}_file"), key]).filter_map(warn).chain(slips).collect()
}

/// Other `TURNSTR_*` names are left alone, as Kubernetes makes some, but this slip would fail open.
pub(super) fn refuse_single_underscores() -> Result<()> {
    for key in super::keys().into_iter().flat_map(|key| [format!("{key}_file"), key]) {
        let [wrong, right] = ["_", "__"]
            .map(|gap| format!("{PREFIX}{}", key.replace('.', gap).to_ascii_uppercase()));
        anyhow::ensure!(
            std::env::var_os(&wrong).is_none(),
            "{wrong}: unknown variable; did you mean `{right}`?"
        );
    }
    Ok(())
}

/// Variables have no case and no `-`, so a name that is in the file is matched loosely.
pub(super) fn overlay_environment(tree: &mut Map<String, Value>) -> Vec<(String, String)> {
    let variables = std::env::vars_os().map(|(name, value)| {
        (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
    });
    let mut variables: Vec<_> =
        variables.filter(|(name, _)| name.starts_with(PREFIX) && name.contains("__")).collect();
    variables.sort();
    let mut set = Vec::new();
    for (name, value) in variables {
        let parts: Vec<_> =
            name.trim_start_matches(PREFIX).split("__").map(str::to_ascii_lowercase).collect();
        set.push((overlay(tree, &parts, value).join("."), name));
    }
    set
}

/// Returns the key that was set.
fn overlay(table: &mut Map<String, Value>, parts: &[String], value: String) -> Vec<String> {
    let Some((part, rest)) = parts.split_first() else { return Vec::new() };
    let name = table
        .keys()
        .find(|name| name.replace('-', "_").eq_ignore_ascii_case(part))
        .unwrap_or(part)
        .clone();
    if rest.is_empty() {
        // A secret and its file are one setting.
        table.remove(
            &name.strip_suffix("_file").map_or_else(|| format!("{name}_file"), str::to_owned),
        );
        table.insert(name.clone(), value.into());
        return vec![name];
    }
    let mut inner =
        if let Some(Value::Object(inner)) = table.remove(&name) { inner } else { Map::new() };
    let key = [vec![name.clone()], overlay(&mut inner, rest, value)].concat();
    table.insert(name, inner.into());
    key
}
