//! What a fresh plan does to the one that is open. Only one plan is ever open.

use model::{Plan, Snapshot};

use super::staleness::staleness;
use super::transition::PlanEvent;
use crate::reasons::Supersession;
use crate::records::PlanRecord;

pub(crate) struct FreshPlan<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) snapshot: &'a Snapshot,
    /// It was made for a drain, or for the end of one.
    pub(crate) is_for_drain: bool,
}

#[derive(Debug)]
pub(crate) enum Succession {
    /// The open plan will still do, and the fresh one is dropped.
    Keep,
    /// The fresh plan is offered if this event ends the open one.
    Replace(PlanEvent),
}

/// `is_blocked` says that the open plan is approved, and only waits for something outside itself, such as a window.
pub(crate) fn succession(open: &PlanRecord, is_blocked: bool, fresh: &FreshPlan) -> Succession {
    let Some(cause) = staleness(&open.plan, fresh.plan, fresh.snapshot) else {
        return Succession::Keep;
    };
    Succession::Replace(match (fresh.is_for_drain, is_blocked) {
        (true, true) => PlanEvent::Preempted,
        (true, false) => PlanEvent::Superseded(Supersession::ReplacedByDrain),
        (false, _) => PlanEvent::Superseded(cause),
    })
}

#[cfg(test)]
mod tests {
    use model::{Bytes, Host, HostState, SharingClass, Vm, VmState};

    use super::*;

    /// a and b read the same, on two hosts.
    fn sharing(mib: u64) -> Snapshot {
        let host = |name: &str| Host::new(name.parse().unwrap(), Bytes::gib(4), 4);
        let vm = |name: &str, host: &str| {
            Vm::new(name.parse().unwrap(), host.parse().ok(), Bytes::mib(256), 1)
        };
        let mut snapshot =
            Snapshot::new(vec![host("h1"), host("h2")], vec![vm("a", "h1"), vm("b", "h2")]);
        let vms = snapshot.vms.iter().map(|vm| vm.name.clone()).collect();
        snapshot.sharing = vec![SharingClass { vms, blocks: Bytes::mib(mib).blocks() }];
        snapshot
    }

    fn after(snapshot: &Snapshot, is_for_drain: bool, is_blocked: bool) -> Succession {
        let open = PlanRecord::pending(planner::plan(&sharing(100)).unwrap());
        assert_eq!(open.steps.len(), 1);
        let plan = planner::plan(snapshot).unwrap();
        succession(&open, is_blocked, &FreshPlan { plan: &plan, snapshot, is_for_drain })
    }

    fn cause(snapshot: &Snapshot) -> Option<Supersession> {
        match after(snapshot, false, true) {
            Succession::Keep => None,
            Succession::Replace(PlanEvent::Superseded(cause)) => Some(cause),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_waiting_plan_holds_still_through_noise_and_gives_way_to_news() {
        assert_eq!(cause(&sharing(110)), None);
        assert_eq!(cause(&sharing(300)), Some(Supersession::SavingChanged));
        let mut stopped = sharing(100);
        stopped.vms.iter_mut().for_each(|vm| vm.state = VmState::Stopped);
        assert_eq!(cause(&stopped), Some(Supersession::NoMoveWanted));
        let mut offline = sharing(100);
        offline.hosts.iter_mut().for_each(|host| host.state = HostState::Offline);
        assert!(matches!(cause(&offline), Some(Supersession::PlanNoLongerFits(_))));
    }

    #[test]
    fn only_a_drain_preempts_and_only_a_plan_that_is_blocked() {
        let news = sharing(300);
        assert!(matches!(after(&news, true, true), Succession::Replace(PlanEvent::Preempted)));
        assert!(matches!(
            after(&news, true, false),
            Succession::Replace(PlanEvent::Superseded(Supersession::ReplacedByDrain))
        ));
        assert!(matches!(after(&sharing(100), true, true), Succession::Keep));
    }
}
