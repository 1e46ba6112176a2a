//! Measures what a plan has saved, to set beside what it promised.

use jiff::Timestamp;
use model::history::EndedStorm;
use model::{Bytes, Host, MeasuredStorm, Plan, Snapshot};

use crate::records::{EpochSaving, PlanRecord, PlanState};

/// Whether this is no more than idle guests read, or than sampling can tell from nothing.
pub(crate) fn is_negligible(traffic: Bytes) -> bool {
    traffic < Bytes::mib(1)
}

/// Whether the plan has moved VMs for their steady reads, and has not been measured yet.
pub(crate) fn awaits_epoch_saving(record: &PlanRecord) -> bool {
    let plan = &record.plan;
    let is_only_for_storms =
        plan.main_storm().is_some() && is_negligible(plan.saved_bytes_per_epoch);
    record.epoch_saving.is_none() && record.has_moved_vms() && !is_only_for_storms
}

/// The second quiet epoch after a plan is measured, so that the caches have one to warm up.
pub(crate) fn is_saving_due(quiet_epochs_since: u32) -> bool {
    quiet_epochs_since == 2
}

/// An epoch with a burst says nothing about steady reads.
pub(crate) fn has_burst(snapshot: &Snapshot) -> bool {
    snapshot.history.as_ref().is_some_and(|history| !history.bursting.is_empty())
}

/// `None` unless every host that the plan involves was measured at both times.
pub(crate) fn epoch_saving(
    plan: &Plan,
    before: &Snapshot,
    after: &Snapshot,
) -> Option<EpochSaving> {
    let fetched = |host: &Host| {
        let later = after.hosts.iter().find(|later| later.name == host.name)?;
        host.fetched.zip(later.fetched)
    };
    let is_involved = |host: &&Host| {
        let mut moves = plan.moves.iter();
        moves.any(|step| step.to == host.name || step.from.as_ref() == Some(&host.name))
    };
    let mut involved = before.hosts.iter().filter(is_involved);
    if has_burst(before) || involved.any(|host| fetched(host).is_none()) {
        return None;
    }
    let measured = || before.hosts.iter().filter_map(fetched);
    Some(EpochSaving {
        before_bytes: measured().map(|(before, _)| before).sum(),
        after_bytes: measured().map(|(_, after)| after).sum(),
    })
}

/// A plan is measured on the first of its storms that begins after its last step.
pub(crate) fn storm_saving(
    record: &PlanRecord,
    storm: &EndedStorm,
    storm_began_at: Timestamp,
) -> Option<MeasuredStorm> {
    let came_after = record.state != PlanState::Running
        && record.ended_at().is_some_and(|ended_at| ended_at <= storm_began_at);
    if came_after && record.storm_saving.is_none() { storm.measure(&record.plan) } else { None }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use model::history::{EpochReads, History};
    use model::sampling::{ContentSample, Key, Level};
    use model::{Fingerprint, Vm};

    use super::*;
    use crate::records::StepState;

    /// Two VMs on two hosts, whose caches each fetch so much in the epoch.
    fn snapshot(fetched_mib: u64) -> Snapshot {
        let host = |name: &str| Host {
            fetched: Some(Bytes::mib(fetched_mib)),
            ..Host::new(name.parse().unwrap(), Bytes::gib(4), 4)
        };
        let vm = |name: &str, host: &str| {
            Vm::new(name.parse().unwrap(), host.parse().ok(), Bytes::mib(256), 1)
        };
        Snapshot::new(vec![host("h1"), host("h2")], vec![vm("a", "h1"), vm("b", "h2")])
    }

    /// The snapshot's plan, once its one step has ended in this state.
    fn after_plan(snapshot: &Snapshot, step: StepState) -> PlanRecord {
        let plan = planner::plan(snapshot).unwrap();
        let mut record = PlanRecord::pending(plan).with_states(PlanState::Done, &[step]);
        record.steps[0].ended_at = Some(Timestamp::UNIX_EPOCH);
        record
    }

    #[test]
    fn only_a_plan_that_made_a_step_has_a_measured_saving() {
        let mut steady = snapshot(100);
        let vms = steady.vms.iter().map(|vm| vm.name.clone()).collect();
        steady.sharing = vec![model::SharingClass { vms, blocks: Bytes::mib(100).blocks() }];
        let states = [StepState::Done, StepState::Failed, StepState::Skipped];
        let awaits = states.map(|step| awaits_epoch_saving(&after_plan(&steady, step)));
        assert_eq!(awaits, [true, false, false]);
        let plan = planner::plan(&steady).unwrap();
        let mut after = snapshot(50);
        let expected = EpochSaving { before_bytes: Bytes::mib(200), after_bytes: Bytes::mib(100) };
        assert_eq!(epoch_saving(&plan, &steady, &after), Some(expected));
        after.hosts[1].fetched = None;
        assert_eq!(epoch_saving(&plan, &steady, &after), None);
    }

    #[test]
    fn a_plan_for_storms_is_measured_on_the_first_that_begins_after_it() {
        let mut image = ContentSample::new(Level::DEFAULT);
        for block in 0..400u32 {
            image.insert(Key::new(Fingerprint::of(&block.to_le_bytes()), Level::DEFAULT));
        }
        let mut numbers = 1..;
        let mut storm = |history: &mut History, fetched_mib: u64| {
            let mut ended = None;
            for is_busy in [false, true, false, false, false, false] {
                let snapshot = snapshot(if is_busy { fetched_mib } else { 0 });
                let read = if is_busy { image.clone() } else { ContentSample::new(Level::DEFAULT) };
                let vms = snapshot.vms.iter().map(|vm| (vm.name.clone(), read.clone().into()));
                let reads = EpochReads {
                    number: numbers.next().unwrap(),
                    ended_at: 0,
                    length: Duration::from_secs(90),
                    vms: vms.collect(),
                };
                ended = history.record(&snapshot, reads);
            }
            ended.unwrap()
        };
        let mut history = History::default();
        storm(&mut history, 100);
        storm(&mut history, 100);
        let mut quiet = snapshot(0);
        history.add_to(&mut quiet);
        let mut record = after_plan(&quiet, StepState::Done);
        let next = storm(&mut history, 50);
        let too_early = Timestamp::UNIX_EPOCH - Duration::from_secs(1);
        assert_eq!(storm_saving(&record, &next, too_early), None);
        let measured = storm_saving(&record, &next, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(measured.before_bytes, Some(Bytes::mib(200)));
        assert_eq!(measured.fetched_bytes, Bytes::mib(100));
        record.storm_saving = Some(measured);
        assert_eq!(storm_saving(&record, &storm(&mut history, 10), Timestamp::MAX), None);
    }
}
