-- Used proofs that were dated ahead of the clock. A crash loses the record of all others, but those
-- can be told by their date.
CREATE TABLE early_proofs (hash bytea PRIMARY KEY, expires_at bigint NOT NULL) /* compact */;
CREATE INDEX early_proofs_by_expiry ON early_proofs (expires_at);

-- Groups of refreshes that were committed, but whose clients may not have been answered.
CREATE TABLE unanswered (id uuid PRIMARY KEY, expires_at bigint NOT NULL) /* compact */;

-- Further keys, each sealed under the master key and its name.
CREATE TABLE secrets (name text PRIMARY KEY, sealed bytea NOT NULL) /* compact */;

-- Every name that an operator has given. Rows stay for ever, so that no name goes to another account.
CREATE TABLE usernames (name text PRIMARY KEY, account uuid NOT NULL, is_current bigint NOT NULL) /* compact */;
CREATE INDEX usernames_by_account ON usernames (account);

CREATE TABLE app_tokens (
    id uuid PRIMARY KEY,
    hash bytea NOT NULL UNIQUE,
    account uuid NOT NULL,
    pubkey bytea NOT NULL,
    app text NOT NULL,
    name text NOT NULL,
    created_at bigint NOT NULL,
    -- Zero stands for never, in both.
    expires_at bigint NOT NULL,
    last_used_at bigint NOT NULL
) /* compact */;
CREATE INDEX tokens_by_account ON app_tokens (account);
CREATE INDEX tokens_by_expiry ON app_tokens (expires_at) WHERE expires_at > 0;

CREATE TABLE oidc_keys (
    id uuid PRIMARY KEY,
    algorithm text NOT NULL,
    sealed bytea NOT NULL,
    signs_from_ms bigint NOT NULL,
    longest_ttl bigint NOT NULL
) /* compact */;

-- A revoked grant stays until its session ends, since its client must be told of that too.
CREATE TABLE oidc_grants (
    id uuid PRIMARY KEY,
    session uuid NOT NULL,
    account uuid NOT NULL,
    pubkey bytea NOT NULL,
    app text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    is_revoked bigint NOT NULL DEFAULT 0,
    generation bigint NOT NULL DEFAULT 0,
    rotated_ms text
) /* compact */;
CREATE INDEX grants_by_session ON oidc_grants (session, app);
CREATE INDEX grants_by_account ON oidc_grants (account);
CREATE INDEX grants_by_expiry ON oidc_grants (expires_at);

CREATE TABLE oidc_consents (account uuid NOT NULL, app text NOT NULL, scopes text NOT NULL, PRIMARY KEY (account, app)) /* compact */;

-- Back-channel logouts that are yet to be delivered.
CREATE TABLE oidc_logouts (
    app text NOT NULL,
    session uuid NOT NULL,
    account uuid NOT NULL,
    made_at bigint NOT NULL,
    due_at bigint NOT NULL,
    attempts bigint NOT NULL,
    PRIMARY KEY (app, session)
) /* compact */;
CREATE INDEX logouts_by_turn ON oidc_logouts (app, due_at);

-- A session whose browser was asked to sign in again. It ends with the one that took its place.
CREATE TABLE successions (session uuid PRIMARY KEY, successor uuid NOT NULL, expires_at bigint NOT NULL) /* compact */;
CREATE INDEX successions_by_successor ON successions (successor);

-- A member is a key in hex, or `account:` and an id.
CREATE TABLE group_members (name text NOT NULL, member text NOT NULL, added_at bigint NOT NULL, PRIMARY KEY (member, name)) /* compact */;

CREATE TABLE invites (
    id uuid PRIMARY KEY,
    hash bytea NOT NULL UNIQUE,
    name text NOT NULL,
    uses bigint NOT NULL,
    used bigint NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
) /* compact */;

-- The sources of groups. One that no replica has wanted for a month is swept, with its events.
CREATE TABLE sources (source bytea PRIMARY KEY, heard_at bigint NOT NULL, wanted_at bigint NOT NULL) /* compact */;

-- The newest signed events of each source, and what domains have said.
CREATE TABLE source_events (
    source bytea NOT NULL,
    author bytea NOT NULL,
    role text NOT NULL,
    rank bigint NOT NULL,
    id bytea NOT NULL,
    body text NOT NULL,
    -- When its author left a web of trust. It is kept for a while, so that no older list returns with them.
    unfollowed_at bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (source, author, role)
);
CREATE INDEX events_by_unfollow ON source_events (unfollowed_at) WHERE unfollowed_at > 0
