-- For PostgreSQL alone. SQLite's indexes end in the primary key by themselves.
DROP INDEX sessions_by_account;
CREATE INDEX sessions_by_account ON sessions (account, id);

DROP VIEW changes
