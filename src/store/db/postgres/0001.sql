-- The same tables as in ../sqlite/0001.sql, which explains them.

CREATE TABLE meta (
    version BIGINT NOT NULL,
    head BIGINT NOT NULL,
    indexed_to BIGINT NOT NULL
);
INSERT INTO meta VALUES (0, 0, 0);

CREATE TABLE events (
    seq BIGINT PRIMARY KEY,
    block BIGINT NOT NULL,
    received_at BIGINT NOT NULL,
    source TEXT NOT NULL,
    kind TEXT NOT NULL,
    severity TEXT NOT NULL,
    subject TEXT,
    project TEXT,
    environment TEXT,
    search TEXT NOT NULL,
    id BYTEA NOT NULL,
    fingerprint BYTEA
);
CREATE INDEX events_by_id ON events (id);

CREATE TABLE blocks (
    last_seq BIGINT PRIMARY KEY,
    first_seq BIGINT NOT NULL,
    received_at BIGINT NOT NULL,
    documents BYTEA NOT NULL,
    bodies BYTEA NOT NULL
);

CREATE TABLE fingerprints (
    prefix BIGINT PRIMARY KEY,
    seq BIGINT NOT NULL
);

CREATE TABLE subjects (
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    seq BIGINT NOT NULL,
    at BIGINT NOT NULL,
    PRIMARY KEY (source, subject)
);
CREATE INDEX subjects_by_age ON subjects (at);

CREATE TABLE sources (
    name TEXT PRIMARY KEY,
    at BIGINT NOT NULL,
    accepted BIGINT NOT NULL,
    duplicates BIGINT NOT NULL,
    unparsed BIGINT NOT NULL
);

CREATE TABLE activity (
    at BIGINT NOT NULL,
    severity TEXT NOT NULL,
    events BIGINT NOT NULL,
    PRIMARY KEY (at, severity)
);

CREATE TABLE rejections (
    id BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    record TEXT NOT NULL
);

CREATE TABLE sinks (
    name TEXT PRIMARY KEY,
    start_seq BIGINT NOT NULL,
    cursor_seq BIGINT NOT NULL,
    until_seq BIGINT,
    progress TEXT NOT NULL,
    epoch BIGINT NOT NULL,
    owner TEXT,
    wanted_by TEXT,
    lease_until BIGINT NOT NULL
);

CREATE TABLE queue (
    seq BIGINT NOT NULL,
    sink TEXT NOT NULL,
    run BIGINT NOT NULL,
    state TEXT NOT NULL,
    lane TEXT COLLATE "C" NOT NULL,
    place BIGINT NOT NULL,
    queued_at BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (seq, sink, run)
);
CREATE INDEX queue_by_lane ON queue (sink, state, lane, place, queued_at);

CREATE TABLE verdicts (
    last_seq BIGINT NOT NULL,
    sink TEXT NOT NULL,
    first_seq BIGINT NOT NULL,
    codes BYTEA NOT NULL,
    PRIMARY KEY (last_seq, sink)
);

CREATE TABLE memory (
    sink TEXT NOT NULL,
    lane TEXT COLLATE "C" NOT NULL,
    at BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (sink, lane)
);
CREATE INDEX memory_by_age ON memory (at);

CREATE TABLE probe (filler BYTEA NOT NULL);

-- Blocks are compressed already.
ALTER TABLE blocks ALTER documents SET STORAGE EXTERNAL, ALTER bodies SET STORAGE EXTERNAL;
