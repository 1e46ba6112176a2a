-- Times are milliseconds since 1970. Snapshots and plans are their JSON.

CREATE TABLE hosts (
    name TEXT PRIMARY KEY,
    node TEXT NOT NULL UNIQUE,
    drained INTEGER NOT NULL
) STRICT;

-- The public half of each token that can still be used.
CREATE TABLE tokens (
    identity   TEXT PRIMARY KEY,
    expires_at INTEGER NOT NULL
) STRICT;

-- A row is added when an epoch opens, and filled when it has been measured.
CREATE TABLE epochs (
    number   INTEGER PRIMARY KEY AUTOINCREMENT,
    ended_at INTEGER,
    snapshot TEXT,
    readings TEXT,
    plan     TEXT
) STRICT;

CREATE TABLE plans (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    epoch      INTEGER NOT NULL,
    state      TEXT NOT NULL,
    made_at    INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    decided_by TEXT,
    plan       TEXT NOT NULL,
    snapshot   TEXT NOT NULL,
    -- Measured epochs since it ran, and then what it saved.
    epochs_since INTEGER NOT NULL DEFAULT 0,
    measured     TEXT NOT NULL DEFAULT 'null'
) STRICT;

CREATE INDEX plans_by_state ON plans (state);

CREATE TABLE steps (
    plan       INTEGER NOT NULL REFERENCES plans (id) ON DELETE CASCADE,
    number     INTEGER NOT NULL,
    vm         TEXT NOT NULL,
    state      TEXT NOT NULL,
    detail     TEXT,
    -- How libvirt showed the VM just before the step.
    activity   TEXT,
    autostart  INTEGER,
    started_at INTEGER,
    ended_at   INTEGER,
    PRIMARY KEY (plan, number)
) STRICT;
