use std::time::Duration;

use jiff::Timestamp;
use protocol::identity::Identity;

use super::*;
use crate::records::{DatastoreKey, HoldCause, PlanState, Role, StepId, StepState, TrafficSample};

const FIRST_STEP: StepId = StepId { plan: 1, number: 0 };
const HOUR: Duration = Duration::from_hours(1);
const TEXT_DAMAGE: &str = "CAST(x'7bff' AS TEXT)";

/// With a row in every table. Plan 1 runs, and so does the first of its two steps.
fn full_database() -> Database {
    let database = Database::sample("");
    let now = database.clock().now().as_millisecond();
    run(
        &database,
        &format!(
            "UPDATE plans SET state = 'running', cancelled_by = NULL;
             UPDATE steps SET state = 'running', started_at = {now}, ended_at = NULL, held_since = NULL WHERE number = 0;
             UPDATE steps SET state = 'waiting', started_at = NULL, ended_at = NULL, held_since = NULL WHERE number = 1;
             UPDATE trials SET made_at = {now};
             UPDATE io_samples SET taken_at = {now};
             UPDATE hosts SET drained = 0;
             DELETE FROM tokens;
             DELETE FROM drained_datastores;
             INSERT INTO damaged_rows VALUES (NULL, 0, 'old', 'old', 'old', 'old')"
        ),
    );
    database.members().add_token(Identity::generate().id(), HOUR).unwrap();
    database.users().add("ann", Role::Approver, "secret").unwrap();
    database.drains().set_datastore(&DatastoreKey("/vms".to_owned()), true).unwrap();
    database.io().save_traffic(&TrafficSample::default()).unwrap();
    database.sharing_history().save(&Default::default()).unwrap();
    database
}

fn run(database: &Database, statements: &str) {
    database.session().execute_batch(statements).unwrap();
}

fn read_everything(database: &Database) -> Result<()> {
    database.members().hosts()?;
    database.users().all()?;
    database.epochs().last()?;
    database.journal().job(FIRST_STEP)?;
    database.journal().cancelled_by(1)?;
    database.plans().snapshot(1)?;
    database.holds().in_force(HOUR)?;
    database.plans().latest(10)?;
    database.plans().open()?;
    database.plans().changed_within(HOUR)?;
    database.journal().unsettled_steps()?;
    database.old_images().all()?;
    database.drains().datastores()?;
    database.io().samples(HOUR)?;
    database.io().latency_points()?;
    database.io().traffic(Timestamp::UNIX_EPOCH)?;
    database.quotas().grants()?;
    database.quotas().trials()?;
    drop(database.sharing_history().lock());
    database.damage().rows().map(drop)
}

/// Each with SQL for a value that it must not have. Any number will do for an id.
fn columns(database: &Database) -> Vec<(String, String, &'static str)> {
    let session = database.session();
    let mut query = session
        .prepare(
            "SELECT t.name, c.name, c.type FROM sqlite_schema t, pragma_table_info(t.name) c
             WHERE t.type = 'table' AND t.name NOT IN ('clock', 'sqlite_sequence')
             AND NOT (c.pk = 1 AND c.type = 'INTEGER') AND (t.name, c.name) != ('leftovers', 'plan')",
        )
        .unwrap();
    let columns = query.query_map([], |row| {
        let damage = match row.get::<_, String>(2)?.as_str() {
            "TEXT" => TEXT_DAMAGE,
            "INTEGER" => "-(1 << 62)",
            "REAL" => "9e999",
            _ => "x'00'",
        };
        Ok((row.get(0)?, row.get(1)?, damage))
    });
    columns.unwrap().map(Result::unwrap).collect()
}

#[test]
fn damage_in_any_column_fails_no_query_and_is_reported_once() {
    let sound = full_database();
    read_everything(&sound).unwrap();
    assert_eq!(sound.repair(&Table::ALL, None).unwrap(), 0);
    for (table, column, damage) in columns(&sound) {
        let database = full_database();
        let only_one = if table == "steps" { "WHERE number = 0" } else { "" };
        run(&database, &format!("UPDATE {table} SET {column} = {damage} {only_one}"));
        assert!(database.session().changes() > 0, "{table} has no row");

        read_everything(&database).unwrap_or_else(|error| panic!("{table}.{column}: {error:#}"));
        database.repair(&Table::ALL, None).unwrap();
        let found = database.damage().rows().unwrap();
        let is_named = |row: &&DamagedRow| row.table == table && row.columns.contains(&column);
        assert_eq!(found.iter().filter(is_named).count(), 1, "{table}.{column}");
        assert_eq!(database.repair(&Table::ALL, None).unwrap(), 0, "{table}.{column}");
    }
}

#[test]
fn a_damaged_row_admits_nobody_and_lifts_no_drain() {
    let database = full_database();
    let before = database.members().hosts().unwrap().remove(0);
    run(
        &database,
        "UPDATE hosts SET node = 'x' || node, drained = 64; UPDATE users SET role = 'approves'",
    );
    let after = database.members().hosts().unwrap().remove(0);
    assert!(after.name == before.name && after.drained);
    assert!(!database.members().admits(&before.node).unwrap());
    assert!(database.users().with_token("secret").unwrap().is_none());
}

#[test]
fn a_damaged_plan_starts_no_step_and_the_one_that_runs_is_still_settled() {
    for column in ["plan", "snapshot", "state"] {
        let database = full_database();
        run(&database, &format!("UPDATE plans SET {column} = '{{'"));
        read_everything(&database).unwrap();
        let plan = database.plans().get(1).unwrap().unwrap();
        let steps: Vec<_> = plan.steps.iter().map(|step| step.state).collect();
        assert_eq!(plan.state, PlanState::Failed, "{column}");
        assert_eq!(steps, [StepState::Running, StepState::Skipped], "{column}");
        assert_eq!(database.journal().unsettled_steps().unwrap(), [FIRST_STEP]);
    }
}

#[test]
fn a_step_that_runs_goes_on_with_its_job_and_is_held_without() {
    let database = full_database();
    run(&database, "UPDATE steps SET state = 'runnimg' WHERE number = 0");
    assert_eq!(database.plans().open().unwrap().unwrap().steps[0].state, StepState::Running);

    run(&database, "UPDATE steps SET job = '{' WHERE number = 0");
    assert!(database.journal().job(FIRST_STEP).unwrap().is_none());
    let holds = database.holds().in_force(HOUR).unwrap().0;
    assert!(
        matches!(&holds[..], [hold] if hold.step == FIRST_STEP && hold.cause == HoldCause::Failed)
    );
}
