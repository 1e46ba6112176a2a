-- What the step changes: a 'vm', a 'disk' or a 'quota'. Only the move of a disk has a `disk`.
ALTER TABLE steps ADD COLUMN kind TEXT NOT NULL DEFAULT 'vm';
UPDATE steps SET kind = 'disk' WHERE disk != '';
UPDATE steps SET kind = 'quota', disk = NULL WHERE disk = '';

-- The stable code of `detail`.
ALTER TABLE steps ADD COLUMN detail_code TEXT;

-- `kindred doctor` tells this cause from the others by its code.
UPDATE epochs SET readings =
    replace(readings, '"left_out":"no samples came"', '"left_out":"no samples came","left_out_code":"no_samples"');
