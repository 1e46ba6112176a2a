//! Sets what a plan saved beside what it promised.

use anyhow::Result;
use model::history::EndedStorm;
use model::{Host, Snapshot};

use crate::state::State;
use crate::terminal::is_negligible;
use crate::views::{Measured, PlanRecord, PlanState};

/// The caches get one epoch to warm up.
const MEASURED_EPOCH: u32 = 2;

/// Measures the steady reads of the second epoch after the last plan.
pub(super) fn measure_epoch(state: &State, now: &Snapshot) -> Result<()> {
    let is_open = |last: &PlanRecord| {
        let is_only_for_storms =
            last.plan.main_storm().is_some() && is_negligible(last.plan.saved_bytes_per_epoch);
        last.measured.is_none() && last.has_moved_vms() && !is_only_for_storms
    };
    let Some(last) = state.last_plan_run()?.filter(is_open) else { return Ok(()) };
    if has_burst(now) || state.count_epoch_since(last.id)? != MEASURED_EPOCH {
        return Ok(());
    }
    let Some(then) = state.plan_snapshot(last.id)? else { return Ok(()) };
    let fetched_now = |host: &Host| now.hosts.iter().find(|same| same.name == host.name)?.fetched;
    let both = |host: &Host| host.fetched.zip(fetched_now(host));
    let is_involved = |host: &&Host| {
        let mut moves = last.plan.moves.iter();
        moves.any(|step| step.to == host.name || step.from.as_ref() == Some(&host.name))
    };
    if has_burst(&then) || then.hosts.iter().filter(is_involved).any(|host| both(host).is_none()) {
        return Ok(());
    }
    let measured = Measured {
        before_bytes: then.hosts.iter().filter_map(both).map(|(before, _)| before).sum(),
        after_bytes: then.hosts.iter().filter_map(both).map(|(_, after)| after).sum(),
    };
    state.save_measured(last.id, measured)
}

fn has_burst(snapshot: &Snapshot) -> bool {
    snapshot.history.as_ref().is_some_and(|history| !history.bursting.is_empty())
}

/// Measures the last plan that moved VMs, on the first of its storms that came wholly after it.
pub(super) fn measure_storm(state: &State, storm: &EndedStorm) -> Result<()> {
    let began_at = state.now().checked_sub(storm.age)?;
    let Some(last) = state.last_plan_that_moved_vms()? else { return Ok(()) };
    let came_after = last.state != PlanState::Running
        && last.ended_at().is_some_and(|ended_at| ended_at <= began_at);
    match storm.measure(&last.plan).filter(|_| came_after && last.measured_storm.is_none()) {
        Some(measured) => state.save_measured_storm(last.id, measured),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use model::history::{EpochReads, History};
    use model::sampling::{ContentSample, Key, Level};
    use model::{Bytes, Fingerprint, Vm};

    use super::*;
    use crate::state::EpochRecord;
    use crate::views::StepState;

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

    /// The state after the snapshot's plan has run, with its one step ended so.
    fn after_plan(snapshot: Snapshot, step: StepState) -> State {
        let state = State::create(":memory:".as_ref()).unwrap();
        let plan = planner::plan(&snapshot).unwrap();
        let (ended_at, readings) = Default::default();
        let epoch = EpochRecord { number: 1, ended_at, snapshot, readings, plan };
        let id = state.offer_plan(&epoch, &[(1.into(), None)], Duration::from_secs(900)).unwrap();
        state.end_step(id, 0, step, None, None).unwrap();
        state.change_plan(id, PlanState::Pending, PlanState::Done, None).unwrap();
        state
    }

    #[test]
    fn only_a_plan_that_made_a_step_has_a_measured_saving() {
        let mut steady = snapshot(100);
        let vms = steady.vms.iter().map(|vm| vm.name.clone()).collect();
        steady.sharing = vec![model::SharingClass { vms, blocks: Bytes::mib(100).blocks() }];
        let measured = |step| {
            let state = after_plan(steady.clone(), step);
            for fetched_mib in [80, 50, 10] {
                measure_epoch(&state, &snapshot(fetched_mib)).unwrap();
            }
            let measured = state.last_plan_run().unwrap().unwrap().measured?;
            Some([measured.before_bytes, measured.after_bytes])
        };
        assert_eq!(measured(StepState::Done), Some([200, 100].map(Bytes::mib)));
        assert_eq!([StepState::Failed, StepState::Skipped].map(measured), [None, None]);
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
        let measure = |state: &State, storm: &EndedStorm| {
            measure_storm(state, storm).unwrap();
            let measured = state.last_plan_run().unwrap().unwrap().measured_storm?;
            Some((measured.before_bytes, measured.fetched_bytes))
        };

        let state = after_plan(quiet.clone(), StepState::Done);
        let mut next = storm(&mut history, 50);
        assert_eq!(measure(&state, &next), None, "it began minutes before the plan ended");
        next.age = Duration::ZERO;
        let expected = Some((Some(Bytes::mib(200)), Bytes::mib(100)));
        assert_eq!(measure(&state, &next), expected);
        let mut later = storm(&mut history, 10);
        later.age = Duration::ZERO;
        assert_eq!(measure(&state, &later), expected);
        assert_eq!(measure(&after_plan(quiet, StepState::Failed), &next), None);
    }
}
