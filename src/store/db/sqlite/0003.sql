-- How many of each sink's deliveries were dropped to make room. The sink's own progress has its other counts.
CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events INTEGER NOT NULL
) WITHOUT ROWID;
