-- The latest duplicate of each event. A mended rule may find that it was news. `after_seq` was the log's head then.
CREATE TABLE duplicates (
    seq INTEGER PRIMARY KEY,
    after_seq INTEGER NOT NULL,
    id BLOB NOT NULL,
    received_at INTEGER NOT NULL,
    was_last INTEGER NOT NULL
);

-- The subjects that `replay --reparse` has begun to count anew, each with the record that the count starts from.
CREATE TABLE recounts (
    source TEXT NOT NULL,
    subject TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (source, subject)
);

-- The latest stretches of time in which a server ran.
CREATE TABLE uptime (
    began_at INTEGER PRIMARY KEY,
    seen_at INTEGER NOT NULL
);
