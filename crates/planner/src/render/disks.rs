//! Why a disk moves or stays, in words.

use std::fmt;

use model::text::{list, milliseconds};
use model::{Code, DiskMove, DiskName, Sentence};

use super::{HAS, IS, LACKS, Predicate, names};
use crate::reasons::{
    DatastoreMerit, DatastoreRefusal, DiskExplanation, DiskImmobility, DiskMoveCause,
    DiskMoveReason, ForecastWarning, NoDatastoreCause, Slowdown,
};

pub(crate) fn disk_stays(disk: &DiskName, explanation: &DiskExplanation) -> Sentence {
    Sentence { code: Code::of(explanation), text: format!("{disk} stays: {explanation}.") }
}

/// It has the code of the advice.
pub(crate) fn advised_disk_move(advice: &DiskMove) -> Sentence {
    let DiskMove { disk, to, reason, code, .. } = advice;
    Sentence { code: code.clone(), text: format!("{disk} should move to {to}: {reason}.") }
}

impl fmt::Display for DiskMoveReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)?;
        if self.leaves_cache {
            f.write_str("; it leaves the cache")?;
        }
        if let Some(copied) = self.copied {
            write!(f, "; copies {copied} once")?;
        }
        if let Some(obstacle) = &self.immovable {
            write!(f, ". Kindred cannot move it, as {obstacle}")?;
        }
        Ok(())
    }
}

impl fmt::Display for DiskMoveCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FirstPlacement(merit) => write!(f, "needs a datastore, and {merit}"),
            Self::Maintenance { datastore } => write!(f, "{datastore} is in maintenance"),
            Self::PinRule => f.write_str("a rule pins it there"),
            Self::TogetherRule { with } => write!(f, "a rule keeps it with {}", names(with)),
            Self::ApartRule { datastore } => {
                write!(f, "a rule keeps it apart from a disk on {datastore}")
            }
            Self::SpaceLimit { datastore, used, limit } => {
                write!(f, "{datastore} holds {used}, past its limit of {limit}")
            }
            Self::BandwidthLimit { datastore, used, limit, relief } => write!(
                f,
                "takes {relief}/s off {datastore}, which carries {used}/s against a limit of {limit}/s"
            ),
            Self::Swap { datastore, overloaded } => {
                write!(f, "makes room on {datastore} for a busier disk from {overloaded}")
            }
            Self::Detour => f.write_str("waits there until its target has room"),
            Self::MeasuresDatastore { datastore } => {
                write!(f, "{datastore} has no disk yet, and needs one for its speed to be measured")
            }
            Self::Balance { outstanding_ios, latency_ms } => {
                write!(f, "keeps {outstanding_ios:.1} I/Os outstanding")?;
                if let [Some(before), Some(after)] = latency_ms.map(|ms| ms.map(milliseconds)) {
                    write!(f, "; its peak latency should go from {before} to {after}")?;
                }
                Ok(())
            }
        }
    }
}

impl fmt::Display for DatastoreMerit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Latency { latency_ms } => {
                write!(f, "should see {} there", milliseconds(*latency_ms))
            }
            Self::Fits => f.write_str("fits there"),
        }
    }
}

fn predicate(refusal: DatastoreRefusal) -> Predicate {
    match refusal {
        DatastoreRefusal::NotOnline => Predicate::new(IS, "offline or in maintenance"),
        DatastoreRefusal::Closed => Predicate::new(IS, "closed to new disks"),
        DatastoreRefusal::OutOfReach => Predicate::new(IS, "out of its host's reach"),
        DatastoreRefusal::BehindCache => {
            Predicate::new(["accepts", "accept"], "only disks that are already behind the cache")
        }
        DatastoreRefusal::Pinned => Predicate::new(IS, "outside its pin rule"),
        DatastoreRefusal::Apart => Predicate::new(HAS, "a disk that it must stay apart from"),
        DatastoreRefusal::Full(resource) => Predicate::new(LACKS, resource),
    }
}

impl fmt::Display for DiskImmobility {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::DatastoreOffline => "its datastore is offline",
            Self::HostOffline => "its VM is on a host that is offline, or is to move to one",
            Self::VmMigrating => "its VM is migrating",
            Self::VmIgnored => "a rule says to ignore its VM",
            Self::Ignored => "a rule says to ignore it",
            Self::Immovable(text) => text,
        })
    }
}

impl fmt::Display for NoDatastoreCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Immovable(hold) => hold.fmt(f),
            Self::GroupImmovable { disk, hold } => write!(f, "{disk} cannot move, as {hold}"),
            Self::DatastoresRefuse(refusals) => {
                let phrases = refusals.iter().map(|&(refusal, datastores)| {
                    predicate(refusal).counted(datastores, "datastore")
                });
                f.write_str(&list(phrases, usize::MAX))
            }
            Self::NoOtherDatastore => f.write_str("there is no other datastore"),
            Self::MaxMoves => f.write_str("max_moves cut the plan short"),
            Self::ConflictingRules => f.write_str("its rules leave it no datastore"),
            Self::AlreadyPlaced => f.write_str("it has one already"),
        }
    }
}

/// It fits after "web/vda stays: ".
impl fmt::Display for DiskExplanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocked(obstacle) => obstacle.fmt(f),
            Self::Cooldown => f.write_str(
                "it is in its cooldown, after a move or after a plan that was turned down",
            ),
            Self::Unmeasured => f.write_str("its load is not measured yet"),
            Self::DatastoreUnmeasured { datastore } => {
                write!(f, "the speed of {datastore} is not measured yet")
            }
            Self::MeasuringDatastore { datastore } => {
                write!(f, "the speed of {datastore} is being measured first")
            }
            Self::NoQueue { datastore } => write!(f, "{datastore} has no queue to shorten"),
            Self::Balanced => f.write_str("the datastores' latencies are even enough"),
            Self::MoveUnprofitable => {
                f.write_str("moving it would not even out the latencies enough to pay for the copy")
            }
        }
    }
}

impl fmt::Display for ForecastWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Interference(slowdowns) = self;
        f.write_str(&list(slowdowns, 2))
    }
}

impl fmt::Display for Slowdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [before, after] = self.latency_ms.map(milliseconds);
        write!(f, "reads of {} may slow from {before} to {after}", names(&self.disks))
    }
}
