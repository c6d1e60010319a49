-- Used proofs that were dated ahead of the clock. A crash loses the record of all others, but those
-- can be told by their date.
CREATE TABLE early_proofs (hash bytea PRIMARY KEY, expires_at bigint NOT NULL) /* compact */;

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
CREATE INDEX tokens_by_expiry ON app_tokens (expires_at) WHERE expires_at > 0
