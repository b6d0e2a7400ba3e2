-- The latest duplicates of each event. A mended rule may find that one was news. `after_seq` was the log's head then.
CREATE TABLE duplicates (
    seq INTEGER NOT NULL,
    after_seq INTEGER NOT NULL,
    id BLOB NOT NULL,
    received_at INTEGER NOT NULL,
    was_last INTEGER NOT NULL,
    PRIMARY KEY (seq, id)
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
