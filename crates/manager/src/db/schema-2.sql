-- Those who may use the dashboard and the HTTP API. Of a token, only its BLAKE3 hash is kept.
CREATE TABLE users (
    name     TEXT PRIMARY KEY,
    role     TEXT NOT NULL,
    token    BLOB NOT NULL UNIQUE,
    added_at INTEGER NOT NULL
) STRICT;

-- What the datastores served in each interval, for the dashboard's charts.
CREATE TABLE traffic (
    number   INTEGER PRIMARY KEY,
    ended_at INTEGER NOT NULL,
    served   TEXT NOT NULL
) STRICT;

-- The last of its states that the webhook has dealt with.
ALTER TABLE plans ADD COLUMN announced TEXT;
UPDATE plans SET announced = state;
CREATE INDEX plans_by_announcement ON plans (state, announced);
