use std::time::Duration;

use jiff::Timestamp;
use protocol::identity::Identity;
use protocol::peer::OrderId;

use super::*;
use crate::state::{HoldCause, MIGRATIONS, Served, migrate};
use crate::views::{PlanState, Role, StepState};

const HOUR: Duration = Duration::from_hours(1);
const TEXT_DAMAGE: &str = "CAST(x'7bff' AS TEXT)";

/// With a row in every table. Plan 1 runs, and so does the first of its two steps.
fn full_state() -> State {
    let mut connection = Connection::open_in_memory().unwrap();
    migrate(&mut connection, &MIGRATIONS[..1]).unwrap();
    connection.execute_batch(include_str!("../sample-1.sql")).unwrap();
    migrate(&mut connection, &MIGRATIONS).unwrap();
    let state = State::on(connection, ":memory:".as_ref());
    let now = state.now().as_millisecond();
    run(
        &state,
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
    state.add_token(Identity::generate().id(), HOUR).unwrap();
    state.add_user("ann", Role::Approver, "secret").unwrap();
    state.set_datastore_drained("/vms", true).unwrap();
    state.save_traffic(&Served::default()).unwrap();
    state.save_sharing_history(&Default::default()).unwrap();
    state
}

fn run(state: &State, statements: &str) {
    state.database().execute_batch(statements).unwrap();
}

fn read_everything(state: &State) -> Result<()> {
    state.hosts()?;
    state.users()?;
    state.last_epoch()?;
    state.step_subjects(1)?;
    state.job(1, 0)?;
    state.cancelled_by(1)?;
    state.plan_snapshot(1)?;
    state.holds(HOUR)?;
    state.history(10)?;
    state.open_plan()?;
    state.unsettled_steps()?;
    state.leftovers()?;
    state.drained_datastores()?;
    state.io_samples(HOUR)?;
    state.latency_points()?;
    state.traffic(Timestamp::UNIX_EPOCH)?;
    state.grants()?;
    state.trials()?;
    drop(state.sharing_history());
    state.damaged_rows().map(drop)
}

/// Each with SQL for a value that it must not have. Any number will do for an id.
fn columns(state: &State) -> Vec<(String, String, &'static str)> {
    let database = state.database();
    let mut query = database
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
    let sound = full_state();
    read_everything(&sound).unwrap();
    assert_eq!(sound.repair(&Table::ALL, None).unwrap(), 0);
    for (table, column, damage) in columns(&sound) {
        let state = full_state();
        let only_one = if table == "steps" { "WHERE number = 0" } else { "" };
        run(&state, &format!("UPDATE {table} SET {column} = {damage} {only_one}"));
        assert!(state.database().changes() > 0, "{table} has no row");

        read_everything(&state).unwrap_or_else(|error| panic!("{table}.{column}: {error:#}"));
        state.repair(&Table::ALL, None).unwrap();
        let found = state.damaged_rows().unwrap();
        let is_named = |row: &&DamagedRow| row.table == table && row.columns.contains(&column);
        assert_eq!(found.iter().filter(is_named).count(), 1, "{table}.{column}");
        assert_eq!(state.repair(&Table::ALL, None).unwrap(), 0, "{table}.{column}");
    }
}

#[test]
fn a_damaged_row_admits_nobody_and_lifts_no_drain() {
    let state = full_state();
    let (name, node, _) = state.hosts().unwrap().remove(0);
    run(
        &state,
        "UPDATE hosts SET node = 'x' || node, drained = 64; UPDATE users SET role = 'approves'",
    );
    let (same_name, _, is_drained) = state.hosts().unwrap().remove(0);
    assert!(same_name == name && is_drained && !state.admits(&node).unwrap());
    assert!(state.user_with("secret").unwrap().is_none());
}

#[test]
fn a_damaged_plan_starts_no_step_and_the_one_that_runs_is_still_settled() {
    for column in ["plan", "snapshot", "state"] {
        let state = full_state();
        run(&state, &format!("UPDATE plans SET {column} = '{{'"));
        read_everything(&state).unwrap();
        let plan = state.plan(1).unwrap().unwrap();
        let steps: Vec<_> = plan.steps.iter().map(|step| step.state).collect();
        assert_eq!(plan.state, PlanState::Failed, "{column}");
        assert_eq!(steps, [StepState::Running, StepState::Skipped], "{column}");
        assert_eq!(state.unsettled_steps().unwrap(), [OrderId { plan: 1, step: 0 }]);
    }
}

#[test]
fn a_step_that_runs_goes_on_with_its_job_and_is_held_without() {
    let state = full_state();
    run(&state, "UPDATE steps SET state = 'runnimg' WHERE number = 0");
    assert_eq!(state.open_plan().unwrap().unwrap().steps[0].state, StepState::Running);

    run(&state, "UPDATE steps SET job = '{' WHERE number = 0");
    assert!(state.job(1, 0).unwrap().is_none());
    let holds = state.holds(HOUR).unwrap();
    assert!(matches!(&holds[..], [hold] if hold.step == 0 && hold.cause == HoldCause::Failed));
}
