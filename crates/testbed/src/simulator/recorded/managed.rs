//! A week in which Kindred places the VMs. Moves take no time.

use std::collections::BTreeSet;

use anyhow::Result;
use model::{Bytes, Plan};

use super::control_plane::{ControlPlane, EPOCH, EpochEvents};
use super::host_cache::{CacheSetup, HostCache};
use super::timeline::{DAY, DAYS, Daily, Timeline};

/// A VM that one plan left on another host. It may have waited on a third on its way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Relocation {
    pub(super) time: u32,
    pub(super) vm: usize,
    pub(super) to: usize,
}

pub(super) struct ManagedWeek {
    pub(super) storage_reads: Daily,
    /// For each step of a running VM, its whole memory.
    pub(super) copied_memory: Daily,
    pub(super) relocations: Vec<Relocation>,
    /// Each VM's host.
    placement: Vec<usize>,
}

impl ManagedWeek {
    pub(super) fn simulate(timeline: &Timeline, cache_size: Bytes) -> Result<Self> {
        let mut caches = Vec::new();
        for _ in 0..timeline.scenario.hosts {
            caches.push(HostCache::new(timeline, CacheSetup::kindred(cache_size))?);
        }
        let mut control_plane = ControlPlane::new(timeline, cache_size)?;
        let mut week = Self {
            storage_reads: timeline.overlay_reads,
            copied_memory: Daily::default(),
            relocations: Vec::new(),
            placement: timeline.first_placement(),
        };
        let last_read = timeline.reads.last().map_or(0, |read| read.time);
        let epochs = (DAYS as u32 * DAY / EPOCH).max(last_read / EPOCH + 1);
        let mut later_reads = &timeline.reads[..];
        for number in 1..=epochs {
            let ends = number * EPOCH;
            let (reads, rest) =
                later_reads.split_at(later_reads.partition_point(|read| read.time < ends));
            later_reads = rest;
            let mut fetched = vec![Bytes::ZERO; caches.len()];
            for read in reads {
                let host = week.placement[usize::from(read.vm)];
                if !caches[host].serve(read) {
                    fetched[host] += timeline.block_bytes();
                    week.storage_reads.add_at(read.time, timeline.block_bytes());
                }
            }
            let epoch = EpochEvents { ends, reads, fetched: &fetched, placement: &week.placement };
            let plan = control_plane.close(&epoch, &caches)?;
            week.carry_out(timeline, &plan, ends, &mut caches)?;
        }
        Ok(week)
    }

    fn carry_out(
        &mut self,
        timeline: &Timeline,
        plan: &Plan,
        time: u32,
        caches: &mut [HostCache],
    ) -> Result<()> {
        let before = self.placement.clone();
        for step in &plan.moves {
            let vm: usize = step.vm.as_str().parse()?;
            self.placement[vm] = step.to.as_str().parse()?;
            if timeline.guests[vm].is_running(time) {
                self.copied_memory.add_at(time, timeline.scenario.vm_memory(timeline.recordings));
            }
        }
        for (vm, (&from, &to)) in before.iter().zip(&self.placement).enumerate() {
            if from != to {
                caches[from].note_departure(vm);
                self.relocations.push(Relocation { time, vm, to });
            }
        }
        Ok(())
    }

    /// How many hosts end the week with VMs of more than one group.
    pub(super) fn mixed_hosts(&self, timeline: &Timeline) -> usize {
        let mut groups = vec![BTreeSet::new(); timeline.scenario.hosts];
        for (guest, &host) in timeline.guests.iter().zip(&self.placement) {
            groups[host].insert(guest.group);
        }
        groups.iter().filter(|groups| groups.len() > 1).count()
    }

    /// How many VMs were moved by more than one plan.
    pub(super) fn moved_twice(&self) -> usize {
        let mut times_moved = vec![0; self.placement.len()];
        for relocation in &self.relocations {
            times_moved[relocation.vm] += 1;
        }
        times_moved.into_iter().filter(|&times| times > 1).count()
    }
}
