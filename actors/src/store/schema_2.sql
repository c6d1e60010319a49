-- Used proofs that were dated ahead of the clock. A crash loses the record of all others, but those
-- can be told by their date.
CREATE TABLE early_proofs (hash bytea PRIMARY KEY, expires_at bigint NOT NULL) /* compact */
