-- The same changes as in ../sqlite/0003.sql, which explains them.

CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events BIGINT NOT NULL
);

CREATE TABLE histories (
    last_seq BIGINT PRIMARY KEY,
    first_seq BIGINT NOT NULL,
    earlier BIGINT NOT NULL,
    seqs TEXT NOT NULL
);

CREATE TABLE deploy_links (
    seq BIGINT PRIMARY KEY,
    deploy BYTEA NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL
);
CREATE INDEX deploy_links_by_deploy ON deploy_links (deploy);

CREATE TABLE changes (
    id BIGINT PRIMARY KEY,
    record TEXT NOT NULL
);
