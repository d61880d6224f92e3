package store

// Times are Unix microseconds, and 0 is "not yet". Signed documents are kept as
// bytes, beside the columns that are searched or scored.
const schemaV1 = `
CREATE TABLE registry_settings (name {text} PRIMARY KEY, value {bytes} NOT NULL);
CREATE TABLE registry_counts (name {text} PRIMARY KEY, n BIGINT NOT NULL);
CREATE TABLE registry_changes (seq {serial}, did {text} NOT NULL);
CREATE TABLE registry_nonces (
	scope {text} NOT NULL, nonce {text} NOT NULL, expires_at BIGINT NOT NULL,
	PRIMARY KEY (scope, nonce)) {compact};

CREATE TABLE registry_agents (
	seq {serial}, did {text} NOT NULL UNIQUE, document {bytes} NOT NULL, api_key_hash {bytes} NOT NULL UNIQUE,
	display_name {text} NOT NULL, platform {text} NOT NULL, proven BOOLEAN NOT NULL,
	parent {text} NOT NULL, principal {text} NOT NULL, flagged BOOLEAN NOT NULL,
	bootstrap DOUBLE PRECISION NOT NULL, registered_at BIGINT NOT NULL,
	deactivated_at BIGINT NOT NULL, reason {text} NOT NULL);
CREATE INDEX registry_agents_parent ON registry_agents (parent, seq) WHERE parent <> '';
CREATE INDEX registry_agents_seeds ON registry_agents (seq) WHERE bootstrap > 0;
CREATE TABLE registry_stakes (
	did {text} PRIMARY KEY, reference {text} NOT NULL UNIQUE, amount {text} NOT NULL,
	state {text} NOT NULL, settled BOOLEAN NOT NULL);
CREATE INDEX registry_stakes_due ON registry_stakes (did) WHERE NOT settled;

CREATE TABLE registry_endorsements (
	seq {serial}, id {text} NOT NULL UNIQUE, issuer {text} NOT NULL, subject {text} NOT NULL,
	vertical {text} NOT NULL, weight DOUBLE PRECISION NOT NULL, basis {text} NOT NULL,
	issued_at BIGINT NOT NULL, expires_at BIGINT NOT NULL, received_at BIGINT NOT NULL,
	standing BOOLEAN NOT NULL, body {bytes} NOT NULL);
CREATE INDEX registry_endorsements_subject ON registry_endorsements (subject, seq);
CREATE INDEX registry_endorsements_issuer ON registry_endorsements (issuer, seq);
CREATE INDEX registry_endorsements_pair ON registry_endorsements (issuer, subject, vertical, seq);
CREATE INDEX registry_endorsements_age ON registry_endorsements (received_at);
CREATE TABLE registry_proofs (
	seq {serial}, id {text} NOT NULL UNIQUE, initiator {text} NOT NULL, responder {text} NOT NULL,
	outcome {text} NOT NULL, single_sig BOOLEAN NOT NULL,
	happened_at BIGINT NOT NULL, received_at BIGINT NOT NULL, body {bytes} NOT NULL);
CREATE INDEX registry_proofs_initiator ON registry_proofs (initiator, seq);
CREATE INDEX registry_proofs_responder ON registry_proofs (responder, seq);
CREATE INDEX registry_proofs_age ON registry_proofs (received_at);
CREATE TABLE registry_violations (
	seq {serial}, id {text} NOT NULL UNIQUE, agent {text} NOT NULL, principal {text} NOT NULL,
	type {text} NOT NULL, confirmed_at BIGINT NOT NULL, body {bytes} NOT NULL, reversal {bytes});
CREATE INDEX registry_violations_agent ON registry_violations (agent, seq);
CREATE INDEX registry_violations_principal ON registry_violations (principal, seq);

CREATE TABLE registry_reservations (
	id {text} PRIMARY KEY, issuer {text} NOT NULL, list {text} NOT NULL, position BIGINT NOT NULL,
	revoked BOOLEAN NOT NULL, UNIQUE (list, position));
CREATE INDEX registry_reservations_revoked ON registry_reservations (list, position) WHERE revoked;
CREATE TABLE registry_revocations (
	seq {serial}, id {text} NOT NULL, issuer {text} NOT NULL, reason {text} NOT NULL, revoked_at BIGINT NOT NULL,
	UNIQUE (id, issuer));

CREATE TABLE registry_wallets (
	did {text} NOT NULL, chain {text} NOT NULL, address {text} NOT NULL, PRIMARY KEY (did, chain)) {compact};
CREATE INDEX registry_wallets_address ON registry_wallets (address);
CREATE TABLE registry_bridges (
	external {text} PRIMARY KEY, did {text} NOT NULL, basis {text} NOT NULL,
	chain {text} NOT NULL, address {text} NOT NULL, label {text} NOT NULL, platform {text} NOT NULL);
CREATE INDEX registry_bridges_did ON registry_bridges (did);
CREATE TABLE registry_imports (
	did {text} NOT NULL, system {text} NOT NULL, external {text} NOT NULL,
	score DOUBLE PRECISION NOT NULL, received_at BIGINT NOT NULL, PRIMARY KEY (did, system));

CREATE TABLE registry_edges (
	seq {serial}, from_did {text} NOT NULL, to_did {text} NOT NULL, context {text} NOT NULL,
	outcome DOUBLE PRECISION NOT NULL, source {text} NOT NULL, anchor {text} NOT NULL,
	happened_at BIGINT NOT NULL, received_at BIGINT NOT NULL, UNIQUE (from_did, happened_at, to_did, context));
CREATE INDEX registry_edges_to ON registry_edges (to_did, happened_at);
CREATE INDEX registry_edges_age ON registry_edges (received_at);

CREATE TABLE registry_records (
	seq {serial}, kind {text} NOT NULL, id {text} NOT NULL, subject {text} NOT NULL,
	received_at BIGINT NOT NULL, body {bytes} NOT NULL, UNIQUE (kind, id));
CREATE INDEX registry_records_subject ON registry_records (kind, subject, seq);
CREATE INDEX registry_records_age ON registry_records (kind, received_at);

CREATE TABLE registry_leaves (
	seq {serial}, id {text} NOT NULL UNIQUE, event {text} NOT NULL, digest {bytes} NOT NULL,
	artifact {bytes}, batch BIGINT NOT NULL);
CREATE INDEX registry_leaves_batch ON registry_leaves (batch, event, seq);
CREATE TABLE registry_batches (
	seq {serial}, calldata {text} NOT NULL, leased_until BIGINT NOT NULL,
	chain {text} NOT NULL, block BIGINT NOT NULL, tx_hash {text} NOT NULL, published BOOLEAN NOT NULL);
CREATE INDEX registry_batches_due ON registry_batches (seq) WHERE NOT published
`
