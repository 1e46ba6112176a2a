//! The next step of an attach, a refresh or a detach. It follows from what libvirt shows, and never from what was done.
//!
//! QEMU cannot be given another backing file under the image that it writes. So the VM writes a first temporary overlay,
//! which is copied to a second one that stands on the chain as it should be, and that is committed. The disk's own
//! image is never copied, and so keeps its name, its snapshots and its bitmaps.
//!
//! | Goal | From | First overlay | Second overlay | To |
//! |---|---|---|---|---|
//! | Attach | A G | 1 A G | 2 A relay | A relay |
//! | Detach | A relay | 1 A relay | 2 A G | A G |
//! | Freeze | F | 1 F | | O relay |
//! | Fold | O relay | 1 O relay | 2 O F, then 2 F | F |
//! | Refresh | O relay | 1 O relay | 2 O F, then 2 F | O relay |

use crate::xml::base_record::Goal;

/// Which of the files of a change an image is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Role {
    First,
    Second,
    /// The overlay of a linked clone, which is the user's.
    Own,
    /// The overlay that Kindred puts on a full copy.
    Overlay,
    /// A full copy's image.
    Image,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Job {
    /// A copy or a commit of this change.
    Ours { is_ready: bool },
    /// Another's job, a migration, or a managed save that the VM will start from.
    Foreign,
}

/// The disk as its VM has it, or as it would start.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Situation {
    pub(super) is_running: bool,
    pub(super) job: Option<Job>,
    pub(super) top: Role,
    /// The images under the top, above any relay.
    pub(super) under: Vec<Role>,
    pub(super) is_relayed: bool,
    pub(super) saved_top: Role,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Step {
    WaitForJob,
    /// Something that is not ours has to end first, which may take hours.
    Postpone,
    /// The saved definition names another top than the VM writes.
    Save,
    Snapshot,
    /// Copies the temporary overlay to the next top.
    Copy,
    Pivot,
    /// Commits Kindred's overlay from the middle of a running VM's chain.
    Fold,
    /// Commits the temporary overlay that the VM writes.
    Commit,
    /// Commits a stopped VM's top image, and takes it out of the definition.
    CommitStopped,
    /// Gives a stopped VM Kindred's overlay.
    FreezeStopped,
    /// A refresh has folded its overlay, and goes on as a freeze.
    TurnToFreeze,
    Finish,
    /// The disk has files that the change knows nothing of.
    Abandon,
}

fn is_temporary(role: &Role) -> bool {
    matches!(role, Role::First | Role::Second)
}

pub(super) fn next(goal: Goal, is_undoing: bool, now: &Situation) -> Step {
    match now.job {
        Some(Job::Ours { is_ready: true }) => return Step::Pivot,
        Some(Job::Ours { .. }) => return Step::WaitForJob,
        Some(Job::Foreign) => return Step::Postpone,
        None => {}
    }
    if now.top == Role::Other {
        return match (is_temporary(&now.saved_top), now.under.iter().any(is_temporary)) {
            // libvirt has not followed the other's change there, and the VM would start without its writes.
            (true, _) => Step::Save,
            // Somebody has taken a snapshot in between, and will commit it.
            (false, true) => Step::Postpone,
            (false, false) => Step::Abandon,
        };
    }
    if now.saved_top != now.top && now.saved_top != Role::Other {
        return Step::Save;
    }
    if is_temporary(&now.top) && (is_undoing || !now.is_running) {
        return if now.is_running { Step::Commit } else { Step::CommitStopped };
    }
    if is_undoing {
        return Step::Finish;
    }
    let has_overlay = now.under.first() == Some(&Role::Overlay);
    match (goal, now.top) {
        (_, Role::First) | (Goal::Freeze, Role::Second) => Step::Copy,
        (Goal::Fold | Goal::Refresh, Role::Second) if has_overlay => Step::Fold,
        (Goal::Refresh, Role::Second | Role::Image) => Step::TurnToFreeze,
        (_, Role::Second) => Step::Commit,
        (Goal::Fold | Goal::Refresh, Role::Overlay) if !now.is_running => Step::CommitStopped,
        (Goal::Freeze, Role::Image) if !now.is_running => Step::FreezeStopped,
        (Goal::Fold | Goal::Refresh, Role::Overlay) | (Goal::Freeze, Role::Image) => Step::Snapshot,
        (Goal::Attach | Goal::Freeze, _) if now.is_running && !now.is_relayed => Step::Snapshot,
        (Goal::Detach, _) if now.is_running && now.is_relayed => Step::Snapshot,
        _ => Step::Finish,
    }
}

#[cfg(test)]
mod tests {
    use Role::{First, Image, Overlay, Own, Second};

    use super::*;

    /// A model of what each step does. Returns the goal and the situation at the end.
    fn run(mut goal: Goal, mut chain: Vec<Role>, stops_at: usize, fails_at: usize) -> Situation {
        let mut is_relayed = matches!(goal, Goal::Detach | Goal::Fold | Goal::Refresh);
        for count in 0..20 {
            let now = Situation {
                is_running: count < stops_at,
                job: None,
                top: chain[0],
                under: chain[1..].to_vec(),
                is_relayed,
                saved_top: chain[0],
            };
            match (next(goal, count >= fails_at, &now), goal) {
                (Step::Finish, _) => return now,
                (Step::Snapshot, _) => chain.insert(0, First),
                (Step::Copy | Step::FreezeStopped, Goal::Freeze) => {
                    (chain, is_relayed) = (vec![Overlay, Image], true)
                }
                (Step::Copy, _) => (chain[0], is_relayed) = (Second, goal == Goal::Attach),
                (Step::Fold, _) => assert_eq!(chain.remove(1), Overlay),
                (Step::Commit | Step::CommitStopped, _) => assert_ne!(chain.remove(0), Own),
                (Step::TurnToFreeze, _) => goal = Goal::Freeze,
                (step, _) => panic!("{step:?} in {now:?}"),
            }
        }
        panic!("{goal} does not end");
    }

    #[test]
    fn every_change_ends_off_its_temporary_overlays_whenever_the_vm_stops_or_a_step_fails() {
        let cases = [
            (Goal::Attach, vec![Own], Own, true),
            (Goal::Detach, vec![Own], Own, false),
            (Goal::Freeze, vec![Image], Overlay, true),
            (Goal::Fold, vec![Overlay, Image], Image, false),
            (Goal::Refresh, vec![Overlay, Image], Overlay, true),
        ];
        for (goal, chain, top, is_relayed) in cases {
            let end = run(goal, chain.clone(), usize::MAX, usize::MAX);
            assert_eq!((end.top, end.is_relayed), (top, is_relayed), "{goal}");
            for moment in 0..8 {
                assert_eq!(run(goal, chain.clone(), moment, usize::MAX).top, top, "{goal}");
                for failure in 0..8 {
                    assert!(!is_temporary(&run(goal, chain.clone(), moment, failure).top));
                }
            }
        }
    }

    #[test]
    fn what_others_have_done_is_left_alone_and_a_stale_definition_comes_first() {
        let plain = Situation {
            is_running: true,
            job: None,
            top: First,
            under: vec![Own],
            is_relayed: false,
            saved_top: First,
        };
        let step = |now: Situation| next(Goal::Attach, false, &now);
        assert_eq!(step(Situation { job: Some(Job::Foreign), ..plain.clone() }), Step::Postpone);
        assert_eq!(step(Situation { saved_top: Own, ..plain.clone() }), Step::Save);
        let copied = Situation { top: Role::Other, under: Vec::new(), ..plain };
        assert_eq!(step(copied.clone()), Step::Save);
        let saved = Situation { saved_top: Role::Other, ..copied };
        assert_eq!(step(Situation { under: vec![First, Own], ..saved.clone() }), Step::Postpone);
        assert_eq!(step(saved), Step::Abandon);
    }
}
