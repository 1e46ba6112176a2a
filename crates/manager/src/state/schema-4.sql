-- What the VMs have read over the last weeks, as one JSON document.
CREATE TABLE sharing_history (
    id      INTEGER PRIMARY KEY CHECK (id = 1),
    version INTEGER NOT NULL,
    history TEXT NOT NULL
) STRICT;

-- What the caches fetched in the first storm after the plan.
ALTER TABLE plans ADD COLUMN measured_storm TEXT NOT NULL DEFAULT 'null';
