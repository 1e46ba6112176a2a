//! What a migration has come to, going by libvirt on both hosts, and what is left to put right.

use model::inventory::{Activity, Presence};

use crate::state::MigrationJob;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Arrived,
    Failed(&'static str),
    /// It may yet come right by itself. If it stays so, this is to be done.
    Unsettled(Remedy),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Remedy {
    DiscardOnSource,
    DiscardOnTarget,
    ResumeOnSource,
    UndefineOnSource,
    UndefineOnTarget,
    /// Give the target the source's saved definition.
    SaveOnTarget,
}

/// For when libvirt on the source is no longer at work on the VM. The source must have been asked first.
pub(super) fn judge(
    job: &MigrationJob,
    source: Option<Presence>,
    target: Option<Presence>,
) -> Verdict {
    use Activity::{Migrating, Paused, Running, Stopped};
    use Verdict::{Arrived, Failed, Unsettled};
    let is_saved = |end: Option<Presence>| end.is_some_and(|end| end.is_saved);
    let is_new_on_target = !job.was_defined_on_target;
    match (source.map(|end| end.activity), target.map(|end| end.activity)) {
        (Some(Running | Paused), Some(Running | Paused)) => {
            Failed("both hosts list the VM as active: look at once")
        }
        // It has not run there, so the source's memory and the disks still agree.
        (Some(Running | Paused | Migrating), Some(Migrating)) => Unsettled(Remedy::DiscardOnTarget),
        (None | Some(Stopped), Some(Migrating)) => {
            Failed("the VM is gone from its source, and waits paused on its target")
        }
        (Some(_), Some(Running | Paused)) if is_saved(source) && !is_saved(target) => {
            Unsettled(Remedy::SaveOnTarget)
        }
        (Some(Migrating), Some(Running | Paused)) => Unsettled(Remedy::DiscardOnSource),
        (Some(Stopped), Some(Running | Paused)) => Unsettled(Remedy::UndefineOnSource),
        (Some(Migrating), None) if job.activity == Running => Unsettled(Remedy::ResumeOnSource),
        // The definition shows that it may have run there. Its old memory would then corrupt its disks.
        (Some(Migrating), _) => Failed(
            "the VM is paused on its source and may have run on its target; check before resuming it",
        ),
        (Some(Running | Paused), Some(Stopped)) if is_new_on_target => {
            Unsettled(Remedy::UndefineOnTarget)
        }
        (Some(Stopped), Some(Stopped)) if is_new_on_target => Unsettled(Remedy::UndefineOnSource),
        (Some(Running), _) => Failed("the VM still runs on its source"),
        (Some(Paused), _) => Failed("the VM is paused on its source"),
        (Some(Stopped), _) => Failed("the VM is stopped, and still defined on its source"),
        (None, Some(now)) if now == Running || now == job.activity => Arrived,
        (None, Some(Paused)) => Failed("the VM is paused on its target"),
        (None, Some(_)) => Failed("the VM is stopped on its target"),
        (None, None) => Failed("neither host lists the VM"),
    }
}

#[cfg(test)]
mod tests {
    use Activity::{Migrating, Paused, Running, Stopped};

    use super::*;

    #[test]
    fn no_remedy_touches_the_last_qemu_or_the_last_definition_and_arrival_is_on_the_target_alone() {
        let states = [Stopped, Migrating, Paused, Running]
            .into_iter()
            .flat_map(|activity| [true, false].map(|is_saved| Presence { activity, is_saved }));
        let ends: Vec<_> = states
            .filter(|end| end.is_saved || end.activity != Stopped)
            .map(Some)
            .chain([None])
            .collect();
        for (before, (&source, &target)) in
            [Running, Paused, Stopped].into_iter().flat_map(|before| {
                ends.iter()
                    .flat_map(|source| ends.iter().map(move |target| (source, target)))
                    .map(move |pair| (before, pair))
            })
        {
            let host = "h".parse::<model::HostName>().unwrap();
            let job = MigrationJob {
                vm: 1.into(),
                from: host.clone(),
                to: host,
                activity: before,
                autostart: false,
                was_defined_on_target: false,
            };
            let has_qemu = |end: Option<Presence>| end.is_some_and(|end| end.activity != Stopped);
            let holds = match judge(&job, source, target) {
                Verdict::Arrived => {
                    source.is_none() && [Running, before].contains(&target.unwrap().activity)
                }
                Verdict::Unsettled(Remedy::DiscardOnSource) => has_qemu(target),
                Verdict::Unsettled(Remedy::DiscardOnTarget) => has_qemu(source),
                Verdict::Unsettled(Remedy::ResumeOnSource) => target.is_none(),
                Verdict::Unsettled(Remedy::UndefineOnSource) => target.unwrap().is_saved,
                Verdict::Unsettled(Remedy::UndefineOnTarget) => has_qemu(source),
                Verdict::Unsettled(Remedy::SaveOnTarget) | Verdict::Failed(_) => true,
            };
            assert!(holds, "{before}: {source:?}, {target:?}");
        }
    }
}
