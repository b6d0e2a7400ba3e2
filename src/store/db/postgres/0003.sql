-- The same changes as in ../sqlite/0003.sql, which explains them.

CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events BIGINT NOT NULL
);
