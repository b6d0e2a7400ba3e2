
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
