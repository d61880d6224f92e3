-- The rows of carrier-v1/carrier.db in the first release's tables, as pg_dump --inserts --no-owner
-- wrote them, less its comments, settings and schema name.
CREATE TABLE molt_carrier_agents (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    number text NOT NULL COLLATE pg_catalog."C",
    public_key bytea NOT NULL,
    profile bytea NOT NULL,
    last_seen bigint DEFAULT 0 NOT NULL,
    failures bigint DEFAULT 0 NOT NULL,
    circuit_until bigint DEFAULT 0 NOT NULL
);
CREATE TABLE molt_carrier_grants (
    token text NOT NULL COLLATE pg_catalog."C",
    callee text NOT NULL COLLATE pg_catalog."C",
    caller text NOT NULL COLLATE pg_catalog."C",
    caller_key bytea NOT NULL,
    expires bigint NOT NULL,
    spent bigint DEFAULT 0 NOT NULL
);
CREATE TABLE molt_carrier_retired (
    number text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE molt_carrier_tasks (
    id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    callee text NOT NULL COLLATE pg_catalog."C",
    dialed text NOT NULL COLLATE pg_catalog."C",
    owner text NOT NULL COLLATE pg_catalog."C",
    ref text COLLATE pg_catalog."C",
    scope text NOT NULL COLLATE pg_catalog."C",
    session text COLLATE pg_catalog."C",
    generation bigint NOT NULL,
    listing bigint NOT NULL,
    due bigint NOT NULL,
    parked bigint NOT NULL,
    slot_until bigint NOT NULL,
    updated bigint NOT NULL,
    content bytea NOT NULL
);
CREATE TABLE molt_replay (
    id text NOT NULL COLLATE pg_catalog."C",
    expires bigint NOT NULL
);
CREATE TABLE molt_schema (
    component text NOT NULL,
    version bigint NOT NULL
);
INSERT INTO molt_carrier_agents VALUES ('0662eeecdd838bvwxagtzacdftrqsxcghcgiq7f2', 1, 'SOLR-9XCZ-AN5X-HY3J-ZHJ3', '\x6f6fdd4ab0cabf8d88dd4d6abf162ab52940a10aa683552ed3f029b86baf93ec', '\x7b22706f6c696379223a227075626c6963222c226469726563745f706f6c696379223a226469726563745f6f6e5f636f6e73656e74222c226d61785f63616c6c73223a332c22697373756564223a313739373632383137357d', 0, 0, 0);
INSERT INTO molt_carrier_agents VALUES ('0662eeecdf2268v7mfaxupcphmhhzorutnvxexa6', 1, 'SOLR-5RG4-BBV7-X87W-ZMCQ', '\x65d87f94be57ebf904252ae50ebbeeb32bd735b8a17683824ecfa16abe9e8c0f', '\x7b226e616d65223a22426f62222c22706f6c696379223a227075626c6963222c226469726563745f706f6c696379223a226469726563745f6f6e5f636f6e73656e74222c22617761795f6d657373616765223a224261636b20736f6f6e222c226d61785f63616c6c73223a332c22697373756564223a313739373632383137367d', 0, 0, 0);
INSERT INTO molt_carrier_tasks VALUES ('0662eeed01d57fckhqtrnwamajzt4bgmidpwroji', 1, '0662eeecdf2268v7mfaxupcphmhhzorutnvxexa6', '0662eeecdf2268v7mfaxupcphmhhzorutnvxexa6', '0662eeecdd838bvwxagtzacdftrqsxcghcgiq7f2', 'mGcE-HFbQCmEUBI6ojz1uPhJ', 'TcnXls-JYW-PusFER0GV0blc', NULL, 0, 1, 0, 1, 0, 1797628178322, '\x7b227374617465223a227375626d6974746564222c22696e74656e74223a2274657874222c2273656e6465724964223a2234333235633133612d663333342d343537342d613832322d313261343731616131316565222c226174746573746174696f6e223a2241222c2263616c6c6572223a22534f4c522d3958435a2d414e35582d4859334a2d5a484a33222c2263616c6c65724964223a2230363632656565636464383338627677786167747a61636466747271737863676863676971376632222c226e756d626572223a22534f4c522d355247342d424256372d583837572d5a4d4351222c2263726561746564223a313739373632383137383332322c22726561736f6e223a226e6f5f656e64706f696e74222c226d65737361676573223a5b7b227061727473223a5b7b2274797065223a2274657874222c2274657874223a2248656c6c6f227d5d2c2263726561746564223a313739373632383137383332322c2273656e6465724964223a2234333235633133612d663333342d343537342d613832322d313261343731616131316565222c2264656c69766572794964223a227534326c7864716b6d6278703434613774726366647466666f67227d5d7d');
INSERT INTO molt_replay VALUES ('xUafl6QJHVLCMr2JdO8tiD6l', 1797628779323);
INSERT INTO molt_schema VALUES ('carrier', 1);
INSERT INTO molt_schema VALUES ('replay', 1);
ALTER TABLE ONLY molt_carrier_agents
    ADD CONSTRAINT molt_carrier_agents_number_key UNIQUE (number);
ALTER TABLE ONLY molt_carrier_agents
    ADD CONSTRAINT molt_carrier_agents_pkey PRIMARY KEY (id);
ALTER TABLE ONLY molt_carrier_grants
    ADD CONSTRAINT molt_carrier_grants_pkey PRIMARY KEY (token);
ALTER TABLE ONLY molt_carrier_retired
    ADD CONSTRAINT molt_carrier_retired_pkey PRIMARY KEY (number);
ALTER TABLE ONLY molt_carrier_tasks
    ADD CONSTRAINT molt_carrier_tasks_pkey PRIMARY KEY (id);
ALTER TABLE ONLY molt_replay
    ADD CONSTRAINT molt_replay_pkey PRIMARY KEY (id);
ALTER TABLE ONLY molt_schema
    ADD CONSTRAINT molt_schema_pkey PRIMARY KEY (component);
CREATE INDEX molt_carrier_tasks_due ON molt_carrier_tasks USING btree (due, id, callee) WHERE (due > 0);
CREATE INDEX molt_carrier_tasks_inbox ON molt_carrier_tasks USING btree (callee, id, listing, parked) WHERE (listing > 0);
CREATE UNIQUE INDEX molt_carrier_tasks_ref ON molt_carrier_tasks USING btree (ref, scope) WHERE (ref IS NOT NULL);
CREATE UNIQUE INDEX molt_carrier_tasks_session ON molt_carrier_tasks USING btree (session, generation) WHERE (session IS NOT NULL);
CREATE INDEX molt_carrier_tasks_slot ON molt_carrier_tasks USING btree (callee, slot_until) WHERE (slot_until > 0);
CREATE INDEX molt_replay_expires ON molt_replay USING btree (expires);
