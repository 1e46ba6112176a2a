use std::time::Duration;

use model::VmId;

use super::schema::{MIGRATIONS, migrate};
use super::*;
use crate::records::{StepId, StepJob, Subject};

impl Database {
    pub(crate) fn in_memory() -> Self {
        Self::create(":memory:".as_ref()).unwrap()
    }

    /// Has what release 0.1.0's first schema stored, after these further statements.
    pub(super) fn sample(statements: &str) -> Self {
        let mut connection = Connection::open_in_memory().unwrap();
        migrate(&mut connection, &MIGRATIONS[..1]).unwrap();
        connection.execute_batch(include_str!("sample-1.sql")).unwrap();
        connection.execute_batch(statements).unwrap();
        migrate(&mut connection, &MIGRATIONS).unwrap();
        Self::new(connection, ":memory:".as_ref())
    }

    pub(crate) fn refuse_writes(&self, refuse: bool) {
        self.session().pragma_update(None, "query_only", refuse).unwrap();
    }

    /// The job of the VM's running step.
    pub(crate) fn running_job(&self, vm: VmId) -> Option<StepJob> {
        let query = "SELECT state, job FROM steps WHERE state = 'running' AND vm = ?";
        self.session().query_row_and_then(query, [vm.to_string()], rows::job).ok()?
    }
}

#[test]
fn what_schema_1_stored_is_read_whole() {
    let database = Database::sample("");
    assert_eq!(database.repair(&Table::ALL, None).unwrap(), 0);
    let record = database.plans().latest(1).unwrap().remove(0);
    let plan = &record.plan;
    assert_eq!((plan.moves.len(), plan.disk_moves.len(), record.steps.len()), (1, 1, 2));
    let job = |number| database.journal().job(StepId { plan: 1, number }).unwrap();
    assert!(matches!(job(0), Some(StepJob::Migration(_))));
    assert!(matches!(job(1), Some(StepJob::DiskMove(_))));
    assert_eq!(
        database.plans().snapshot(1).unwrap().unwrap(),
        database.epochs().last().unwrap().unwrap().snapshot
    );
    assert_eq!(database.quotas().grants().unwrap()[&1.into()].quota.host_cache.get(), 4096);
    assert_eq!(database.quotas().trials().unwrap()[0].1.quota.reads_per_second, Some(90));
    assert_eq!(database.old_images().all().unwrap()[0].orphan.image.to_string(), "/vms/web1.img");
    let samples = database.io().samples(Duration::from_secs(1 << 40)).unwrap();
    assert_eq!(samples[0].disks[0].1.1.reads.requests, 90);
    assert_eq!(database.io().latency_points().unwrap().len(), 1);
    assert_eq!(database.members().hosts().unwrap().len(), 1);
    assert_eq!(database.members().begin_term().unwrap().count, 4);
}

#[test]
fn a_step_that_an_earlier_schema_stored_with_an_empty_disk_is_of_a_quota() {
    let database = Database::sample(
        "INSERT INTO steps (plan, number, vm, disk, state) SELECT plan, 2, vm, '', 'done' FROM steps LIMIT 1",
    );
    let record = database.plans().last_that_changed_quotas().unwrap().unwrap();
    let subjects: Vec<_> = record.steps.into_iter().map(|step| step.subject).collect();
    assert!(matches!(subjects[..], [Subject::Vm(_), Subject::Disk { .. }, Subject::Quota(_)]));
}

#[test]
fn an_earlier_epoch_without_samples_gets_that_code() {
    let database = Database::sample(
        r#"UPDATE epochs SET readings = '{"a":{"one_in":null,"read_bytes":0,"fresh_percent":0,
           "dropped_samples":0,"damaged_frames":0,"left_out":"no samples came"}}'"#,
    );
    let epoch = database.epochs().last().unwrap().unwrap();
    let cause = epoch.samples.values().next().unwrap().why_left_out();
    assert_eq!(cause, Some(model::Sentence::of(&crate::reasons::SampleExclusion::NoSamples)));
}

#[test]
fn a_newer_schema_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state.db");
    Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
    let before = std::fs::read(&path).unwrap();
    let error = Database::open(&path).err().unwrap();
    assert!(format!("{error:#}").contains("version 99, is from a newer Kindred"));
    assert_eq!(std::fs::read(&path).unwrap(), before);
}
