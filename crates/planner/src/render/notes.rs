//! A plan's notes, in words.

use std::fmt;

use model::Disk;
use model::text::{count, list, milliseconds, span};

use super::names;
use crate::reasons::{CacheReason, CacheSaving, DiskFigure, LatencyGain, Note, Payback};

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnprofitableMoves { moves, payback: Payback { saved, cost, period } } => write!(
                f,
                "{} would save {saved} {period}, but would have to save {cost} to pay for the copying.",
                count(*moves, "move")
            ),
            Self::HostsWithoutCache { hosts, saving } => {
                write!(f, "A content cache on {} {saving}", list(hosts, 5))
            }
            Self::VmsWithoutCache { vms, saving } => {
                write!(f, "Putting the disks of {} behind the cache {saving}", list(vms, 5))
            }
            Self::AttachingSaves { at_once, in_the_end } if in_the_end.moves == 0 => {
                write!(f, "Attaching saves {} of storage reads.", at_once.amounts())
            }
            Self::AttachingSaves { at_once, in_the_end } => write!(
                f,
                "Attaching saves {} of storage reads where the VMs are now, and {} with the {} of a later plan.",
                at_once.amounts(),
                in_the_end.amounts(),
                count(in_the_end.moves, "move")
            ),
            Self::SingleBurst { age_seconds, vms, shared, partly_seen } => {
                let outlook = if *partly_seen {
                    "It has come twice, but Kindred missed part of it. Nothing moves for it unless it comes again."
                } else {
                    "Nothing moves for it unless it comes back."
                };
                write!(
                    f,
                    "One burst of shared reads was seen {} ago: {} read {shared} that another of them read too. {outlook}",
                    span(*age_seconds as f64),
                    list(vms, 4)
                )
            }
            Self::BurstUnderWay { vms } => write!(
                f,
                "A burst of reads is under way on {}. Moves for it are planned once it has ended.",
                list(vms, 4)
            ),
            Self::AwaitingStop { vms } => write!(
                f,
                "Moves for the storms of {} are planned once those are stopped, as they were before their last storm.",
                list(vms, 4)
            ),
            Self::StormSeenOnlyByAgents { vms } => write!(
                f,
                "Only agents have seen the storm of {}. An agent misses what its guest reads before it starts, so the storm may be larger.",
                list(vms, 4)
            ),
            Self::TightCaches { hosts } => write!(
                f,
                "Even after the plan, the recurring data of the VMs on {} barely fits in the cache, or does not fit. Storms may then fetch several times the forecast. A larger cache would prevent that.",
                list(hosts, 4)
            ),
            Self::LatencyImbalance { before, after, threshold } => {
                let [before, after, threshold] =
                    [before, after, threshold].map(|share| 100.0 * share);
                write!(
                    f,
                    "The datastores' latencies vary by {before:.0}% around their mean, and by {after:.0}% after the plan. The threshold is {threshold:.0}%."
                )
            }
            Self::MeasuringDatastore { datastore } => {
                write!(f, "Latency is not balanced while {datastore} is being measured.")
            }
            Self::AssumedFigure { figure, disks } => {
                match figure {
                    DiskFigure::RequestSize => {
                        write!(f, "A request size of {}", Disk::USUAL_IO_SIZE)?
                    }
                    DiskFigure::ReadShare => {
                        write!(f, "A read share of {}%", Disk::USUAL_READ_PERCENT)?
                    }
                    DiskFigure::RandomShare => {
                        write!(f, "A random share of {}%", Disk::USUAL_RANDOM_PERCENT)?
                    }
                }
                write!(f, " is assumed for {}.", names(disks))
            }
            Self::QuotasPlanned(gain) => {
                write!(f, "The quotas should take {gain}. They are undone if they do harm.")
            }
            Self::QuotasWouldHelp(gain) => write!(
                f,
                "Quotas would take {gain}. To have them planned, set `quotas = true` in the policy."
            ),
            Self::TooManyQuotaChanges { changes } => write!(
                f,
                "No quota changes are planned: the {changes} changes work only together, and max_moves allows fewer."
            ),
        }
    }
}

impl fmt::Display for CacheReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SharesReads { shared, saving } => write!(
                f,
                "reads {shared} that other VMs read too; its part of the saving is {}",
                saving.amounts()
            ),
            Self::OverlayGrown => {
                f.write_str("over a tenth of its data is in its overlay, and bypasses the cache")
            }
            Self::Excluded => f.write_str("cache.exclude names it"),
        }
    }
}

impl CacheSaving {
    /// "2 GiB per epoch and 5 GiB per storm".
    fn amounts(&self) -> String {
        let per_storm = if self.storms > 1 { "per round of all storms" } else { "per storm" };
        let savings = [(self.per_epoch, "per epoch"), (self.in_storms, per_storm)];
        let savings = savings.iter().filter(|(bytes, _)| !bytes.is_zero());
        let saved = list(savings.map(|(bytes, period)| format!("{bytes} {period}")), 2);
        if (self.per_epoch + self.in_storms).is_zero() { "nothing".to_owned() } else { saved }
    }
}

/// The rest of a note that begins with what is missing.
impl fmt::Display for CacheSaving {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let saved = self.amounts();
        match self.moves {
            0 => write!(f, "would save {saved}, and no VM would have to move."),
            moves => write!(
                f,
                "would save {saved}, with {}. Kindred plans moves only for caches that are in use.",
                count(moves, "move")
            ),
        }
    }
}

impl fmt::Display for LatencyGain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [before, after] = self.latency_ms.map(milliseconds);
        write!(f, "the mean read latency of {} from {before} to {after}", list(&self.vms, 5))
    }
}
