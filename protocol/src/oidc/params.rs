//! The parameters of a query or a form, as RFC 6749 reads them.

use url::form_urlencoded::{Serializer, parse};

use super::{ErrorKind, OauthError};

#[derive(Clone, Default)]
pub struct Params(Vec<(String, String)>);

impl Params {
    /// Keeps those called one of `names`. One with no value counts as left out.
    pub fn parse(text: &[u8], names: &[&str]) -> Self {
        let is_kept =
            |(name, value): &(String, String)| !value.is_empty() && names.contains(&name.as_str());
        Self(parse(text).into_owned().filter(is_kept).collect())
    }

    /// Refuses a parameter that is repeated, since two readers could each take another.
    pub fn get(&self, name: &'static str) -> Result<Option<&str>, OauthError> {
        let mut values =
            self.0.iter().filter(|(found, _)| found == name).map(|(_, value)| value.as_str());
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => {
                Err(ErrorKind::InvalidRequest.because(format!("`{name}` is given more than once")))
            }
        }
    }

    pub fn required(&self, name: &'static str) -> Result<&str, OauthError> {
        self.get(name)?
            .ok_or_else(|| ErrorKind::InvalidRequest.because(format!("`{name}` is missing")))
    }

    pub fn encode(&self) -> String {
        Serializer::new(String::new()).extend_pairs(&self.0).finish()
    }
}

/// Adds to the query of a URI that has no fragment, and changes nothing else in it.
pub fn with_query(uri: &str, pairs: &[(&str, String)]) -> String {
    let mut uri = uri.to_owned();
    for (name, value) in pairs {
        let separator = if uri.contains('?') { "&" } else { "?" };
        uri.extend([separator, name, "=", &crate::web::origin::query_value(value)]);
    }
    uri
}
