//! How a migration ended, going by libvirt on both hosts, and which repair it needs.

use std::time::Duration;

use model::inventory::{Activity, Presence, Repair};
use strum::IntoStaticStr;

/// libvirt's hosts notice within 30 s that the other has gone, and then end the incoming QEMU by themselves.
const GRACE_FOR_QEMU: Duration = Duration::from_secs(40);
const GRACE_FOR_DEFINITIONS: Duration = Duration::from_secs(3);

/// How things stood before the migration.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct MigrationStart {
    /// The VM's activity on its source.
    pub activity: Activity,
    pub was_defined_on_target: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MigrationOutcome {
    Arrived,
    Failed(MigrationFailure),
    /// libvirt may still clean up by itself. If it does not, the remedy is due.
    Unsettled(Remedy),
}

/// Where a failed migration has left its VM. No repair is safe, or none is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum MigrationFailure {
    /// Both hosts have a QEMU that is not waiting for the migration.
    ActiveOnBothHosts,
    /// The VM is gone from its source, and its target still waits for the migration's end.
    StrandedOnTarget,
    /// The VM is paused on its source, with memory that may be older than its disks.
    MayHaveRunOnTarget,
    /// The VM still runs on its source.
    RunningOnSource,
    /// The VM is paused on its source.
    PausedOnSource,
    /// The VM is stopped, and still defined on its source.
    StoppedOnSource,
    /// The VM has arrived, but is paused.
    PausedOnTarget,
    /// The VM has arrived, but is stopped.
    StoppedOnTarget,
    /// Neither host lists the VM.
    OnNeitherHost,
}

/// A [`Repair`], and the host that needs it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    DiscardOnSource,
    DiscardOnTarget,
    ResumeOnSource,
    UndefineOnSource,
    UndefineOnTarget,
    /// Give the target the source's saved definition.
    SaveOnTarget,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MigrationEnd {
    Source,
    Target,
}

impl Remedy {
    pub fn host(self) -> MigrationEnd {
        match self {
            Self::DiscardOnSource | Self::ResumeOnSource | Self::UndefineOnSource => {
                MigrationEnd::Source
            }
            Self::DiscardOnTarget | Self::UndefineOnTarget | Self::SaveOnTarget => {
                MigrationEnd::Target
            }
        }
    }

    /// `None` for [`Remedy::SaveOnTarget`], which is a [`Repair::Define`] with the XML that the source gives.
    pub fn repair(self) -> Option<Repair> {
        match self {
            Self::DiscardOnSource | Self::DiscardOnTarget => Some(Repair::Discard),
            Self::ResumeOnSource => Some(Repair::Resume),
            Self::UndefineOnSource | Self::UndefineOnTarget => Some(Repair::Undefine),
            Self::SaveOnTarget => None,
        }
    }

    /// How long libvirt is given to clean up by itself.
    pub fn grace_period(self) -> Duration {
        if self == Self::DiscardOnTarget { GRACE_FOR_QEMU } else { GRACE_FOR_DEFINITIONS }
    }
}

/// Call this once libvirt on the source has no job for the VM. The source must have been asked before the target.
pub fn judge(
    before: MigrationStart,
    source: Option<Presence>,
    target: Option<Presence>,
) -> MigrationOutcome {
    use Activity::{Migrating, Paused, Running, Stopped};
    use MigrationOutcome::{Arrived, Failed, Unsettled};
    let is_saved = |end: Option<Presence>| end.is_some_and(|end| end.is_saved);
    let is_new_on_target = !before.was_defined_on_target;
    match (source.map(|end| end.activity), target.map(|end| end.activity)) {
        (Some(Running | Paused), Some(Running | Paused)) => {
            Failed(MigrationFailure::ActiveOnBothHosts)
        }
        // The VM has not run on the target, so the source's memory and the disks still agree.
        (Some(Running | Paused | Migrating), Some(Migrating)) => Unsettled(Remedy::DiscardOnTarget),
        (None | Some(Stopped), Some(Migrating)) => Failed(MigrationFailure::StrandedOnTarget),
        (Some(_), Some(Running | Paused)) if is_saved(source) && !is_saved(target) => {
            Unsettled(Remedy::SaveOnTarget)
        }
        (Some(Migrating), Some(Running | Paused)) => Unsettled(Remedy::DiscardOnSource),
        (Some(Stopped), Some(Running | Paused)) => Unsettled(Remedy::UndefineOnSource),
        (Some(Migrating), None) if before.activity == Running => Unsettled(Remedy::ResumeOnSource),
        // A definition on the target shows that the VM may have run there. Its old memory would then corrupt its disks.
        (Some(Migrating), _) => Failed(MigrationFailure::MayHaveRunOnTarget),
        (Some(Running | Paused), Some(Stopped)) if is_new_on_target => {
            Unsettled(Remedy::UndefineOnTarget)
        }
        (Some(Stopped), Some(Stopped)) if is_new_on_target => Unsettled(Remedy::UndefineOnSource),
        (Some(Running), _) => Failed(MigrationFailure::RunningOnSource),
        (Some(Paused), _) => Failed(MigrationFailure::PausedOnSource),
        (Some(Stopped), _) => Failed(MigrationFailure::StoppedOnSource),
        (None, Some(now)) if now == Running || now == before.activity => Arrived,
        (None, Some(Paused)) => Failed(MigrationFailure::PausedOnTarget),
        (None, Some(_)) => Failed(MigrationFailure::StoppedOnTarget),
        (None, None) => Failed(MigrationFailure::OnNeitherHost),
    }
}

#[cfg(test)]
mod tests {
    use Activity::{Migrating, Paused, Running, Stopped};

    use super::*;

    fn is_safe(activity: Activity, source: Option<Presence>, target: Option<Presence>) -> bool {
        use MigrationOutcome::{Arrived, Failed, Unsettled};
        let has_qemu = |end: Option<Presence>| end.is_some_and(|end| end.activity != Stopped);
        match judge(MigrationStart { activity, was_defined_on_target: false }, source, target) {
            Arrived => source.is_none() && [Running, activity].contains(&target.unwrap().activity),
            Unsettled(Remedy::DiscardOnSource) => has_qemu(target),
            Unsettled(Remedy::DiscardOnTarget) => has_qemu(source),
            Unsettled(Remedy::ResumeOnSource) => target.is_none(),
            Unsettled(Remedy::UndefineOnSource) => target.unwrap().is_saved,
            Unsettled(Remedy::UndefineOnTarget) => has_qemu(source),
            Unsettled(Remedy::SaveOnTarget) | Failed(_) => true,
        }
    }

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
        for before in [Running, Paused, Stopped] {
            for &source in &ends {
                for &target in &ends {
                    assert!(is_safe(before, source, target), "{before}: {source:?}, {target:?}");
                }
            }
        }
    }
}
