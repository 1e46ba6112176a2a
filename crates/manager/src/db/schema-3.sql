-- Since when the step's VM, disk or quota is kept out of plans: it was rejected or cancelled, or it failed.
ALTER TABLE steps ADD COLUMN held_since INTEGER;

UPDATE steps SET held_since = (SELECT made_at FROM plans WHERE id = steps.plan)
WHERE state != 'done' AND plan IN (SELECT id FROM plans WHERE state IN ('rejected', 'cancelled'))
AND (vm, coalesce(disk, '')) NOT IN (
    SELECT vm, coalesce(disk, '') FROM steps AS later WHERE later.state = 'done' AND later.plan > steps.plan
);

UPDATE steps SET held_since = ended_at WHERE state = 'failed';
