-- A row of every kind that schema 1 holds, for the tests. Like the schema, it never changes once released.

UPDATE manager SET term = 3;
INSERT INTO hosts VALUES ('h1', '12D3KooWDpJ7As7BWAwRMfu1VU2WCqNjvq387JEYKDBj4kx6nXTN', 0);

INSERT INTO epochs VALUES (7, 1000,
    '{"version":1,"hosts":[{"name":"h1","memory":8589934592,"cpus":4}],"vms":[{"name":"web1","memory":1073741824,"vcpus":1,"host":"h1"}],
      "datastores":[{"name":"a","capacity":9000,"performance":0.7}],"disks":[{"name":"web1/vda","size":4096,"vm":"web1","datastore":"a"}]}',
    '{"web1":{"one_in":64,"read_bytes":4096,"fresh_percent":5,"dropped_samples":0,"damaged_frames":0,"left_out":null}}',
    '{"moves":[{"vm":"web1","from":"h1","to":"h2","reason":"h1 is in maintenance"}],
      "disk_moves":[{"disk":"web1/vda","from":"a","to":"b","reason":"a is in maintenance"}],
      "datastores":[{"name":"b","used_bytes":[0,4096],"bandwidth":[0,0],"latency_ms":[0.0,2.5],"forecast":
        {"ios_per_second":400.0,"read_percent":75.0,"read_latency_ms":3.0,"write_latency_ms":3.0,"warning":null}}],
      "unmet":[],"fetched_bytes_per_epoch":0,"saved_bytes_per_epoch":0,"moved_bytes":4096,"cold_fetched_bytes":0,"cold_saved_bytes":0,"notes":[]}');

INSERT INTO plans
SELECT 1, 7, 'running', 1000, 901000, 'root', NULL, plan, snapshot, 0, '{"before_bytes":9,"after_bytes":4}',
    '[{"name":"b","key":"nbd://nas:10809","before":{"ios_per_second":0.0,"read_percent":0.0,"read_latency_ms":0.0,"write_latency_ms":0.0},"after":null}]', 'null'
FROM epochs;

INSERT INTO steps VALUES
    (1, 0, '00000000-0000-0000-0000-000000000001', NULL, 'done', NULL,
     '{"migration":{"vm":"00000000-0000-0000-0000-000000000001","from":"h1","to":"h2","activity":"running","autostart":true,"was_defined_on_target":false}}',
     2000, 3000),
    (1, 1, '00000000-0000-0000-0000-000000000001', 'vda', 'running', NULL,
     '{"relocation":{"host":"h2","disk":"web1/vda","datastores":["a","b"],"size":4096,"phase":"pivoting","relocation":
       {"vm":"00000000-0000-0000-0000-000000000001","target":"vda","old":{"location":"/vms","name":"web1.img"},
        "new":{"location":"nbd://nas:10809","name":"web1.k1-3fa9c2.img"},"folders":[["nbd://nas:10809","/mnt/nas"]]}}}',
     3000, NULL);

INSERT INTO leftovers VALUES (1, 1, 4000,
    '{"kind":"old","disk":"web1/vda","datastore":"a","host":"h2","image":{"location":"/vms","name":"web1.img"},"size_bytes":4096}');
INSERT INTO drained_datastores VALUES ('/vms');
INSERT INTO latency_points VALUES ('/vms', 1, 8.0, 11.5);
INSERT INTO io_samples VALUES (1000,
    '{"disks":[[["00000000-0000-0000-0000-000000000001","vda"],[{"secs":30,"nanos":0},
      {"reads":{"requests":90,"bytes":368640,"nanoseconds":900},"writes":{"requests":0,"bytes":0,"nanoseconds":0},"seeks":{"requests":90,"random":70}}]]],
      "datastores":[]}');
INSERT INTO quotas VALUES ('00000000-0000-0000-0000-000000000001',
    '{"quota":{"host_cache":4096,"store_cache":0,"disk_percent":25.0},"datastore":"store:00000000000000ab"}');
INSERT INTO trials VALUES ('00000000-0000-0000-0000-000000000001', unixepoch() * 1000 - 1000,
    '{"quota":{"host_cache":0,"store_cache":0,"disk_percent":50.0,"reads_per_second":90},"latency_ms":1.5}');
