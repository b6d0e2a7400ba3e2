-- How many of each sink's deliveries were dropped to make room. The sink's own progress has its other counts.
CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events INTEGER NOT NULL
) WITHOUT ROWID;

-- The seqs of a subject's events that no longer fit into its record. `earlier` is the `last_seq` of the part before.
-- After `replay --reparse` has moved an event to another subject, the parts of two subjects can end with its seq.
CREATE TABLE histories (
    last_seq INTEGER NOT NULL,
    subject TEXT NOT NULL,
    first_seq INTEGER NOT NULL,
    earlier INTEGER NOT NULL,
    seqs TEXT NOT NULL,
    PRIMARY KEY (last_seq, subject)
) WITHOUT ROWID;

-- The event with which a subject first appeared or came back, if that is linked to a deploy. `deploy` is an event's id.
CREATE TABLE deploy_links (
    seq INTEGER PRIMARY KEY,
    deploy BLOB NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL
);
CREATE INDEX deploy_links_by_deploy ON deploy_links (deploy);

-- Changes that were made at the command line, until a server has put them into its log.
CREATE TABLE changes (
    id INTEGER PRIMARY KEY,
    record TEXT NOT NULL
);

-- The faults that `[watch]` has seen. Whether one has been told is in its subject's record.
CREATE TABLE faults (
    notice TEXT NOT NULL,
    name TEXT NOT NULL,           -- of the sink or the source; empty for the store
    since INTEGER NOT NULL,
    ends_at INTEGER,              -- when it counts as over, unless it is seen again by then
    PRIMARY KEY (notice, name)
) WITHOUT ROWID;

-- Each source's latest run of refused requests. A delivery ends a run.
CREATE TABLE refusals (
    source TEXT PRIMARY KEY,
    first_at INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    requests INTEGER NOT NULL,
    fix TEXT NOT NULL
) WITHOUT ROWID;

-- One row: when a node last called the heartbeat's URL with success, and what has kept one from that since.
CREATE TABLE heartbeat (
    id INTEGER PRIMARY KEY,
    beat_at INTEGER,
    problem TEXT
);

-- Counts the times that a replay has changed the subject records, so that a server drops those that it has in memory.
ALTER TABLE meta ADD COLUMN recoveries INTEGER NOT NULL DEFAULT 0;
