//! What a key says about itself. All of it comes from strangers.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::text::{clip, is_web_url};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
pub struct Profile {
    pub name: Option<String>,
    pub about: Option<String>,
    pub picture: Option<String>,
    pub nip05: Option<String>,
}

impl Profile {
    /// Reads the content of a kind 0 event, keeping what is usable. `nip05` is only a claim as yet.
    pub fn parse(content: &str) -> Self {
        let fields: Value = serde_json::from_str(content).unwrap_or_default();
        let field = |name| {
            fields.get(name).and_then(Value::as_str).map(str::trim).filter(|text| !text.is_empty())
        };
        let prose =
            |text, limit| clip(text, limit).replace(|c: char| c.is_control() && c != '\n', " ");
        let whole = |name, limit| {
            field(name).filter(|text| text.len() <= limit && !text.contains(char::is_control))
        };
        Self {
            name: field("name").or_else(|| field("display_name")).map(|name| prose(name, 100)),
            about: field("about").map(|about| prose(about, 1000)),
            picture: whole("picture", 1000).filter(|url| is_web_url(url)).map(str::to_owned),
            nip05: whole("nip05", 255).map(str::to_owned),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_capped_and_scripts_are_no_pictures() {
        let content = serde_json::json!({"name": "é\0".repeat(900), "about": 7, "picture": "javascript:alert(1)"});
        let expected = Profile { name: Some("é ".repeat(50)), ..Profile::default() };
        assert_eq!(Profile::parse(&content.to_string()), expected);
    }
}
