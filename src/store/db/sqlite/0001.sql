-- Times are milliseconds since 1970. `seq` numbers events in the order of their commits.

CREATE TABLE meta (
    version INTEGER NOT NULL,
    head INTEGER NOT NULL,        -- the newest seq; it outlives its event, so none is used twice
    indexed_to INTEGER NOT NULL   -- every fingerprint up to this seq is in `fingerprints`
);
INSERT INTO meta VALUES (0, 0, 0);

-- What filters need. The event's JSON and its body are in a block.
CREATE TABLE events (
    seq INTEGER PRIMARY KEY,
    block INTEGER NOT NULL,
    received_at INTEGER NOT NULL,
    source TEXT NOT NULL,
    kind TEXT NOT NULL,
    severity TEXT NOT NULL,
    subject TEXT,
    project TEXT,
    environment TEXT,
    search TEXT NOT NULL,
    id BLOB NOT NULL,
    fingerprint BLOB
);
CREATE INDEX events_by_id ON events (id);

-- The events of one commit, compressed together.
CREATE TABLE blocks (
    last_seq INTEGER PRIMARY KEY,
    first_seq INTEGER NOT NULL,
    received_at INTEGER NOT NULL,
    documents BLOB NOT NULL,
    bodies BLOB NOT NULL
);

-- The first 8 bytes of a fingerprint, and the newest event that has it.
CREATE TABLE fingerprints (
    prefix INTEGER PRIMARY KEY,
    seq INTEGER NOT NULL
);

-- Each subject's latest change of state.
CREATE TABLE subjects (
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    seq INTEGER NOT NULL,
    at INTEGER NOT NULL,
    PRIMARY KEY (source, subject)
) WITHOUT ROWID;
CREATE INDEX subjects_by_age ON subjects (at);

CREATE TABLE sources (
    name TEXT PRIMARY KEY,
    at INTEGER NOT NULL,
    accepted INTEGER NOT NULL,
    duplicates INTEGER NOT NULL,
    unparsed INTEGER NOT NULL
) WITHOUT ROWID;

-- Events a minute.
CREATE TABLE activity (
    at INTEGER NOT NULL,
    severity TEXT NOT NULL,
    events INTEGER NOT NULL,
    PRIMARY KEY (at, severity)
) WITHOUT ROWID;

CREATE TABLE rejections (
    id INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    record TEXT NOT NULL
);

-- A sink owes every event after `cursor_seq`, and its unfinished rows in `queue`.
CREATE TABLE sinks (
    name TEXT PRIMARY KEY,
    start_seq INTEGER NOT NULL,
    cursor_seq INTEGER NOT NULL,
    until_seq INTEGER,            -- where its backlog ends, once it has left the config
    progress TEXT NOT NULL,
    epoch INTEGER NOT NULL,       -- grows with each new owner, and fences off the one before
    owner TEXT,
    wanted_by TEXT,
    lease_until INTEGER NOT NULL
) WITHOUT ROWID;

-- Deliveries that did not simply succeed. `run` is 0, or tells one replay from another.
CREATE TABLE queue (
    seq INTEGER NOT NULL,
    sink TEXT NOT NULL,
    run INTEGER NOT NULL,
    state TEXT NOT NULL,
    lane TEXT NOT NULL,
    place INTEGER NOT NULL,
    queued_at INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (seq, sink, run)
) WITHOUT ROWID;
CREATE INDEX queue_by_lane ON queue (sink, state, lane, place, queued_at);

-- A byte for each event in a range, saying whether the sink took it, skipped it or held it back.
CREATE TABLE verdicts (
    last_seq INTEGER NOT NULL,
    sink TEXT NOT NULL,
    first_seq INTEGER NOT NULL,
    codes BLOB NOT NULL,
    PRIMARY KEY (last_seq, sink)
);

-- What a sink remembers of a subject: its throttle, its page, whether it is private.
CREATE TABLE memory (
    sink TEXT NOT NULL,
    lane TEXT NOT NULL,
    at INTEGER NOT NULL,          -- until when it is needed
    record TEXT NOT NULL,
    PRIMARY KEY (sink, lane)
) WITHOUT ROWID;
CREATE INDEX memory_by_age ON memory (at);

-- Written and emptied again to learn whether the store takes writes.
CREATE TABLE probe (filler BLOB NOT NULL);
