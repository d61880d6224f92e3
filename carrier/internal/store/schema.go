package store

import "github.com/molt-go/molt/internal/sqldb"

// Every index on tasks but the key is partial, so a finished text is in two.
const schema1 = `
	CREATE TABLE molt_carrier_agents (
		id            {text} PRIMARY KEY,
		version       BIGINT NOT NULL,
		number        {text} NOT NULL UNIQUE,
		public_key    {bytes} NOT NULL,
		profile       {bytes} NOT NULL,
		last_seen     BIGINT NOT NULL DEFAULT 0,
		failures      BIGINT NOT NULL DEFAULT 0,
		circuit_until BIGINT NOT NULL DEFAULT 0);
	CREATE TABLE molt_carrier_retired (number {text} PRIMARY KEY) {compact};
	CREATE TABLE molt_carrier_tasks (
		id         {text} PRIMARY KEY,
		version    BIGINT NOT NULL,
		callee     {text} NOT NULL,
		dialed     {text} NOT NULL,
		owner      {text} NOT NULL,
		ref        {text},
		scope      {text} NOT NULL,
		session    {text},
		generation BIGINT NOT NULL,
		listing    BIGINT NOT NULL,
		due        BIGINT NOT NULL,
		parked     BIGINT NOT NULL,
		slot_until BIGINT NOT NULL,
		updated    BIGINT NOT NULL,
		content    {bytes} NOT NULL);
	CREATE UNIQUE INDEX molt_carrier_tasks_ref ON molt_carrier_tasks (ref, scope) WHERE ref IS NOT NULL;
	CREATE UNIQUE INDEX molt_carrier_tasks_session ON molt_carrier_tasks (session, generation) WHERE session IS NOT NULL;
	CREATE INDEX molt_carrier_tasks_inbox ON molt_carrier_tasks (callee, id, listing, parked) WHERE listing > 0;
	CREATE INDEX molt_carrier_tasks_due ON molt_carrier_tasks (due, id, callee) WHERE due > 0;
	CREATE INDEX molt_carrier_tasks_slot ON molt_carrier_tasks (callee, slot_until) WHERE slot_until > 0;
	CREATE TABLE molt_carrier_grants (
		token      {text} PRIMARY KEY,
		callee     {text} NOT NULL,
		caller     {text} NOT NULL,
		caller_key {bytes} NOT NULL,
		expires    BIGINT NOT NULL,
		spent      BIGINT NOT NULL DEFAULT 0) {compact}`

// These are sets of [task.Phase] and a [task.Line]. A query repeats an index's
// condition word for word, or SQLite would not use the index.
const (
	inQueue   = `phase IN (1, 2, 3, 4, 7)` // pending or listed
	isPending = inQueue + ` AND phase <> 7`
	isListed  = inQueue + ` AND phase <> 4`
	isLeased  = `phase IN (3, 4, 5)`
	isIdling  = `phase IN (6, 7)`
	holdsLine = `line = 3`
)

// schema2 gives each task one phase. It renames three columns and rewrites only
// the open tasks, so it is quick however many have ended: those had 0 in all
// three, which is also what [task.Ended] has. A replica of version 1 that is
// still running fails on the new names, and so cannot write the old meaning.
//
// The UPDATE reads the columns in their old meaning: phase was the listing (1
// queued, 2 asking), line was 1 for a turn that waited for its agent, and
// set_aside was the end of a busy slot.
func schema2(db *sqldb.DB) string {
	contentHas := func(text string) string {
		return db.Pick(`instr(content, CAST('`+text+`' AS BLOB))`, `position(CAST('`+text+`' AS BYTEA) IN content)`)
	}
	return networkSchema + `
	DROP INDEX molt_carrier_tasks_inbox;
	DROP INDEX molt_carrier_tasks_due;
	DROP INDEX molt_carrier_tasks_slot;
	ALTER TABLE molt_carrier_tasks RENAME COLUMN listing TO phase;
	ALTER TABLE molt_carrier_tasks RENAME COLUMN parked TO line;
	ALTER TABLE molt_carrier_tasks RENAME COLUMN slot_until TO set_aside;
	UPDATE molt_carrier_tasks SET
		phase = CASE
			WHEN phase = 2 THEN 7
			WHEN ` + contentHas(`{"state":"working"`) + ` = 1 THEN 6
			WHEN phase = 0 THEN 3
			WHEN line = 0 AND due = 0 THEN 2
			ELSE 1 END,
		due = CASE WHEN line = 1 THEN 0 ELSE due END,
		set_aside = CASE WHEN phase = 1 AND line = 0 AND due = 0 THEN updated ELSE 0 END,
		line = CASE
			WHEN set_aside > 0 AND phase = 0 THEN 3
			WHEN ` + contentHas(`{"agent":true`) + ` > 0 THEN 2
			WHEN session IS NOT NULL THEN 1
			ELSE 0 END
		WHERE phase > 0 OR due > 0;
	CREATE INDEX molt_carrier_tasks_queue ON molt_carrier_tasks (callee, id, phase, due, line, set_aside) WHERE phase IN (1, 2, 3, 4, 7);
	CREATE INDEX molt_carrier_tasks_leases ON molt_carrier_tasks (callee, due) WHERE phase IN (3, 4, 5);
	CREATE INDEX molt_carrier_tasks_idle ON molt_carrier_tasks (due) WHERE phase IN (6, 7);
	CREATE INDEX molt_carrier_tasks_lines ON molt_carrier_tasks (callee, due) WHERE line = 3;
	ALTER TABLE molt_carrier_tasks ADD COLUMN list {text};
	CREATE INDEX molt_carrier_tasks_list ON molt_carrier_tasks (list, updated, id) WHERE list IS NOT NULL;
	ALTER TABLE molt_carrier_agents ADD COLUMN always_online BIGINT NOT NULL DEFAULT 0;
	ALTER TABLE molt_carrier_agents ADD COLUMN back BIGINT NOT NULL DEFAULT 0;
	ALTER TABLE molt_carrier_agents ADD COLUMN refused {text} NOT NULL DEFAULT '';
	CREATE INDEX molt_carrier_grants_expires ON molt_carrier_grants (expires);
	CREATE TABLE molt_carrier_pieces (
		id      {text} PRIMARY KEY,
		bytes   BIGINT NOT NULL,
		stored  BIGINT NOT NULL,
		content {bytes} NOT NULL)`
}
