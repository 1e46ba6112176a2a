//! What this host's VMs report during one epoch.

use std::collections::HashMap;

use model::sampling::{self, ContentSample, Key};
use model::{Direction, VmId};
use protocol::cache::Counters;
use protocol::codec::CodecError;
use protocol::guest::Report;
use protocol::peer::{ChannelFault, ChannelStats, MAX_REPORTING_VMS};

use super::novelty::Novelty;
use super::outbox::Outbox;

/// The most samples that one VM may report in an epoch. At 1 in 64 they stand for 1 TiB.
const MAX_SAMPLES_PER_VM: usize = 1 << 22;

struct ReportingVm {
    /// What it goes by in a batch.
    number: u32,
    stats: ChannelStats,
}

pub(super) struct Collection {
    epoch: u64,
    pub(super) outbox: Outbox,
    vms: HashMap<VmId, ReportingVm>,
    /// What each VM read, for the manager's history of sharing.
    pub(super) content: HashMap<VmId, ContentSample>,
    /// The cache's counters when the epoch opened.
    pub(super) first_counters: Option<Counters>,
}

impl Collection {
    pub(super) fn new(epoch: u64, outbox: Outbox, first_counters: Option<Counters>) -> Self {
        Self { epoch, outbox, vms: HashMap::new(), content: HashMap::new(), first_counters }
    }

    /// `novelty` outlasts epochs.
    pub(super) fn add(
        &mut self,
        vm: VmId,
        frame: Result<Report, CodecError>,
        novelty: &mut HashMap<VmId, Novelty>,
    ) {
        let next = self.vms.len() as u32;
        if next >= MAX_REPORTING_VMS && !self.vms.contains_key(&vm) {
            return;
        }
        let first_report = ReportingVm { number: next, stats: ChannelStats::default() };
        let ReportingVm { number, stats } = self.vms.entry(vm).or_insert(first_report);
        let keys = account(stats, frame);
        if let Some(rate) = stats.rate {
            let sample = self.content.entry(vm).or_insert_with(|| ContentSample::new(rate));
            sample.thin_to(rate);
            for &key in &keys {
                sample.insert(key);
            }
        }
        novelty.entry(vm).or_insert_with(|| Novelty::new(self.epoch)).note(self.epoch, &keys);
        self.outbox.post(*number, keys);
    }

    /// Returns each VM's figures, in the order of their numbers. It drops the novelty of the VMs that did not report.
    pub(super) fn take_stats(
        &mut self,
        novelty: &mut HashMap<VmId, Novelty>,
    ) -> Vec<(VmId, ChannelStats)> {
        novelty.retain(|vm, _| self.vms.contains_key(vm));
        let mut vms: Vec<_> = self.vms.drain().collect();
        vms.sort_unstable_by_key(|(_, reporting)| reporting.number);
        let complete = |(vm, ReportingVm { mut stats, .. })| {
            if let Some(novelty) = novelty.get_mut(&vm) {
                stats.fresh_percent = novelty.close(self.epoch);
            }
            (vm, stats)
        };
        vms.into_iter().map(complete).collect()
    }
}

/// Adds the frame to the VM's figures, and returns the keys that count toward sharing.
fn account(stats: &mut ChannelStats, frame: Result<Report, CodecError>) -> Vec<Key> {
    match frame {
        Ok(report) if report.sampling_version == sampling::VERSION => {
            let reads = report.samples.iter().filter(|sample| sample.direction == Direction::Read);
            let keys: Vec<Key> =
                reads.map(|sample| Key::new(sample.fingerprint, sample.level)).collect();
            stats.rate = stats.rate.max(Some(report.rate));
            stats.method = stats.method.max(report.method);
            stats.dropped = stats.dropped.saturating_add(report.dropped);
            stats.reads += keys.len() as u64;
            if stats.reads <= MAX_SAMPLES_PER_VM as u64 {
                return keys;
            }
            stats.fault = Some(ChannelFault::TooManySamples { limit: MAX_SAMPLES_PER_VM as u64 });
        }
        Ok(_) | Err(CodecError::Version { .. }) => {
            stats.fault = Some(ChannelFault::IncompatibleAgent);
        }
        Err(_) => stats.damaged_frames += 1,
    }
    Vec::new()
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::{Level, Method, Sample};

    use super::*;

    fn report(rate: u32) -> Report {
        let sample = |direction| Sample {
            fingerprint: Fingerprint([1; 20]),
            direction,
            level: Level::THINNEST,
        };
        let samples = vec![sample(Direction::Read), sample(Direction::Write)];
        Report {
            sampling_version: 1,
            method: Method::Content,
            rate: Level::EVERY_BLOCK.thinner(rate),
            dropped: u64::MAX,
            disks: Vec::new(),
            samples,
        }
    }

    #[test]
    fn only_reads_count_and_the_thinnest_rate_is_kept() {
        let mut stats = ChannelStats::default();
        assert_eq!([7, 6].map(|rate| account(&mut stats, Ok(report(rate))).len()), [1, 1]);
        assert_eq!((stats.rate.unwrap().one_in(), stats.reads, stats.fault), (128, 2, None));
    }

    #[test]
    fn a_flood_and_another_sampling_function_are_left_out() {
        let mut flooded =
            ChannelStats { reads: MAX_SAMPLES_PER_VM as u64, ..ChannelStats::default() };
        assert!(account(&mut flooded, Ok(report(6))).is_empty() && flooded.fault.is_some());
        let mut newer = ChannelStats::default();
        assert!(
            account(&mut newer, Ok(Report { sampling_version: 2, ..report(6) })).is_empty()
                && newer.fault.is_some()
        );
    }
}
