//! One change of a quota. Making it twice does no harm.

use anyhow::Result;
use model::{QuotaChange, Snapshot, VmId};

use super::readiness::Readiness;
use super::{Errand, Outcome};
use crate::daemon::{Manager, quotas, storage};
use crate::state::{Grant, Job, QuotaJob};
use crate::views::StepState;

pub(super) async fn check(
    manager: &Manager,
    planned: &Snapshot,
    vm: VmId,
    change: &QuotaChange,
) -> Result<Readiness> {
    let (refused, from) = (
        |cause: &str| Ok(Readiness::Refused(cause.to_owned())),
        manager.state.grants()?.remove(&vm),
    );
    let then = planned.vms.iter().find(|known| known.name == change.vm);
    let Some((then, host)) = then.and_then(|then| Some((then, then.host.clone()?))) else {
        return refused("it has no host");
    };
    if from.as_ref().map(|grant| grant.quota) != change.from {
        return refused("its quota has changed");
    }
    let Some(quota) = change.to else {
        return Ok(Readiness::Ready(Job::Quota(QuotaJob { vm, host, from, to: None })));
    };
    let main = then.reads.as_ref().map(|reads| &reads.datastore);
    let mut disks = planned
        .disks
        .iter()
        .filter(|disk| disk.vm.as_ref() == Some(&change.vm) && disk.datastore.as_ref() == main);
    let target = disks.next().and_then(|disk| disk.name.as_str().rsplit('/').next());
    let sighting = manager.hosts.look_at(&host).await;
    let datastore =
        sighting.inventory.iter().map(|inventory| &inventory.storage).find_map(|seen| {
            let disk = seen
                .disks
                .iter()
                .find(|disk| disk.vm == vm && Some(disk.target.as_str()) == target)?;
            Some(storage::key(&host, &disk.image.location, &seen.datastores))
        });
    match (sighting.problem, datastore) {
        (Some(problem), _) => refused(&format!("{host}: {problem}")),
        (None, None) => refused(&format!("it is no longer on {host}, or its disk is gone")),
        (None, Some(datastore)) => Ok(Readiness::Ready(Job::Quota(QuotaJob {
            vm,
            host,
            from,
            to: Some(Grant { quota, datastore }),
        }))),
    }
}

pub(super) async fn run(Errand { manager, .. }: Errand<'_>, job: &QuotaJob) -> Result<Outcome> {
    manager.state.set_grant(job.vm, job.to.as_ref())?;
    // A quota that is lifted goes from a host that is out of reach when that is back.
    match quotas::enforce(manager, std::slice::from_ref(&job.host))
        .await?
        .pop()
        .flatten()
        .filter(|_| job.to.is_some())
    {
        None => Ok(Outcome::new(StepState::Done, None)),
        Some(refusal) => {
            manager.state.set_grant(job.vm, job.from.as_ref())?;
            quotas::enforce(manager, std::slice::from_ref(&job.host)).await?;
            Ok(Outcome::new(
                StepState::Failed,
                format!("{}: {refusal}; it keeps what it had", job.host),
            ))
        }
    }
}
