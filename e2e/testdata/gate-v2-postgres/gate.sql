-- As pg_dump --inserts --no-owner wrote it, less its comments, settings and schema name.
CREATE TABLE aae_places (
    counter text NOT NULL COLLATE pg_catalog."C",
    member text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL
);
CREATE TABLE aae_reservations (
    id text NOT NULL COLLATE pg_catalog."C",
    receipt text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL
);
CREATE TABLE aae_shares (
    owner text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL,
    entries bigint NOT NULL
);
CREATE TABLE aae_totals (
    counter text NOT NULL COLLATE pg_catalog."C",
    spent text NOT NULL COLLATE pg_catalog."C",
    expires_at bigint NOT NULL
);
CREATE TABLE molt_replay (
    id text NOT NULL COLLATE pg_catalog."C",
    expires bigint NOT NULL
);
CREATE TABLE molt_schema (
    component text NOT NULL,
    version bigint NOT NULL
);
INSERT INTO aae_places VALUES ('cfe7af49af8e799c7eb029866f0496b1bafc9c9e276c0e398fc95cadaea2765c', '3T4BLFXDK5QJKTHZYYV27HJIWD', 1797685200000000);
INSERT INTO aae_places VALUES ('05fa43ccd732310085cf1e456fd8c9eca02eef9fabeba4d6f5f07d7f1ba1cf3f', '32a593b5bd05d8ac90e3bda814647075f57781fda94fb0267ebba2e1afd4b19c', 1797685500000000);
INSERT INTO aae_places VALUES ('cfe7af49af8e799c7eb029866f0496b1bafc9c9e276c0e398fc95cadaea2765c', 'TS7ZNF3PXZWWG3EHB6MFQIKGLE', 1797685200000000);
INSERT INTO aae_places VALUES ('86bc086c4a4e7423d374f2af7eda32879098b9e7fe01db5a168f9de6e07bbc54', 'RRTPJLOPRW7BXROZX5RQLTBRG2', 1797685200000000);
INSERT INTO aae_reservations VALUES ('NL2BWSK34HGB6ODZ7UMBN2CYKK', '{"amount":"51/2","totals":["edc4bd43d810a360e0e5be58a1dad07bc519e4ed4df5be0bacaccc823723f807","8ab41efbfc92eedad68578fcc244ac2da35e0b4714b708fb3636c3f9bb27cda3"],"places":[{"key":"cfe7af49af8e799c7eb029866f0496b1bafc9c9e276c0e398fc95cadaea2765c","member":"TS7ZNF3PXZWWG3EHB6MFQIKGLE","slot":{"owner":"c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff","expires":1797685405286403}},{"key":"86bc086c4a4e7423d374f2af7eda32879098b9e7fe01db5a168f9de6e07bbc54","member":"RRTPJLOPRW7BXROZX5RQLTBRG2","slot":{"owner":"c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff","expires":1797685405286403}}],"slot":{"owner":"c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff","expires":1798319986704387}}', 1798286400000000);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1797685405286402, 1);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1797685673721856, 1);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1797685405286403, 2);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1797685673721859, 2);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1798319986704387, 1);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff', 1797685405286403, 2);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff', 1797685673721859, 2);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883/c34f0ea09815fe5bf1ff', 1798319986704387, 1);
INSERT INTO aae_shares VALUES ('c8dd9c062c6ef8039883', 1797685673721858, 1);
INSERT INTO aae_totals VALUES ('edc4bd43d810a360e0e5be58a1dad07bc519e4ed4df5be0bacaccc823723f807', '151/2', 1797685500000000);
INSERT INTO aae_totals VALUES ('8ab41efbfc92eedad68578fcc244ac2da35e0b4714b708fb3636c3f9bb27cda3', '51/2', 1797685500000000);
INSERT INTO aae_totals VALUES ('02aa56b2cfadbf145d63383d3cec893764b517526fdc611d66349fbdb20857a8', '99', 1797685500000000);
INSERT INTO molt_replay VALUES ('YGW7QVBHz1QrI18i6UvwhP-M', 1797681660999);
INSERT INTO molt_schema VALUES ('aae', 2);
INSERT INTO molt_schema VALUES ('replay', 1);
ALTER TABLE ONLY aae_places
    ADD CONSTRAINT aae_places_pkey PRIMARY KEY (counter, member);
ALTER TABLE ONLY aae_reservations
    ADD CONSTRAINT aae_reservations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aae_shares
    ADD CONSTRAINT aae_shares_pkey PRIMARY KEY (owner, expires_at);
ALTER TABLE ONLY aae_totals
    ADD CONSTRAINT aae_totals_pkey PRIMARY KEY (counter);
ALTER TABLE ONLY molt_replay
    ADD CONSTRAINT molt_replay_pkey PRIMARY KEY (id);
ALTER TABLE ONLY molt_schema
    ADD CONSTRAINT molt_schema_pkey PRIMARY KEY (component);
CREATE INDEX aae_places_expiry ON aae_places USING btree (expires_at);
CREATE INDEX aae_reservations_expiry ON aae_reservations USING btree (expires_at);
CREATE INDEX aae_shares_expiry ON aae_shares USING btree (expires_at);
CREATE INDEX aae_totals_expiry ON aae_totals USING btree (expires_at);
CREATE INDEX molt_replay_expires ON molt_replay USING btree (expires);
