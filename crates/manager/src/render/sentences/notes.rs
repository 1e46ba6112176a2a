//! The notes beside a plan, a measurement or the status.

use std::fmt::{Display, Formatter, Result};

use model::text::{count, list};

use super::{advice, until_retry};
use crate::reasons::{PlanNote, SharingNote, StatusNote};

impl Display for PlanNote {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let mut held = |plan: &i64, state: &str, time_left| {
            let until = until_retry(time_left);
            write!(f, "The moves of plan {plan} ({state}) are not offered again {until}.")
        };
        match self {
            Self::RejectedMovesHeld { plan, time_left } => held(plan, "rejected", *time_left),
            Self::CancelledMovesHeld { plan, time_left } => held(plan, "cancelled", *time_left),
            Self::FirstEpoch => {
                write!(
                    f,
                    "This is the first epoch. Sharing moves VMs only once it has lasted for two."
                )
            }
            Self::PlanningFailed(error) => write!(f, "No plan could be made: {error}."),
            Self::ImagesFrozen => write!(
                f,
                "{} Such a plan always waits for an operator.",
                crate::render::cache::FREEZING
            ),
            Self::LeftToOperator => write!(
                f,
                "Automatic mode leaves this plan to you, as you turned down another move off the same host."
            ),
            Self::NothingPlannedSince { plan, state } => write!(
                f,
                "Nothing was planned since plan {plan} ({state}). `kindred plan --wait` waits for the next epoch."
            ),
            Self::PlanDamaged => write!(f, "The record of this plan was damaged."),
        }
    }
}

impl Display for SharingNote {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::SharingScaledUp { coverage, absent } => write!(
                f,
                "Sharing is scaled up from {:.0}% of the hash space. Left out of the epoch: {}.",
                100.0 * coverage,
                list(absent.iter().map(|(host, cause)| format!("{host} ({cause})")), 5)
            ),
            Self::SharingMovesWithheld => write!(
                f,
                "That is under half, so moves for sharing are withheld. Only those that must be made are planned."
            ),
            Self::ClassesThinned { one_in } => write!(
                f,
                "Overlaps were so varied that small classes were thinned, at worst to 1 in {one_in}."
            ),
            Self::VmsLeftOut { cause, vms } => write!(f, "Left out, as {cause}: {}.", list(vms, 5)),
            Self::UniformSampling { vms } => {
                write!(f, "Sharing is understated by uniform sampling: {}.", list(vms, 5))
            }
            Self::SamplesDropped { vms } => {
                write!(
                    f,
                    "Sharing may be understated, as the agent dropped samples: {}.",
                    list(vms, 5)
                )
            }
            Self::SharingEstimated => write!(
                f,
                "Sharing is an estimate from common backing files, not a measurement. Each linked clone is taken to \
                 read in every epoch as much of that file as it has read since it started, so savings are those of a \
                 boot storm, and VMs that are full copies show none without --sample. Bridges and CPU models were not compared."
            ),
            Self::NoCommonBackingFile => write!(
                f,
                "No two running VMs have read a common backing file. --sample, the agent or the cache finds sharing by content."
            ),
            Self::UnsharedDisks { vms } => write!(
                f,
                "A disk is not known to be shared for {}, and no such VM moves. If every host mounts the same storage, \
                 name its folder with --shared-path.",
                list(vms, 5)
            ),
            Self::SharingSampled { images } => write!(
                f,
                "Sharing is an estimate from what {} hold, not a measurement of reads. Each VM is taken to read in every \
                 epoch as much of its image as it has read since it started, so savings are those of a boot storm. \
                 Bridges and CPU models were not compared.",
                count(*images, "image")
            ),
            Self::ImagesNotSampled { images, cause } => write!(
                f,
                "{} could not be sampled, which takes this machine to have the hosts' storage under the same paths: {cause}.",
                count(*images, "image")
            ),
            Self::CacheAssumed => write!(f, "Every host is taken to have Kindred's cache."),
            Self::ReadsOfStorms => {
                write!(f, "These are the reads of the storms, and not of the last epoch.")
            }
        }
    }
}

impl Display for StatusNote {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::RefreshWorthwhile { vms, size } => write!(
                f,
                "{size} that {} wrote since attaching bypasses the cache. `kindred cache refresh` is worth it there.",
                list(vms, 5)
            ),
            Self::DigestsIncomplete { vms } => write!(
                f,
                "The images of {} are not yet digested in full, and are partly read uncached. `kindred cache status` shows how far they are.",
                list(vms, 5)
            ),
            Self::UnknownHostInConfig(host) => {
                write!(
                    f,
                    "kindred.toml describes {}, which has not joined; {}",
                    host.name,
                    advice(host)
                )
            }
            Self::UnknownVmInRule(vm) => {
                write!(
                    f,
                    "A rule in kindred.toml names {}, which is no VM; {}",
                    vm.name,
                    advice(vm)
                )
            }
            Self::UnknownDiskInRule(disk) => write!(
                f,
                "A rule in kindred.toml names {}, which is no disk; {}",
                disk.name,
                advice(disk)
            ),
            Self::UnknownDatastoreInConfig(name) => write!(
                f,
                "kindred.toml describes the datastore {name}, which no host has; check its location against `kindred datastores`."
            ),
            Self::OldImagesKept { count: images, size } => write!(
                f,
                "Moves have left {} of {size}: `kindred clean` lists them.",
                count(*images, "old image")
            ),
            Self::RowsDamaged { count: rows, tables } => write!(
                f,
                "The state had {} in the last day, in {}: `kindred doctor` says what that has cost.",
                count(*rows, "damaged row"),
                list(tables.iter().map(|table| table_or_index(table)), 6)
            ),
        }
    }
}

pub(super) fn table_or_index(name: &str) -> &str {
    if name.is_empty() { "an index" } else { name }
}
