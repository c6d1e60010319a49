-- Written for PostgreSQL; the SQLite driver swaps the type names and the "compact" marks.
-- Times are Unix seconds, unless a name ends in _ms.

CREATE TABLE meta (name text PRIMARY KEY, value text NOT NULL) /* compact */;

CREATE TABLE accounts (
    id uuid PRIMARY KEY,
    created_at bigint NOT NULL,
    email text,
    pending_email text,
    -- Mailed links name this number, so raising it spends them.
    mail_epoch bigint NOT NULL DEFAULT 0
) /* compact */;
CREATE INDEX accounts_by_email ON accounts (email) WHERE email IS NOT NULL;

CREATE TABLE account_keys (
    pubkey bytea PRIMARY KEY,
    account uuid NOT NULL,
    linked_at bigint NOT NULL,
    name text,
    about text,
    picture text,
    nip05 text,
    profile_dated bigint NOT NULL DEFAULT 0,
    profile_checked_at bigint NOT NULL DEFAULT 0
) /* compact */;
CREATE INDEX keys_by_account ON account_keys (account);

CREATE TABLE sessions (
    id uuid PRIMARY KEY,
    account uuid NOT NULL,
    pubkey bytea NOT NULL,
    app text,
    method text NOT NULL,
    user_agent text,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    generation bigint NOT NULL DEFAULT 0,
    rotated_ms text
) /* compact */;
CREATE INDEX sessions_by_account ON sessions (account);
CREATE INDEX sessions_by_expiry ON sessions (expires_at);

CREATE TABLE revocations (session uuid PRIMARY KEY, expires_at bigint NOT NULL) /* compact */;
CREATE INDEX revocations_by_expiry ON revocations (expires_at);

CREATE TABLE bans (pubkey bytea PRIMARY KEY, reason text, banned_at bigint NOT NULL) /* compact */;

CREATE TABLE signing_keys (
    id uuid PRIMARY KEY,
    algorithm text NOT NULL,
    sealed bytea NOT NULL,
    signs_from_ms bigint NOT NULL,
    longest_ttl bigint NOT NULL
) /* compact */;

CREATE TABLE hosted_keys (name text PRIMARY KEY, sealed bytea NOT NULL, owner bytea NOT NULL) /* compact */;

CREATE TABLE pairing_secrets (hash bytea PRIMARY KEY, signer bytea NOT NULL, expires_at bigint NOT NULL) /* compact */;

CREATE TABLE pairings (
    signer bytea NOT NULL,
    client bytea NOT NULL,
    name text,
    -- Comma-separated permissions: what the client asked for, and what an owner has allowed for good.
    requested text NOT NULL,
    granted text NOT NULL,
    -- Space-separated relays that the client chose.
    relays text NOT NULL,
    paired_at bigint NOT NULL,
    -- Zero once the client has been idle too long.
    active_ms bigint NOT NULL,
    PRIMARY KEY (signer, client)
) /* compact */;

-- What replicas must learn from each other, in commit order.
CREATE TABLE changes (seq bigint PRIMARY KEY, made_at bigint NOT NULL, change text NOT NULL) /* compact */;
INSERT INTO changes VALUES (0, 0, '"SigningKeys"')
