package store

// schemaChain adds what anchors, stakes, fees and transfers need on a real chain.
const schemaChain = `
ALTER TABLE registry_batches ADD COLUMN notes {bytes};
ALTER TABLE registry_batches ADD COLUMN is_final BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE registry_batches ADD COLUMN watched BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE registry_batches ADD COLUMN restamp BOOLEAN NOT NULL DEFAULT FALSE;
UPDATE registry_batches SET restamp = TRUE WHERE chain LIKE 'eip155:%';
CREATE INDEX registry_batches_watched ON registry_batches (seq) WHERE watched;
CREATE INDEX registry_batches_restamp ON registry_batches (seq) WHERE restamp;
CREATE INDEX registry_batches_logged ON registry_batches (seq) WHERE chain = 'local-log-not-a-chain';

ALTER TABLE registry_stakes ADD COLUMN violation {text} NOT NULL DEFAULT '';
ALTER TABLE registry_stakes ADD COLUMN exit_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE registry_stakes ADD COLUMN gone BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE registry_stakes ADD COLUMN changed_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE registry_stakes ADD COLUMN check_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX registry_stakes_check ON registry_stakes (check_at);

CREATE TABLE registry_fees (
	id {text} PRIMARY KEY, account {text} NOT NULL, request {bytes} NOT NULL, payment {text} NOT NULL,
	offered_at BIGINT NOT NULL, leased_until BIGINT NOT NULL, tx_hash {text} NOT NULL, spent BOOLEAN NOT NULL);
CREATE INDEX registry_fees_leftover ON registry_fees (account) WHERE NOT spent;

CREATE TABLE registry_scans (name {text} PRIMARY KEY, next_block BIGINT NOT NULL);
CREATE TABLE registry_payers (
	address {text} PRIMARY KEY, transfers BIGINT NOT NULL, usdc DOUBLE PRECISION NOT NULL) {compact}
`
