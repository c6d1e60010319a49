//! The ways to sign in, as metrics, audit lines and lists of sessions name them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginMethod {
    Native,
    Middleware,
    Keycast,
    BtcMap,
    Nip46,
    Recovery,
}

impl LoginMethod {
    pub(crate) const ALL: [Self; 6] =
        [Self::Native, Self::Middleware, Self::Keycast, Self::BtcMap, Self::Nip46, Self::Recovery];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Middleware => "middleware",
            Self::Keycast => "keycast",
            Self::BtcMap => "btcmap",
            Self::Nip46 => "nip46",
            Self::Recovery => "recovery",
        }
    }
}
