//! Small records for the tests of all modules.

use std::time::Duration;

use jiff::Timestamp;
use model::inventory::{Activity, Domain, Driver, Inventory};
use model::{Bytes, Code, Move, Plan, QuotaChange, VmId, VmName};

use super::{
    Action, Hold, HoldCause, HostInventory, PlanRecord, PlanState, StepId, StepRecord, StepState,
    Subject,
};

/// A host with 8 GiB, whose VMs have 1 GiB each.
pub(crate) fn host(name: &str, domains: &[(u128, &str, Activity)]) -> HostInventory {
    let domain = |&(id, name, activity): &(u128, &str, Activity)| Domain {
        has_channel: true,
        ..Domain::new(id.into(), name.parse().unwrap(), activity, Bytes::gib(1), 1)
    };
    let inventory = Inventory {
        driver: Driver::Qemu,
        memory: Bytes::gib(8),
        own_memory: Bytes::ZERO,
        cpus: 4,
        domains: domains.iter().map(domain).collect(),
        cache: None,
        provides: Vec::new(),
        capabilities: Vec::new(),
        huge_pages: Vec::new(),
        storage: Default::default(),
        hung_mounts: Vec::new(),
    };
    HostInventory::new(name.parse().unwrap(), inventory)
}

/// The VM named "a" has the id 1, "b" has 2, and so on.
pub(crate) fn vm_id(name: &VmName) -> VmId {
    u128::from(name.as_str().as_bytes()[0] - b'a' + 1).into()
}

pub(crate) fn migration(vm: &str, from: &str, to: &str) -> Move {
    Move {
        vm: vm.parse().unwrap(),
        from: from.parse().ok(),
        to: to.parse().unwrap(),
        reason: String::new(),
        code: Code::OTHER,
    }
}

pub(crate) fn quota_change(vm: &str) -> QuotaChange {
    QuotaChange {
        vm: vm.parse().unwrap(),
        from: None,
        to: Some(Default::default()),
        latency_ms: None,
        reason: String::new(),
        code: Code::OTHER,
    }
}

/// On the first step of plan 1, for another minute.
pub(crate) fn hold(planned: Move, cause: HoldCause) -> Hold {
    Hold {
        step: StepId { plan: 1, number: 0 },
        subject: Subject::Vm(vm_id(&planned.vm)),
        action: Some(Action::Migrate(planned)),
        cause,
        time_left: Duration::from_secs(60),
    }
}

impl PlanRecord {
    /// Plan 1, with no move of a disk.
    pub(crate) fn pending(plan: Plan) -> Self {
        let step = |(number, action)| StepRecord {
            id: StepId { plan: 1, number },
            subject: match action {
                Action::Migrate(planned) => Subject::Vm(vm_id(&planned.vm)),
                Action::SetQuota(change) => Subject::Quota(vm_id(&change.vm)),
                Action::ChangeCache(change) => Subject::Cache(vm_id(&change.vm)),
                Action::MoveDisk(_) => unreachable!(),
            },
            action: None,
            after: Vec::new(),
            state: StepState::Waiting,
            detail: None,
            started_at: None,
            ended_at: None,
        };
        let mut steps: Vec<_> = (0..).zip(Action::all_of(&plan)).map(step).collect();
        StepRecord::link(&mut steps, &plan);
        Self {
            id: 1,
            epoch: 1,
            state: PlanState::Pending,
            made_at: Timestamp::UNIX_EPOCH,
            expires_at: Timestamp::MAX,
            decided_by: None,
            cancelled_by: None,
            plan,
            steps,
            epoch_saving: None,
            storm_saving: None,
            datastore_outcomes: Vec::new(),
            quota_outcome: None,
        }
    }

    pub(crate) fn with_states(mut self, state: PlanState, steps: &[StepState]) -> Self {
        self.state = state;
        for (step, state) in self.steps.iter_mut().zip(steps) {
            step.state = *state;
        }
        self
    }
}
