-- A ban of a whole account has a row for each of its keys, so that it outlasts the account. A ban of one
-- key alone is in `bans`.
CREATE TABLE account_bans (
    pubkey bytea PRIMARY KEY,
    -- All zeros for a key that had no account.
    account uuid NOT NULL,
    -- Whether the operator named this key.
    is_named bigint NOT NULL,
    reason text,
    banned_at bigint NOT NULL
) /* compact */;
CREATE INDEX bans_by_account ON account_bans (account);

-- Whom an operator has taken out of a group. Its invitations up to `invite` do not bring them back.
CREATE TABLE removals (
    name text NOT NULL,
    member text NOT NULL,
    invite uuid NOT NULL,
    expires_at bigint NOT NULL,
    PRIMARY KEY (member, name)
) /* compact */;
CREATE INDEX invites_by_group ON invites (name, id);

-- The apps, clients and groups that things were issued under. Each replica raises the `beat` of those
-- that its settings have.
CREATE TABLE names (
    kind text NOT NULL,
    name text NOT NULL,
    beat bigint NOT NULL,
    logout_uri text,
    PRIMARY KEY (kind, name)
) /* compact */;
INSERT INTO names (kind, name, beat)
    SELECT 'app', app, 0 FROM app_tokens
    UNION SELECT 'app', app, 0 FROM sessions WHERE app IS NOT NULL
    UNION SELECT 'client', app, 0 FROM oidc_grants
    UNION SELECT 'client', app, 0 FROM oidc_consents
    UNION SELECT 'group', name, 0 FROM invites;

-- When an account last left a client. Codes and consent links from before are void. All zeros is everyone.
CREATE TABLE disconnects (
    account uuid NOT NULL,
    app text NOT NULL,
    left_ms bigint NOT NULL,
    expires_at bigint NOT NULL,
    PRIMARY KEY (account, app)
) /* compact */;

ALTER TABLE oidc_grants ADD COLUMN needs_secret bigint NOT NULL DEFAULT 0;
CREATE INDEX grants_by_app ON oidc_grants (app, needs_secret);

-- When the link to `pending_email` expires. Zero is unknown.
ALTER TABLE accounts ADD COLUMN pending_until bigint NOT NULL DEFAULT 0
