-- A server of version 1 may still be running when a command of this version migrates its store, and it inserts rows
-- without naming their columns. So no table that it inserts into gains a column.

-- A random number that changes with every change to `mutes`, so that a server need not read them at each poll.
ALTER TABLE meta ADD COLUMN mutes_version INTEGER NOT NULL DEFAULT 0;

CREATE TABLE mutes (
    id INTEGER PRIMARY KEY,
    ends_at INTEGER NOT NULL,
    record TEXT NOT NULL
);

-- What a sink decided for a range of events, and by which rule. It replaces `verdicts`, which is only read.
CREATE TABLE decisions (
    sink TEXT NOT NULL,
    first_seq INTEGER NOT NULL,
    last_seq INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (sink, first_seq)
) WITHOUT ROWID;

-- Every event up to this seq is counted in `subject_records`, or is in a range of `backfill`.
ALTER TABLE meta ADD COLUMN subjects_to INTEGER NOT NULL DEFAULT 0;

-- Ranges of events that are still to be counted, such as all those of a version 1 store.
CREATE TABLE backfill (
    first_seq INTEGER PRIMARY KEY,
    last_seq INTEGER NOT NULL
);

-- What is known of each subject.
CREATE TABLE subject_records (
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    rank INTEGER NOT NULL,               -- by status and then severity, the worst highest; -1 once its events expired
    last_seq INTEGER NOT NULL,
    at INTEGER NOT NULL,                 -- when its last event arrived, or expired
    is_open_incident INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (source, subject)
);
-- With `source` in it, a filter on that reads only the index.
CREATE INDEX subject_records_by_rank ON subject_records (rank, last_seq, source);
CREATE INDEX open_incidents ON subject_records (at) WHERE is_open_incident = 1;

-- The errors and alerts that were linked to each incident.
CREATE TABLE incident_links (
    incident_source TEXT NOT NULL,
    incident TEXT NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    PRIMARY KEY (incident_source, incident, source, subject)
) WITHOUT ROWID;

-- Each deploy, once for each key by which an error can find it. Keys and environments are hashes; 0 is none.
CREATE TABLE deploys (
    lookup_key INTEGER NOT NULL,
    at INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    environment INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (lookup_key, at, seq)
);
CREATE INDEX deploys_by_seq ON deploys (seq);
