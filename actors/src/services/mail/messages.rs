//! What the mails say. None holds any text of a user's.

use std::time::Duration;

use nostr::prelude::PublicKey;
use turnstr_protocol::keys::pubkey::npub;

/// The subject goes on with " at" and the gateway's title.
pub(super) struct Wording {
    pub subject: &'static str,
    pub body: String,
}

/// A mail with a link that works once.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) enum Letter {
    Confirm,
    Recover,
}

impl Letter {
    pub fn page(self) -> &'static str {
        match self {
            Self::Confirm => "/confirm",
            Self::Recover => "/recover",
        }
    }

    /// Accounts can share an address, so the mail names one by a `key` of its.
    pub(super) fn wording(
        self,
        site: &str,
        token: &str,
        key: &PublicKey,
        lifetime: Duration,
    ) -> Wording {
        let (subject, lead) = match self {
            Self::Confirm => (
                "Confirm your recovery email",
                "Open this link to make this address your recovery email:",
            ),
            Self::Recover => (
                "Recover your account",
                "Open this link to add a new Nostr key to your account.\nIt recovers the account, not the lost key, and can unlink the old keys:",
            ),
        };
        let (page, npub, lifetime) = (self.page(), npub(key), humantime::format_duration(lifetime));
        let body = format!(
            "{lead}\n\n{site}{page}#{token}\n\nThe account is that of\n{npub}\n\n\
            The link works once, within {lifetime}. If you did not ask for it, ignore this mail.\n"
        );
        Wording { subject, body }
    }
}

/// A mail that tells an account's confirmed address of a change.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) enum Notice {
    KeyAdded,
    KeyRemoved,
    Recovered,
    Deleted,
    EmailChanged,
    EmailRemoved,
}

impl Notice {
    /// `key` is the one that came or went, or else one of the account's.
    pub(super) fn wording(self, site: &str, key: &PublicKey) -> Wording {
        let (subject, lead) = match self {
            Self::KeyAdded => {
                ("A key was added to your account", "This key can now sign in to your account:")
            }
            Self::KeyRemoved => (
                "A key was removed from your account",
                "This key can no longer sign in to your account:",
            ),
            Self::Recovered => (
                "Your account was recovered",
                "A link that was mailed to you was used to add this key to your account:",
            ),
            Self::Deleted => ("Your account was deleted", "The account of this key was deleted:"),
            Self::EmailChanged => (
                "Your recovery email was changed",
                "Another address has replaced this one for the account of this key:",
            ),
            Self::EmailRemoved => (
                "Your recovery email was removed",
                "This address no longer recovers the account of this key:",
            ),
        };
        let remedy = match self {
            Self::KeyAdded | Self::KeyRemoved | Self::Recovered => {
                format!("take your account back at {site}/recover")
            }
            _ => format!("tell the operator of {site} at once"),
        };
        let body = format!("{lead}\n\n{}\n\nIf that was not you, {remedy}\n", npub(key));
        Wording { subject, body }
    }
}
