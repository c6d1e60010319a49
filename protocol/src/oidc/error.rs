//! Errors in OAuth's shape.

use crate::{Code, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    AccessDenied,
    ConsentRequired,
    InvalidClient,
    InvalidGrant,
    InvalidRequest,
    InvalidScope,
    InvalidToken,
    LoginRequired,
    RegistrationNotSupported,
    RequestNotSupported,
    RequestUriNotSupported,
    TemporarilyUnavailable,
    UnauthorizedClient,
    UnsupportedGrantType,
    UnsupportedResponseType,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OauthError {
    pub kind: ErrorKind,
    /// The same fault as the metrics and the audit trail know it.
    pub refusal: Refusal,
}

impl ErrorKind {
    pub fn because(self, message: impl Into<std::borrow::Cow<'static, str>>) -> OauthError {
        let code = match self {
            Self::AccessDenied | Self::ConsentRequired | Self::UnauthorizedClient => {
                Code::Forbidden
            }
            Self::InvalidClient => Code::WrongSecret,
            Self::InvalidGrant | Self::InvalidToken => Code::BadToken,
            Self::LoginRequired => Code::Unauthenticated,
            Self::TemporarilyUnavailable => Code::Unavailable,
            _ => Code::Malformed,
        };
        OauthError { kind: self, refusal: code.because(message) }
    }

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }

    /// Takes a refusal of a credential as this kind. One that says nothing of the credential keeps its own.
    pub fn blaming(self) -> impl Fn(Refusal) -> OauthError {
        move |refusal| match refusal.status {
            401 | 403 => OauthError { kind: self, refusal },
            _ => refusal.into(),
        }
    }
}

impl From<Refusal> for OauthError {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal.status {
            _ if refusal.is_transient() => ErrorKind::TemporarilyUnavailable,
            401 | 403 => ErrorKind::InvalidGrant,
            _ => ErrorKind::InvalidRequest,
        };
        Self { kind, refusal }
    }
}

impl OauthError {
    pub fn status(&self) -> u16 {
        match self.kind {
            ErrorKind::InvalidClient | ErrorKind::InvalidToken => 401,
            ErrorKind::TemporarilyUnavailable => self.refusal.status,
            _ => 400,
        }
    }

    /// In the characters that RFC 6749 allows there.
    pub fn description(&self) -> String {
        let allowed = |character| match character {
            '"' => '\'',
            ' '..='~' if character != '\\' => character,
            _ => '?',
        };
        self.refusal.message.chars().map(allowed).collect()
    }
}

#[test]
fn a_description_is_plain_ascii() {
    assert_eq!(ErrorKind::InvalidRequest.because("\"Zoë\"\\\n").description(), "'Zo?'??");
}

#[test]
fn each_kind_has_its_name_code_and_status() {
    use ErrorKind::*;
    for (kind, name, code, status) in [
        (AccessDenied, "access_denied", Code::Forbidden, 400),
        (InvalidClient, "invalid_client", Code::WrongSecret, 401),
        (InvalidToken, "invalid_token", Code::BadToken, 401),
        (LoginRequired, "login_required", Code::Unauthenticated, 400),
        (TemporarilyUnavailable, "temporarily_unavailable", Code::Unavailable, 503),
        (InvalidScope, "invalid_scope", Code::Malformed, 400),
    ] {
        let error = kind.because("");
        assert_eq!((&*kind.name(), error.refusal.code, error.status()), (name, code, status));
    }
}

#[test]
fn only_a_refusal_of_the_credential_is_blamed_on_it() {
    use ErrorKind::*;
    let refusals = [Code::Revoked, Code::Malformed, Code::Unavailable].map(|code| code.because(""));
    let blamed = refusals.clone().map(|refusal| InvalidToken.blaming()(refusal).kind);
    assert_eq!(blamed, [InvalidToken, InvalidRequest, TemporarilyUnavailable]);
    let taken = refusals.map(|refusal| OauthError::from(refusal).kind);
    assert_eq!(taken, [InvalidGrant, InvalidRequest, TemporarilyUnavailable]);
}
