-- The same changes as in ../sqlite/0002.sql, which explains them.

-- The other nodes cannot write while this runs, so it must not wait for a lock that a running pg_dump holds.
SET LOCAL lock_timeout = 400;

-- Under a publication, PostgreSQL refuses to update or delete from a table that has no primary key.
ALTER TABLE meta ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1;
ALTER TABLE probe ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1;

ALTER TABLE meta ADD COLUMN mutes_version BIGINT NOT NULL DEFAULT 0;

CREATE TABLE mutes (
    id BIGINT PRIMARY KEY,
    ends_at BIGINT NOT NULL,
    record TEXT NOT NULL
);

CREATE TABLE decisions (
    sink TEXT NOT NULL,
    first_seq BIGINT NOT NULL,
    last_seq BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (sink, first_seq)
);

ALTER TABLE meta ADD COLUMN subjects_to BIGINT NOT NULL DEFAULT 0;

CREATE TABLE backfill (
    first_seq BIGINT PRIMARY KEY,
    last_seq BIGINT NOT NULL
);

CREATE TABLE subject_records (
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    rank BIGINT NOT NULL,
    last_seq BIGINT NOT NULL,
    at BIGINT NOT NULL,
    is_open_incident BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (source, subject)
);
-- With `source` in it, a filter on that reads only the index.
CREATE INDEX subject_records_by_rank ON subject_records (rank, last_seq, source);
CREATE INDEX open_incidents ON subject_records (at) WHERE is_open_incident = 1;

CREATE TABLE incident_links (
    incident_source TEXT NOT NULL,
    incident TEXT NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    PRIMARY KEY (incident_source, incident, source, subject)
);

CREATE TABLE deploys (
    lookup_key BIGINT NOT NULL,
    at BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    environment BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (lookup_key, at, seq)
);
CREATE INDEX deploys_by_seq ON deploys (seq);
