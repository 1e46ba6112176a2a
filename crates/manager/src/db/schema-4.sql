-- What the VMs have read over the last weeks, as one JSON document.
CREATE TABLE sharing_history (
    id      INTEGER PRIMARY KEY CHECK (id = 1),
    version INTEGER NOT NULL,
    history TEXT NOT NULL
) STRICT;

-- What the caches fetched in the first storm after the plan.
ALTER TABLE plans ADD COLUMN measured_storm TEXT NOT NULL DEFAULT 'null';

-- The system's clock as it was last seen, by which it is noticed when that is set. One row.
CREATE TABLE clock (
    id         INTEGER PRIMARY KEY CHECK (id = 1),
    -- The kernel's boot_id, and the clock less the machine's uptime.
    boot       TEXT NOT NULL,
    booted_at  INTEGER NOT NULL,
    -- The stored times from this one on were read from that clock.
    since      INTEGER NOT NULL,
    written_at INTEGER NOT NULL,
    -- By how much it has been set, in all.
    stepped    INTEGER NOT NULL
) STRICT;

-- No token has lasted for more than 30 days.
ALTER TABLE tokens ADD COLUMN made_at INTEGER NOT NULL DEFAULT 0;
UPDATE tokens SET made_at = expires_at - 2592000000;

-- Rows that could not be read, and were repaired or removed.
CREATE TABLE damaged_rows (
    id         INTEGER PRIMARY KEY,
    found_at   INTEGER NOT NULL,
    table_name TEXT NOT NULL,
    row_name   TEXT NOT NULL,
    columns    TEXT NOT NULL,
    -- As it was found, with long values cut short.
    content    TEXT NOT NULL
) STRICT;
