//! The one error type that callers of the gateway ever see.

use std::borrow::Cow;

macro_rules! codes {
    ($($variant:ident $name:literal $status:literal,)*) => {
        /// Why a request was refused. The names are part of the HTTP API.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum Code {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn status(self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                }
            }
        }
    };
}

codes! {
    Malformed "MALFORMED" 400,
    RelayRefused "RELAY_REFUSED" 400,
    Unauthenticated "UNAUTHENTICATED" 401,
    BadSignature "BAD_SIGNATURE" 401,
    WrongKind "WRONG_KIND" 401,
    StaleEvent "STALE_EVENT" 401,
    UrlMismatch "URL_MISMATCH" 401,
    MethodMismatch "METHOD_MISMATCH" 401,
    PayloadMismatch "PAYLOAD_MISMATCH" 401,
    Replayed "REPLAYED" 401,
    BadChallenge "BAD_CHALLENGE" 401,
    ChallengeExpired "CHALLENGE_EXPIRED" 401,
    BadToken "BAD_TOKEN" 401,
    TokenExpired "TOKEN_EXPIRED" 401,
    Revoked "REVOKED" 401,
    WrongSecret "WRONG_SECRET" 401,
    SignerRefused "SIGNER_REFUSED" 401,
    CookiesBlocked "COOKIES_BLOCKED" 401,
    StepUp "STEP_UP" 401,
    Forbidden "FORBIDDEN" 403,
    UnknownApp "UNKNOWN_APP" 403,
    NotFound "NOT_FOUND" 404,
    TimedOut "TIMED_OUT" 408,
    Conflict "CONFLICT" 409,
    TooLarge "TOO_LARGE" 413,
    Misdirected "MISDIRECTED" 421,
    RateLimited "RATE_LIMITED" 429,
    BadGateway "BAD_GATEWAY" 502,
    RelayUnreachable "RELAY_UNREACHABLE" 502,
    Overloaded "OVERLOADED" 503,
    Unavailable "UNAVAILABLE" 503,
    GatewayTimeout "GATEWAY_TIMEOUT" 504,
}

impl Code {
    /// A refusal whose message gives the cause and, where there is one, the remedy.
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Refusal {
        let status = self.status();
        let retry_after = matches!(status, 429 | 503).then_some(1);
        Refusal { code: self, status, message: message.into(), retry_after, rule: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub status: u16,
    pub message: Cow<'static, str>,
    /// Seconds until another try may succeed.
    pub retry_after: Option<u64>,
    /// The key of the setting that decided, or `ban`. It is for the audit trail, and not for the caller.
    pub rule: Option<Box<str>>,
}

impl Refusal {
    /// Marks a fault as lying in a credential, where what does not parse is 401 rather than 400.
    pub fn in_credential(self) -> Self {
        if self.code == Code::Malformed { Self { status: 401, ..self } } else { self }
    }

    pub fn by_rule(self, rule: impl Into<Box<str>>) -> Self {
        Self { rule: Some(rule.into()), ..self }
    }

    /// Whether the same request could succeed later.
    pub fn is_transient(&self) -> bool {
        self.retry_after.is_some()
    }
}
