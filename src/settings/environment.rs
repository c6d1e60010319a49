//! Settings in `TURNSTR_SECTION__KEY` variables.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use config::{Config, Environment, Source, Value, ValueKind};
use turnstr_protocol::text::quote;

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

pub(super) struct Variable {
    pub name: String,
    /// The key that it sets.
    pub key: String,
}

/// Lays the variables over `config`, a table's before those of its keys.
pub(super) fn overlay(file: &Config) -> Result<(Config, Vec<Variable>)> {
    let source = Environment::with_prefix("TURNSTR").prefix_separator("_").separator("__");
    // The crate's message would show the value.
    let found = source.collect().map_err(|_| anyhow!("a {PREFIX}* variable is not UTF-8"))?;
    let found: BTreeMap<_, _> = found.into_iter().filter(|(key, _)| key.contains('.')).collect();
    let mut layers = Config::builder().add_source(file.clone());
    let mut variables: Vec<Variable> = Vec::new();
    for (key, value) in found {
        let name = format!("{PREFIX}{}", key.replace('.', "__").to_ascii_uppercase());
        let layer = |key: &str, value| {
            let layer = Config::builder().set_override(key, value).and_then(|layer| layer.build());
            layer.map_err(|_| anyhow!("{}: unknown setting", quote(&name)))
        };
        let key = as_spelt_in(file, &key);
        // A secret and its file are one setting.
        let twin = key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), str::to_owned);
        if file.get::<Value>(&twin).is_ok() || variables.iter().any(|earlier| earlier.key == twin) {
            layers = layers.add_source(layer(&twin, Value::default())?);
        }
        layers = layers.add_source(layer(&key, value)?);
        variables.push(Variable { name, key });
    }
    Ok((layers.build()?, variables))
}

/// Variables have no case and no `-`, so a name that is in the file is matched loosely.
fn as_spelt_in(config: &Config, key: &str) -> String {
    let mut value = Some(&config.cache);
    let parts = key.split('.').map(|part| {
        let Some(ValueKind::Table(table)) = value.take().map(|value| &value.kind) else {
            return part;
        };
        let found =
            table.iter().find(|(name, _)| name.replace('-', "_").eq_ignore_ascii_case(part));
        value = found.map(|(_, inner)| inner);
        found.map_or(part, |(name, _)| name)
    });
    parts.collect::<Vec<_>>().join(".")
}
