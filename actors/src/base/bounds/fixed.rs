//! The fixed bounds on what grows with traffic. docs/limits.md says what happens at each.
//!
//! No test could fill most of them, so `TURNSTR_TEST_BOUNDS="bans=3,mails=16"` lowers them.

use std::sync::LazyLock;

const VARIABLE: &str = "TURNSTR_TEST_BOUNDS";
const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Bound {
    /// Also its label in the metrics.
    pub name: &'static str,
    fixed: usize,
}

macro_rules! bounds {
    ($($constant:ident $name:literal $fixed:expr,)*) => {
        $(pub const $constant: Bound = Bound { name: $name, fixed: $fixed };)*
        const ALL: &[Bound] = &[$($constant,)*];
    };
}

bounds! {
    ACCOUNTS "accounts" 100_000,
    ACCOUNT_SESSIONS "account_sessions" 1000,
    APP_TOKENS "app_tokens" 200_000,
    ARRIVING_EVENTS "arriving_events" 2048,
    BANS "bans" 1_000_000,
    BLOSSOM_TOKENS "blossom_tokens" 100_000,
    REMOTE_LOGIN_BYTES "board_bytes" 128 * MIB,
    BODY_BYTES "body_bytes" 256 * MIB,
    CLIENT_GUESSES "client_guesses" 100_000,
    CLIENT_TOKENS "client_tokens" 200_000,
    CREATED_KEYS "created_keys" 5000,
    ENROLLED_KEYS "enrolled_keys" 3_500_000,
    GUARDED_BYTES "guarded_bytes" 256 * MIB,
    HEAD_BYTES "head_bytes" 64 * MIB,
    INVITES "invites" 100_000,
    KEY_POINTS "key_points" 50_000,
    LINKED_KEYS "linked_keys" 1_000_000,
    LOOKUPS "lookups" 2048,
    MAILS "mails" 1024,
    NAME_CLAIMS "name_claims" 1024,
    OLD_SESSIONS "old_sessions" 2_000_000,
    PAIRINGS "pairings" 10_000,
    QUOTA_KEYS "quota_keys" 1 << 20,
    RELAY_BYTES "relay_bytes" 256 * MIB,
    RELAY_CONNECTIONS "relay_links" 2048,
    RELAY_LOGINS "relay_logins" 6400,
    RELAY_OUTBOX "relay_outbox" 1024,
    RELAY_SUBSCRIBED_KEYS "relay_subscribed_keys" 200_000,
    REPLAYED_PROOFS "replayed_proofs" 100_000,
    REVOCATIONS "revocations" 400_000,
    RSA_JOBS "rsa_jobs" 512,
    SIGNER_BYTES "signer_bytes" 64 * MIB,
    SIGNER_REQUESTS "signer_requests" 1024,
    SIGNING_KEYS "signing_keys" 1000,
    STORED_MEMBERS "stored_members" 200_000,
    STORE_JOBS "store_jobs" 4096,
    TABLE_BYTES "table_bytes" 1024 * MIB,
    TOKENS "tokens" 1_200_000,
    UPLOAD_BYTES "upload_bytes" 256 * MIB,
    USERNAMES "usernames" 1_000_000,
    WANTED_PROFILES "wanted_profiles" 10_000,
}

static LOWERED: LazyLock<Result<Vec<(&str, usize)>, String>> = LazyLock::new(|| {
    let read = |entry: &str| {
        let (name, value) = entry.split_once('=')?;
        let bound = ALL.iter().find(|bound| bound.name == name.trim())?;
        Some((bound.name, value.trim().parse().ok().filter(|&value| value > 0)?))
    };
    let list = std::env::var(VARIABLE).unwrap_or_default();
    list.split_terminator(',')
        .map(|entry| read(entry).ok_or_else(|| format!("{VARIABLE}: `{entry}` sets no bound")))
        .collect()
});

impl Bound {
    pub fn get(self) -> usize {
        let lowered = LOWERED.iter().flatten().filter(|(name, _)| *name == self.name);
        lowered.fold(self.fixed, |bound, &(_, value)| bound.min(value))
    }
}

/// Refuses a variable that cannot be read, and warns of one that can.
pub(crate) fn check() -> Result<(), String> {
    if !LOWERED.as_ref()?.is_empty() {
        tracing::warn!("{VARIABLE} has lowered some fixed bounds; it is meant for tests");
    }
    Ok(())
}
