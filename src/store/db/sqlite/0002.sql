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
