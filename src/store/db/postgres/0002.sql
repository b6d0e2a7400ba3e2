-- The same changes as in ../sqlite/0002.sql, which explains them.

-- The other nodes cannot write while this runs, so it must not wait for a lock that a running pg_dump holds.
SET LOCAL lock_timeout = 400;

-- Under a publication, PostgreSQL refuses to update or delete from a table that has no primary key.
ALTER TABLE meta ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1;
ALTER TABLE probe ADD COLUMN id BIGINT PRIMARY KEY DEFAULT 1;

ALTER TABLE meta ADD COLUMN mutes_version BIGINT NOT NULL DEFAULT 0;

CREATE TABLE mutes (
    id BIGINT PRIMARY KEY,
    ends_at BIGINT NOT NULL,
    record TEXT NOT NULL
);

CREATE TABLE decisions (
    sink TEXT NOT NULL,
    first_seq BIGINT NOT NULL,
    last_seq BIGINT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (sink, first_seq)
);
