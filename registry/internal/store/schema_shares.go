package store

import "github.com/molt-go/molt/internal/sqldb"

// schemaShares lets evidence be written side by side, and keeps one signer's rows
// out of the way of another's:
//
//   - An id is unique for its issuer or its two parties, not for everybody.
//   - The indexes that scores read leave out what does not count.
//   - Each signer has a row, which is its lock and the record of its share.
//   - The log of changes has a lane for each replica.
func schemaShares(db *sqldb.DB) string {
	return db.Pick(sqliteWithoutUniqueIDs, postgresWithoutUniqueIDs) + `;
ALTER TABLE registry_endorsements ADD COLUMN replaced BOOLEAN NOT NULL DEFAULT FALSE;
UPDATE registry_endorsements SET replaced = TRUE WHERE seq IN (SELECT seq FROM
	(SELECT seq, MAX(seq) OVER (PARTITION BY issuer, subject, vertical) AS latest FROM registry_endorsements) AS e WHERE seq < latest);
CREATE UNIQUE INDEX registry_endorsements_id ON registry_endorsements (id, issuer);
CREATE INDEX registry_endorsements_subject ON registry_endorsements (subject, seq) WHERE standing;
CREATE INDEX registry_endorsements_issuer ON registry_endorsements (issuer, seq) WHERE standing;
CREATE INDEX registry_endorsements_pair ON registry_endorsements (issuer, subject) WHERE NOT replaced;

CREATE UNIQUE INDEX registry_proofs_id ON registry_proofs (id, initiator, responder);
CREATE INDEX registry_proofs_responder ON registry_proofs (responder, single_sig, seq);
CREATE INDEX registry_proofs_one_sided ON registry_proofs (initiator, responder) WHERE single_sig;
CREATE INDEX registry_proofs_begun ON registry_proofs (initiator, happened_at, ` + proofRank + `);
CREATE INDEX registry_proofs_countersigned ON registry_proofs (responder, single_sig, happened_at, ` + proofRank + `);

CREATE TABLE registry_signers (
	did {text} PRIMARY KEY, last_named BIGINT NOT NULL, repaid_at BIGINT NOT NULL,
	kept BIGINT NOT NULL, revocations BIGINT NOT NULL) {compact};
INSERT INTO registry_signers (did, last_named, repaid_at, kept, revocations)
	SELECT did, MAX(received_at), 0, 0, 0 FROM (
		SELECT issuer AS did, received_at FROM registry_endorsements
		UNION ALL SELECT initiator, received_at FROM registry_proofs
		UNION ALL SELECT responder, received_at FROM registry_proofs) AS named GROUP BY did;

DROP TABLE registry_changes;
CREATE TABLE registry_changes (lane BIGINT NOT NULL, n BIGINT NOT NULL, dids {text} NOT NULL, PRIMARY KEY (lane, n));

ALTER TABLE registry_records ADD COLUMN ends_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX registry_records_end ON registry_records (ends_at) WHERE ends_at > 0;
ALTER TABLE registry_revocations ADD COLUMN ends_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX registry_revocations_end ON registry_revocations (ends_at) WHERE ends_at > 0;
CREATE INDEX registry_nonces_end ON registry_nonces (expires_at);
CREATE INDEX registry_imports_age ON registry_imports (received_at);
DROP INDEX registry_edges_to;
CREATE INDEX registry_edges_to ON registry_edges (to_did, from_did)`
}

// proofRank orders the proofs of one moment as scoring does: those that both have
// signed count as the later, and then the worse outcomes. It is part of two indexes.
const proofRank = `(CASE WHEN single_sig THEN 0 ELSE 4 END +
	CASE outcome WHEN 'completed' THEN 0 WHEN 'partial' THEN 1 WHEN 'disputed' THEN 2 ELSE 3 END)`

const postgresWithoutUniqueIDs = `
ALTER TABLE registry_endorsements DROP CONSTRAINT registry_endorsements_id_key;
ALTER TABLE registry_proofs DROP CONSTRAINT registry_proofs_id_key;
DROP INDEX registry_endorsements_subject, registry_endorsements_issuer, registry_endorsements_pair, registry_proofs_responder`

// SQLite cannot drop a constraint, so the two tables are copied.
const sqliteWithoutUniqueIDs = `
CREATE TABLE registry_copy (
	seq {serial}, id {text} NOT NULL, issuer {text} NOT NULL, subject {text} NOT NULL,
	vertical {text} NOT NULL, weight DOUBLE PRECISION NOT NULL, basis {text} NOT NULL,
	issued_at BIGINT NOT NULL, expires_at BIGINT NOT NULL, received_at BIGINT NOT NULL,
	standing BOOLEAN NOT NULL, body {bytes} NOT NULL);
INSERT INTO registry_copy SELECT * FROM registry_endorsements;
DROP TABLE registry_endorsements;
ALTER TABLE registry_copy RENAME TO registry_endorsements;
CREATE INDEX registry_endorsements_age ON registry_endorsements (received_at);

CREATE TABLE registry_copy (
	seq {serial}, id {text} NOT NULL, initiator {text} NOT NULL, responder {text} NOT NULL,
	outcome {text} NOT NULL, single_sig BOOLEAN NOT NULL,
	happened_at BIGINT NOT NULL, received_at BIGINT NOT NULL, body {bytes} NOT NULL);
INSERT INTO registry_copy SELECT * FROM registry_proofs;
DROP TABLE registry_proofs;
ALTER TABLE registry_copy RENAME TO registry_proofs;
CREATE INDEX registry_proofs_initiator ON registry_proofs (initiator, seq);
CREATE INDEX registry_proofs_age ON registry_proofs (received_at)`
