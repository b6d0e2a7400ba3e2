-- The latest duplicates of each event. A mended rule may find that one was news. `after_seq` was the log's head then.
CREATE TABLE duplicates (
    seq BIGINT NOT NULL,
    after_seq BIGINT NOT NULL,
    id BYTEA NOT NULL,
    received_at BIGINT NOT NULL,
    was_last BIGINT NOT NULL,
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
    began_at BIGINT PRIMARY KEY,
    seen_at BIGINT NOT NULL
);
