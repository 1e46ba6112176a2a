-- Times are milliseconds since 1970. Snapshots and plans are their JSON.

-- One row. Nodes obey only the highest term that they have seen.
CREATE TABLE manager (term INTEGER NOT NULL) STRICT;
INSERT INTO manager VALUES (0);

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
    cancelled_by TEXT,
    plan       TEXT NOT NULL,
    snapshot   TEXT NOT NULL,
    -- Measured epochs since it ran, and then what it saved.
    epochs_since INTEGER NOT NULL DEFAULT 0,
    measured     TEXT NOT NULL DEFAULT 'null',
    measured_datastores TEXT NOT NULL DEFAULT '[]',
    measured_quotas TEXT NOT NULL DEFAULT 'null'
) STRICT;

CREATE INDEX plans_by_state ON plans (state);

CREATE TABLE steps (
    plan       INTEGER NOT NULL REFERENCES plans (id) ON DELETE CASCADE,
    number     INTEGER NOT NULL,
    vm         TEXT NOT NULL,
    -- Its target in the VM, for the move of a disk. Empty for a change of quota.
    disk       TEXT,
    state      TEXT NOT NULL,
    detail     TEXT,
    -- Written before the step acts.
    job        TEXT,
    started_at INTEGER,
    ended_at   INTEGER,
    PRIMARY KEY (plan, number)
) STRICT;

-- Images that moves have left. They outlast their plans.
CREATE TABLE leftovers (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    plan     INTEGER NOT NULL,
    kept_at  INTEGER NOT NULL,
    leftover TEXT NOT NULL
) STRICT;

CREATE TABLE drained_datastores (key TEXT PRIMARY KEY) STRICT;

CREATE TABLE io_samples (
    taken_at INTEGER PRIMARY KEY,
    sample   TEXT NOT NULL
) STRICT;

CREATE TABLE latency_points (
    datastore   TEXT NOT NULL,
    number      INTEGER NOT NULL,
    outstanding REAL NOT NULL,
    latency_ms  REAL NOT NULL,
    PRIMARY KEY (datastore, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE quotas (
    vm    TEXT PRIMARY KEY,
    quota TEXT NOT NULL
) STRICT;

-- A VM's latency as it was measured under a quota.
CREATE TABLE trials (
    vm      TEXT NOT NULL,
    made_at INTEGER NOT NULL,
    trial   TEXT NOT NULL
) STRICT;
