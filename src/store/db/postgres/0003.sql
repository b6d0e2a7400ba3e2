-- The same changes as in ../sqlite/0003.sql, which explains them.

CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events BIGINT NOT NULL
);

-- After `replay --reparse` has moved an event to another subject, the parts of two subjects can end with its seq.
CREATE TABLE histories (
    last_seq BIGINT NOT NULL,
    subject TEXT NOT NULL,
    first_seq BIGINT NOT NULL,
    earlier BIGINT NOT NULL,
    seqs TEXT NOT NULL,
    PRIMARY KEY (last_seq, subject)
);

CREATE TABLE deploy_links (
    seq BIGINT PRIMARY KEY,
    deploy BYTEA NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL
);
CREATE INDEX deploy_links_by_deploy ON deploy_links (deploy);

CREATE TABLE changes (
    id BIGINT PRIMARY KEY,
    record TEXT NOT NULL
);

CREATE TABLE faults (
    notice TEXT NOT NULL,
    name TEXT NOT NULL,
    since BIGINT NOT NULL,
    ends_at BIGINT,
    PRIMARY KEY (notice, name)
);

CREATE TABLE refusals (
    source TEXT PRIMARY KEY,
    first_at BIGINT NOT NULL,
    last_at BIGINT NOT NULL,
    requests BIGINT NOT NULL,
    fix TEXT NOT NULL
);

CREATE TABLE heartbeat (
    id BIGINT PRIMARY KEY,
    beat_at BIGINT,
    problem TEXT
);

ALTER TABLE meta ADD COLUMN recoveries BIGINT NOT NULL DEFAULT 0;
