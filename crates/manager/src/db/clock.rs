//! Keeps the age of every stored time true when the system's clock is set.
//!
//! The machine's uptime cannot be set, so a change in the clock less the uptime is a step of the clock. The times that
//! were stored under that clock then move with it. So a wrong clock makes no plan, token or hold expire
//! early or late, and correcting it corrects the stored times.

use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use rusqlite::{Connection, Transaction, TransactionBehavior};
use rustix::time::{ClockId, clock_gettime};

use super::rows::json;
use super::{Database, StoredClock};
use crate::records::QuotaOutcome;

/// A smaller step is ignored until several add up to this.
const MIN_STEP_MS: u64 = 1000;
/// A process that is stopped between reading the two clocks must not take that for a step.
const MAX_READING_MS: i64 = 50;

/// Each table and column with a time that stands alone.
const TIMES: [(&str, &str); 10] = [
    ("users", "added_at"),
    ("epochs", "ended_at"),
    ("steps", "started_at"),
    ("steps", "ended_at"),
    ("steps", "held_since"),
    ("leftovers", "kept_at"),
    ("io_samples", "taken_at"),
    ("traffic", "ended_at"),
    ("trials", "made_at"),
    ("damaged_rows", "found_at"),
];
/// Each table whose `expires_at` goes with its `made_at`.
const EXPIRING: [&str; 2] = ["plans", "tokens"];

/// The kernel's boot_id. If that cannot be read, every process assumes that the machine has just started.
static BOOT: LazyLock<String> = LazyLock::new(|| {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    id.map_or_else(|_| rand::random::<u64>().to_string(), |id| id.trim().to_owned())
});

/// The time as the database sees it, in milliseconds.
#[derive(Clone, Copy)]
pub(super) struct ClockState {
    pub(super) now: i64,
    /// Earlier times are from before the machine started, when the clock may have been another.
    since: i64,
    /// The sum of all steps of the clock.
    pub(super) stepped: i64,
}

impl ClockState {
    /// The last `period`. A time past its end was stored under another clock, before the machine started.
    pub(super) fn last(self, period: Duration) -> [i64; 2] {
        [self.now - period.as_millis() as i64, self.now]
    }

    pub(super) fn after(self, delay: Duration) -> i64 {
        self.now.saturating_add(delay.as_millis() as i64)
    }

    /// Whether what lies outside the last `period` is surely older than that, whatever the clock has done.
    pub(super) fn has_run_for(self, period: Duration) -> bool {
        self.since <= self.last(period)[0]
    }
}

/// One reading of the wall clock and the uptime.
#[derive(Clone, Copy)]
struct SystemClocks {
    boot: &'static str,
    uptime: i64,
    booted_at: i64,
}

impl SystemClocks {
    fn take() -> Self {
        let uptime = || Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default();
        loop {
            let before = uptime();
            let now = Timestamp::now();
            if (uptime().saturating_sub(before).as_millis() as i64) < MAX_READING_MS {
                let booted_at = (now.as_duration()
                    - SignedDuration::from_nanos(before.as_nanos() as i64))
                .as_millis() as i64;
                return Self { boot: BOOT.as_str(), uptime: before.as_millis() as i64, booted_at };
            }
        }
    }

    fn now(self) -> i64 {
        self.booted_at + self.uptime
    }
}

/// The row of the table `clock`.
struct ClockRow {
    boot: String,
    booted_at: i64,
    since: i64,
    written_at: i64,
    stepped: i64,
}

impl ClockRow {
    fn load(connection: &Connection) -> Result<Self> {
        let mut query = connection
            .prepare_cached("SELECT boot, booted_at, since, written_at, stepped FROM clock")?;
        let (boot, booted_at, since, written_at, stepped) =
            query.query_row([], |row| row.try_into())?;
        for time in [booted_at, since, written_at, stepped] {
            ensure!(Timestamp::from_millisecond(time).is_ok(), "the stored clock is damaged");
        }
        Ok(Self { boot, booted_at, since, written_at, stepped })
    }

    fn is_current(&self, reading: SystemClocks) -> bool {
        self.boot == reading.boot && self.booted_at.abs_diff(reading.booted_at) < MIN_STEP_MS
    }

    /// The time as it would be if nobody had set the clock. After a restart of the machine, only the system's clock is left to go by.
    fn clock(&self, reading: SystemClocks) -> ClockState {
        if self.boot == reading.boot {
            ClockState {
                now: self.booted_at + reading.uptime,
                since: self.since,
                stepped: self.stepped,
            }
        } else {
            ClockState { now: reading.now(), since: reading.now(), stepped: self.stepped }
        }
    }
}

/// While the state cannot be written, the clock goes on as if it had not been set.
pub(super) fn follow(connection: &Connection) -> ClockState {
    follow_reading(connection, SystemClocks::take)
}

fn follow_reading(connection: &Connection, read: impl Fn() -> SystemClocks) -> ClockState {
    let stored = ClockRow::load(connection).ok();
    let reading = read();
    let is_current = stored.as_ref().is_some_and(|stored| stored.is_current(reading));
    if !is_current
        && connection.is_autocommit()
        && let Ok(clock) = adjust(connection, read)
    {
        return clock;
    }
    let unknown = ClockState { now: reading.now(), since: reading.now(), stepped: 0 };
    stored.map_or(unknown, |stored| stored.clock(reading))
}

fn adjust(connection: &Connection, read: impl Fn() -> SystemClocks) -> Result<ClockState> {
    let transaction = Transaction::new_unchecked(connection, TransactionBehavior::Immediate)?;
    // Another process may have done this while the lock was awaited.
    let reading = read();
    let now = reading.now();
    let (span, stepped) = match ClockRow::load(&transaction) {
        Ok(old) if old.is_current(reading) => return Ok(old.clock(reading)),
        Ok(old) if old.boot == reading.boot => (old.since..=old.clock(reading).now, old.stepped),
        // The machine has started with an earlier clock. For how long it was down is unknown, and taken as no time.
        Ok(old) if old.written_at > now => (old.since..=old.written_at, old.stepped),
        Ok(old) => (now..=now, old.stepped),
        Err(_) => (now..=now, 0),
    };
    let step = now - span.end();
    if step != 0 {
        shift(&transaction, &span, step)?;
    }
    let clock = ClockState { now, since: span.start() + step, stepped: stepped + step };
    transaction.execute("DELETE FROM clock", [])?;
    transaction.execute(
        "INSERT INTO clock VALUES (1, ?, ?, ?, ?, ?)",
        (reading.boot, reading.booted_at, clock.since, now, clock.stepped),
    )?;
    transaction.commit()?;
    if step != 0 {
        tracing::warn!(seconds = step / 1000, "the clock was set, and the stored times with it");
    }
    Ok(clock)
}

fn shift(connection: &Connection, span: &RangeInclusive<i64>, step: i64) -> Result<()> {
    let values = [step, *span.start(), *span.end()];
    for (table, column) in TIMES {
        let update = format!(
            "UPDATE OR IGNORE {table} SET {column} = {column} + ?1 WHERE {column} BETWEEN ?2 AND ?3"
        );
        connection.execute(&update, values)?;
    }
    for table in EXPIRING {
        let update = format!(
            "UPDATE {table} SET made_at = made_at + ?1, expires_at = expires_at + ?1 WHERE made_at BETWEEN ?2 AND ?3"
        );
        connection.execute(&update, values)?;
    }
    shift_quota_outcomes(connection, span, step)
}

fn shift_quota_outcomes(
    connection: &Connection,
    span: &RangeInclusive<i64>,
    step: i64,
) -> Result<()> {
    let mut query = connection.prepare(
        "SELECT id, measured_quotas FROM plans WHERE id IN (SELECT plan FROM steps WHERE kind = 'quota')",
    )?;
    let plans = query.query_map([], |row| {
        Ok((row.get("id")?, json::<QuotaOutcome>(row, "measured_quotas").ok()))
    })?;
    for (id, outcome) in plans.collect::<Result<Vec<(i64, _)>, _>>()? {
        let Some(mut outcome) = outcome else { continue };
        if span.contains(&outcome.ended_at.as_millisecond()) {
            outcome.ended_at = outcome.ended_at.checked_add(SignedDuration::from_millis(step))?;
            let update = "UPDATE plans SET measured_quotas = ? WHERE id = ?";
            connection.execute(update, (serde_json::to_string(&outcome)?, id))?;
        }
    }
    Ok(())
}

impl StoredClock {
    /// The time to store, or to compare with stored times.
    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_millisecond(self.database.session().clock.now).unwrap_or_default()
    }

    /// How long ago a stored time was. One in the future was stored under another clock, and counts as very old.
    pub(crate) fn age(&self, moment: Timestamp) -> Duration {
        self.now().duration_since(moment).try_into().unwrap_or(Duration::MAX)
    }

    /// A time that outlasts a restart, and that does not jump when the system's clock is set.
    pub(crate) fn steady_seconds(&self) -> u64 {
        let clock = self.database.session().clock;
        ((clock.now - clock.stepped) / 1000).max(0) as u64
    }
}

impl Database {
    /// Deals with stored times in the future, which come from a step of the clock that nobody saw. The latest holds
    /// begin anew, and such tokens are dropped.
    pub(super) fn settle_future_times(&self) -> Result<()> {
        self.write(|session| {
            session.execute(
                "UPDATE steps SET held_since = ?1 WHERE held_since > ?1
                 AND plan >= (SELECT coalesce(max(id), 0) FROM plans WHERE made_at <= ?1)",
                [session.clock.now],
            )?;
            session.execute("DELETE FROM tokens WHERE made_at > ?", [session.clock.now])?;
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::schema::{MIGRATIONS, migrate};

    const HOUR: i64 = 3_600_000;
    const YEAR: i64 = 8760 * HOUR;
    const TODAY: i64 = 55 * YEAR;

    /// A database, and the clocks of its machine.
    struct Machine(Connection, SystemClocks);

    impl Machine {
        fn new() -> Self {
            let mut connection = Connection::open_in_memory().unwrap();
            migrate(&mut connection, &MIGRATIONS).unwrap();
            Self(connection, SystemClocks { boot: "first", uptime: 0, booted_at: TODAY })
        }

        fn clock(&self) -> ClockState {
            follow_reading(&self.0, || self.1)
        }

        fn store_time(&self) {
            let now = self.clock().now;
            self.0.execute("INSERT INTO trials VALUES ('', ?, '')", [now]).unwrap();
            self.0.execute("UPDATE clock SET written_at = ?", [now]).unwrap();
        }

        fn restart(&mut self, at: i64) {
            self.1 = SystemClocks { boot: "second", uptime: 0, booted_at: at };
        }

        fn ages_in_hours(&self) -> Vec<i64> {
            let now = self.clock().now;
            let mut query = self.0.prepare("SELECT made_at FROM trials ORDER BY rowid").unwrap();
            let ages = query.query_map([], |row| Ok((now - row.get::<_, i64>(0)?) / HOUR));
            ages.unwrap().map(Result::unwrap).collect()
        }
    }

    #[test]
    fn ages_stay_true_through_steps_in_both_directions() {
        let mut machine = Machine::new();
        for error in [0, YEAR, -20 * YEAR, 0] {
            machine.1.booted_at = TODAY + error;
            machine.store_time();
            machine.1.uptime += HOUR;
        }
        assert_eq!(machine.ages_in_hours(), [4, 3, 2, 1]);
        assert_eq!(machine.clock().stepped, 0);
    }

    #[test]
    fn a_start_with_a_clock_that_is_ahead_prunes_nothing_and_spoils_no_earlier_time() {
        let mut machine = Machine::new();
        machine.store_time();
        machine.restart(TODAY + HOUR + YEAR);
        machine.store_time();
        assert!(!machine.clock().has_run_for(Duration::from_secs(3600)));
        machine.1.uptime += HOUR;
        machine.1.booted_at -= YEAR;
        assert_eq!(machine.ages_in_hours(), [2, 1]);
        assert!(machine.clock().has_run_for(Duration::from_secs(3600)));
    }

    #[test]
    fn a_clock_that_is_put_right_while_the_machine_is_down_leaves_no_time_in_the_future() {
        let mut machine = Machine::new();
        machine.1.booted_at += YEAR;
        machine.store_time();
        machine.1.uptime += HOUR;
        machine.store_time();
        machine.restart(TODAY + 2 * HOUR);
        assert_eq!(machine.ages_in_hours(), [1, 0]);
    }

    #[test]
    fn every_column_with_a_time_moves_with_the_clock() {
        let machine = Machine::new();
        let mut query = machine
            .0
            .prepare(
                "SELECT t.name, c.name FROM sqlite_schema t, pragma_table_info(t.name) c
                 WHERE (c.name GLOB '*_at' OR c.name GLOB '*_since') AND t.name != 'clock'",
            )
            .unwrap();
        let columns = query.query_map([], |row| <(String, String)>::try_from(row)).unwrap();
        let left: Vec<String> = columns
            .map(Result::unwrap)
            .filter(|(table, column)| !TIMES.contains(&(table, column)))
            .filter(|(table, column)| {
                !(EXPIRING.contains(&&**table) && ["made_at", "expires_at"].contains(&&**column))
            })
            .map(|(table, column)| format!("{table}.{column}"))
            .collect();
        assert_eq!(left, ["plans.epochs_since"], "that one is a count");
    }
}
