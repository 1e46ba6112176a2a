//! How a disk's move stands, going by the images that its VM's definitions name.

use model::images::{Copying, DiskState, NamedImage};
use strum::IntoStaticStr;

/// How far a disk's move has come. The caller must keep this across restarts, since libvirt forgets a job once it ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CopyPhase {
    /// No pivot has been ordered, so the new image holds nothing of value.
    Copying,
    /// The pivot has been ordered, and may have happened.
    Pivoting,
    /// The guest has been seen on the new image.
    Pivoted,
}

impl CopyPhase {
    /// The phase once libvirt has shown `state`. It never goes back.
    #[must_use]
    pub fn advanced_by(self, state: DiskState) -> Self {
        // A stopped VM has only its saved definition to go by.
        if state.live.or(state.saved) == Some(NamedImage::New) { Self::Pivoted } else { self }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CopyOutcome {
    /// The block job exists. It can pivot once it is ready.
    Running(Copying),
    /// The guest has pivoted, but its saved definition still names the old image.
    NeedsDefinitionUpdate,
    Done,
    Failed(CopyFailure),
}

/// Why a disk did not move.
#[derive(Debug, Clone, Copy, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum CopyFailure {
    /// The block job ended before any pivot, and the VM runs on the old image.
    CopyBrokeOff,
    /// The VM stopped before any pivot, and its definition names the old image.
    StoppedDuringCopy,
    /// The VM left its host or the old image. Someone else may have pivoted, and moved the VM on.
    LeftDuringCopy,
    /// The block job ended after the pivot was ordered, and the VM is not on the new image.
    CopyEndedAtPivot,
    /// The VM pivoted, and was then started on another image than the new one.
    OtherImageAfterPivot,
    /// The VM pivoted, and then left its host.
    LeftAfterPivot,
}

impl CopyFailure {
    /// Whether the guest is known never to have run on the new image. Otherwise only an operator may delete it.
    pub fn may_delete_new_image(self) -> bool {
        matches!(self, Self::CopyBrokeOff | Self::StoppedDuringCopy)
    }
}

pub fn judge_copy(phase: CopyPhase, state: DiskState) -> CopyOutcome {
    use CopyOutcome::{Done, Failed, NeedsDefinitionUpdate, Running};
    use NamedImage::{Neither, Old};
    match (phase.advanced_by(state), state.copy) {
        (CopyPhase::Pivoted, _) => match (state.live, state.saved) {
            (Some(Old | Neither), _) => Failed(CopyFailure::OtherImageAfterPivot),
            (_, Some(Old)) => NeedsDefinitionUpdate,
            (None, None) => Failed(CopyFailure::LeftAfterPivot),
            _ => Done,
        },
        (_, Some(copy)) => Running(copy),
        (CopyPhase::Pivoting, None) => Failed(CopyFailure::CopyEndedAtPivot),
        (CopyPhase::Copying, None) => Failed(match (state.live, state.saved) {
            (Some(Old), _) => CopyFailure::CopyBrokeOff,
            (None, Some(Old)) => CopyFailure::StoppedDuringCopy,
            _ => CopyFailure::LeftDuringCopy,
        }),
    }
}

#[cfg(test)]
mod tests {
    use CopyPhase::{Pivoted, Pivoting};
    use NamedImage::{Neither, New, Old};

    use super::*;

    fn without_job(live: Option<NamedImage>, saved: Option<NamedImage>) -> DiskState {
        DiskState { live, saved, copy: None }
    }

    #[test]
    fn the_new_image_is_deleted_only_before_any_pivot_and_while_the_vm_is_on_the_old_one() {
        let images = [None, Some(Old), Some(New), Some(Neither)];
        for phase in [CopyPhase::Copying, Pivoting, Pivoted] {
            for (live, saved) in images.into_iter().flat_map(|l| images.map(|s| (l, s))) {
                let outcome = judge_copy(phase, without_job(live, saved));
                let deletes =
                    matches!(outcome, CopyOutcome::Failed(why) if why.may_delete_new_image());
                let is_safe = phase == CopyPhase::Copying && live.or(saved) == Some(Old);
                assert_eq!(deletes, is_safe, "{phase:?}: {live:?}, {saved:?}");
            }
        }
    }

    #[test]
    fn a_pivot_is_done_only_once_a_restart_would_keep_the_new_image() {
        use CopyOutcome::{Done, Failed, NeedsDefinitionUpdate};
        for (phase, live, saved, expected) in [
            (CopyPhase::Copying, Some(New), Some(New), Done),
            (Pivoting, None, Some(New), Done),
            (Pivoting, Some(New), None, Done),
            (Pivoting, Some(New), Some(Old), NeedsDefinitionUpdate),
            (Pivoted, None, Some(Old), NeedsDefinitionUpdate),
            (Pivoting, None, Some(Old), Failed(CopyFailure::CopyEndedAtPivot)),
            (Pivoted, Some(Old), Some(Old), Failed(CopyFailure::OtherImageAfterPivot)),
            (Pivoted, None, None, Failed(CopyFailure::LeftAfterPivot)),
        ] {
            assert_eq!(
                judge_copy(phase, without_job(live, saved)),
                expected,
                "{live:?}, {saved:?}"
            );
        }
    }

    #[test]
    fn a_job_is_followed_until_it_has_pivoted() {
        let copy = Copying { is_ready: true, progress: Default::default(), is_ending: false };
        let state = DiskState { live: Some(Old), saved: Some(Old), copy: Some(copy) };
        assert_eq!(judge_copy(Pivoting, state), CopyOutcome::Running(copy));
    }
}
