
CREATE TABLE faults (
    notice TEXT NOT NULL,
    name TEXT NOT NULL,
    since BIGINT NOT NULL,
    ends_at BIGINT,
    PRIMARY KEY (notice, name)
);

CREATE TABLE refusals (
    source TEXT PRIMARY KEY,
    first_at BIGINT NOT NULL,
    last_at BIGINT NOT NULL,
    requests BIGINT NOT NULL,
    fix TEXT NOT NULL
);

CREATE TABLE heartbeat (
    id BIGINT PRIMARY KEY,
    beat_at BIGINT,
    problem TEXT
);
