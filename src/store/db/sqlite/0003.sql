-- How many of each sink's deliveries were dropped to make room. The sink's own progress has its other counts.
CREATE TABLE dropped (
    sink TEXT PRIMARY KEY,
    events INTEGER NOT NULL
) WITHOUT ROWID;

-- The seqs of a subject's events that no longer fit into its record. `earlier` is the `last_seq` of the part before.
CREATE TABLE histories (
    last_seq INTEGER PRIMARY KEY,
    first_seq INTEGER NOT NULL,
    earlier INTEGER NOT NULL,
    seqs TEXT NOT NULL
);

-- The event with which a subject first appeared or came back, if that is linked to a deploy. `deploy` is an event's id.
CREATE TABLE deploy_links (
    seq INTEGER PRIMARY KEY,
    deploy BLOB NOT NULL,
    source TEXT NOT NULL,
    subject TEXT NOT NULL
);
CREATE INDEX deploy_links_by_deploy ON deploy_links (deploy);

-- Changes that were made at the command line, until a server has put them into its log.
CREATE TABLE changes (
    id INTEGER PRIMARY KEY,
    record TEXT NOT NULL
);
