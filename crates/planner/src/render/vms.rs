//! Why a VM moves or stays, in words.

use std::fmt;

use model::text::{list, with_full_stop};

use super::{HAS, IS, LACKS, Predicate, names};
use crate::reasons::{
    HostMerit, HostRefusal, HostRefusals, MoveCause, MoveReason, MoveSaving, NoHostCause,
    OtherHost, Payback, Period, Requirement, SharedReads, StormHold, UncachedCause, VmExplanation,
    VmImmobility,
};

/// "h2 is in maintenance; reads 82% the same as web1; copies 2 GiB once".
impl fmt::Display for MoveReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.cause, &self.shared_reads) {
            // A first placement copies nothing, and its cause names the VMs that it shares with.
            (cause @ MoveCause::FirstPlacement(_), _) => return cause.fmt(f),
            (MoveCause::Sharing, Some(shared)) => write!(f, "{shared}; ")?,
            (cause, Some(shared)) => write!(f, "{cause}; {shared}; ")?,
            (cause, None) => write!(f, "{cause}; ")?,
        }
        if !self.saving.is_zero() {
            write!(f, "saves {}, ", self.saving)?;
        }
        if self.copied.is_zero() {
            f.write_str("only its definition moves")
        } else {
            write!(f, "copies {} once", self.copied)
        }
    }
}

impl fmt::Display for MoveCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FirstPlacement(merit) => write!(f, "needs a host, and {merit}"),
            Self::Maintenance { host } => write!(f, "{host} is in maintenance"),
            Self::PinRule { host } => write!(f, "a rule does not let it run on {host}"),
            Self::ApartRule { host } => {
                write!(f, "a rule keeps it apart from another VM on {host}")
            }
            Self::TogetherRule { with } => write!(f, "a rule keeps it with {}", names(with)),
            Self::Overload { host, resource } => write!(f, "{host} is short of {resource}"),
            Self::MakesRoom { host, for_vm } => write!(f, "makes room on {host} for {for_vm}"),
            Self::Failover => f.write_str("leaves room for the VMs of any host that fails"),
            Self::Balance => f.write_str("evens out the hosts' load"),
            Self::Detour => f.write_str("waits here while full hosts trade VMs"),
            Self::CrowdedCache { host } => write!(f, "its data crowds the cache on {host}"),
            Self::MakesRoomForSharing { host } => {
                write!(f, "makes room on {host} for VMs that share data")
            }
            Self::Sharing | Self::FollowsGroup => f.write_str("goes with VMs that share its data"),
        }
    }
}

impl fmt::Display for MoveSaving {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cold(saved) => write!(f, "{saved} whenever the caches are cold"),
            Self::Warm { per_epoch, per_storm } if per_storm.is_zero() => {
                write!(f, "{per_epoch} per epoch")
            }
            Self::Warm { per_epoch, per_storm } if per_epoch.is_zero() => {
                write!(f, "{per_storm} per storm")
            }
            Self::Warm { per_epoch, per_storm } => {
                write!(f, "{per_storm} per storm and {per_epoch} per epoch")
            }
        }
    }
}

impl fmt::Display for SharedReads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "reads {:.0}% the same as {}", self.percent, names(&self.with))
    }
}

impl fmt::Display for HostMerit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SharesData(shared) => shared.fmt(f),
            Self::SameImage { clones } => write!(f, "has the same image as {}", names(clones)),
            Self::Fits => f.write_str("fits there"),
        }
    }
}

impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Need { words } => f.write_str(words),
            Self::Datastore(name) => write!(f, "the datastore {name}"),
        }
    }
}

fn predicate(refusal: &HostRefusal) -> Predicate {
    match refusal {
        HostRefusal::Full(resource) => Predicate::new(LACKS, resource),
        HostRefusal::Apart => Predicate::new(HAS, "a VM that it must stay apart from"),
        HostRefusal::Pinned => Predicate::new(IS, "outside its pin rule"),
        HostRefusal::Lacks(requirement) => Predicate::new(LACKS, requirement),
        HostRefusal::NotOnline => Predicate::new(IS, "offline or in maintenance"),
    }
}

/// "3 hosts lack memory and 1 host is offline or in maintenance".
impl fmt::Display for HostRefusals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let phrases =
            self.0.iter().map(|(refusal, hosts)| predicate(refusal).counted(*hosts, "host"));
        f.write_str(&list(phrases, usize::MAX))
    }
}

impl fmt::Display for VmImmobility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HostOffline => f.write_str("its host is offline"),
            Self::Migrating => f.write_str("it is migrating"),
            Self::Ignored => f.write_str("a rule says to ignore it"),
            Self::Immovable(text) => f.write_str(text),
            Self::TiedTo(vm) => write!(f, "a rule keeps it with {vm}, which cannot move"),
        }
    }
}

impl fmt::Display for NoHostCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Immovable(hold) => hold.fmt(f),
            Self::HostsRefuse(refusals) => refusals.fmt(f),
            Self::NoHosts => f.write_str("there is no host"),
            Self::NoOtherHost => f.write_str("there is no other host"),
            Self::NoRoomBeside { vms } => write!(f, "there is no room beside {}", names(vms)),
            Self::MaxMoves => f.write_str("max_moves cut the plan short"),
            Self::ConflictingRules => f.write_str("its rules contradict each other"),
            Self::AlreadyPlaced => f.write_str("it has a host already"),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Epoch => "per epoch",
            Self::ExpectedStorms => "over the expected storms",
        })
    }
}

impl fmt::Display for StormHold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::BurstUnderWay => "A burst of reads is under way, and it does not move for sharing until that ends.",
            Self::AwaitingStop => "It or other VMs of its storm were stopped before the last storm. It waits for that to happen again, as a stopped VM moves for free.",
            Self::PlacedForStorms => "It has been placed for its storms, and does not move for them again until `kindred retry`.",
        })
    }
}

/// The start of a sentence, which goes on with ", but".
impl fmt::Display for OtherHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "On {} it {}", self.name, self.shared_reads)
    }
}

impl fmt::Display for VmExplanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Immovable(hold) => write!(f, "It cannot move: {}", with_full_stop(hold)),
            Self::Cooldown => f.write_str("It is in its cooldown: it moved less than rest_seconds ago, or a move to its host was turned down less than moves.retry_seconds ago."),
            Self::Unmeasured => f.write_str("Its reads were not measured in this epoch, so it moves only if it must."),
            Self::Storm(hold) => hold.fmt(f),
            Self::SharesDataHere { shared_reads, after_moves: false } => write!(f, "Where it is, it {shared_reads}."),
            Self::SharesDataHere { shared_reads, after_moves: true } => write!(f, "After the plan's moves, it {shared_reads}."),
            Self::MoveSavesNothing(other) => write!(f, "{other}, but a move there would save nothing."),
            Self::Uncached(cause) => cause.fmt(f),
            Self::MoveUnprofitable(other, Payback { saved, cost, period }) => write!(
                f,
                "{other}, but that saves {saved} {period}, and would have to save {cost} to pay for the copying."
            ),
            Self::MoveRefused(other, refusal) => write!(f, "{other}, but {} {}.", other.name, predicate(refusal).singular()),
            Self::MoveHeldForStorm(other, Payback { saved, period, .. }) => write!(f, "{other}, but it stays, though a move would save {saved} {period}."),
            Self::MoveDeferred(other, Payback { saved, period, .. }) => write!(
                f,
                "{other}, and a move would save {saved} {period}. A cooldown, max_moves or N+1 holds that move back."
            ),
            Self::SingleBurst => f.write_str("It shared one burst of reads, and moves for that only if it comes back."),
            Self::Stopped => f.write_str("It is stopped, and reads nothing."),
            Self::NoReads => f.write_str("No steady reads of it were sampled, by an agent or by a cache."),
            Self::NoSharing => f.write_str("It has no lasting share of data with a VM on another host."),
            Self::HostsRefuse(refusals) => write!(f, "Of the other hosts, {refusals}."),
        }
    }
}

impl fmt::Display for UncachedCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HostHasNoCache { host } => write!(f, "{host} has no cache, so its VMs each fetch what they have in common."),
            Self::NotAttached => f.write_str("Its disks are not behind the cache. `kindred cache attach` puts them there."),
            Self::PageCacheBypassed => f.write_str("Its disk has cache=none or directsync, so the host's page cache keeps nothing of its backing file. Kindred's cache would."),
            Self::NoCommonBackingFileForPageCache => f.write_str("The host's page cache shares only a common backing file, and it has none with the VMs that hold the same data. Kindred's cache goes by content."),
            Self::PartnersUncached { vms } => write!(f, "The reads of {} bypass the cache, so it has nobody to share with there.", super::names(vms)),
        }
    }
}
