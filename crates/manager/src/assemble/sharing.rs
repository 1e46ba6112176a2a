//! Decides whose samples count in an epoch, and turns the nodes' sharing classes into the snapshot's sharing.

use std::collections::{HashMap, HashSet};

use model::sampling::{Level, Method};
use model::sharing::{Classes, RangeClasses, max_readers};
use model::{
    Blocks, Bytes, HostName, Measurement, Sentence, SharingClass, Snapshot, VmId, VmName, VmState,
};
use protocol::identity::PeerId;
use protocol::peer::{ChannelStats, EpochReport, MAX_REPORTING_VMS};

use super::view::ClusterView;
use crate::reasons::{NodeAbsence, SampleExclusion, SharingNote};
use crate::records::{SampleSummaries, SampleSummary};

/// All VMs are compared at the thinnest rate. So one that samples over 2² times as thinly as the median is left out.
const MAX_THINNER: u32 = 2;

/// With less of the hash space than this, most of the cluster is out of reach or out of step, and no VM moves for sharing.
const MIN_COVERAGE: f64 = 0.5;

/// One node of an epoch, with its report or the reason why it does not count.
pub(crate) struct EpochMember {
    pub(crate) host: HostName,
    pub(crate) node: PeerId,
    pub(crate) report: Result<EpochReport, NodeAbsence>,
}

impl EpochMember {
    /// The VMs that reported to this node.
    pub(crate) fn vms(&self) -> &[(VmId, ChannelStats)] {
        let vms = self.report.as_ref().map_or(&[][..], |report| &report.vms);
        &vms[..vms.len().min(MAX_REPORTING_VMS as usize)]
    }
}

/// Whose samples count in an epoch.
pub(crate) struct SampleSelection {
    members: Vec<EpochMember>,
    /// The rate at which all VMs are compared.
    pub(crate) rate: Level,
    /// For each VM as the nodes number them, its position in the snapshot if its samples count.
    counted: Vec<Option<u32>>,
    summaries: SampleSummaries,
    notes: VmNotes,
}

impl SampleSelection {
    pub(crate) fn new(mut members: Vec<EpochMember>, view: &ClusterView) -> Self {
        leave_out_broken_links(&mut members);
        let reporting = members.iter().filter(|member| member.report.is_ok());
        let reporting_hosts: HashSet<&HostName> = reporting.map(|member| &member.host).collect();
        // The nodes number the VMs through, in the order of the members and of their reports.
        let mut reports: HashMap<(&HostName, VmId), (usize, &ChannelStats)> = HashMap::new();
        let mut counted = Vec::new();
        for member in &members {
            for (vm, stats) in member.vms() {
                reports.insert((&member.host, *vm), (counted.len(), stats));
                counted.push(None);
            }
        }
        // A node speaks only for the VMs that libvirt shows on its own host.
        let running = view.vms().zip(0u32..).filter_map(|((vm, domain), position)| {
            let host = vm.host.as_ref().filter(|_| vm.state == VmState::Running)?;
            Some((position, vm, domain, host, reports.get(&(host, domain.id)).copied()))
        });
        let stats = running.clone().filter_map(|(.., report)| Some(report?.1));
        let (rate, thinnest) = common_rate(stats);

        let mut summaries = SampleSummaries::new();
        let mut notes = VmNotes::default();
        for (position, vm, domain, host, report) in running {
            let exclusion = match report {
                Some((_, stats)) => exclusion(stats, thinnest),
                None if !domain.has_channel && !domain.is_cached => continue,
                None if reporting_hosts.contains(host) => Some(SampleExclusion::NoSamples),
                None => Some(SampleExclusion::NodeLeftOut),
            };
            let mut summary = SampleSummary::default();
            if let Some((number, stats)) = report {
                summary = summarize(stats);
                notes.check_quality(&vm.name, stats);
                counted[number] = exclusion.is_none().then_some(position);
            }
            if let Some(cause) = exclusion {
                summary.leave_out(Sentence::of(&cause));
                notes.leave_out(&vm.name, cause);
            }
            summaries.insert(vm.name.clone(), summary);
        }
        Self { members, rate, counted, summaries, notes }
    }

    /// The hosts whose ranges of the hash space are complete.
    pub(crate) fn range_owners(&self) -> impl Iterator<Item = &HostName> {
        self.members.iter().filter(|member| member.report.is_ok()).map(|member| &member.host)
    }

    /// How many VMs reported to each member.
    pub(crate) fn vm_counts(&self) -> Vec<u32> {
        self.members.iter().map(|member| member.vms().len() as u32).collect()
    }

    /// Takes the answers of the [`range_owners`](Self::range_owners), in their order. `seed` is for thinning.
    pub(crate) fn add_sharing(
        mut self,
        snapshot: &mut Snapshot,
        answers: Vec<Result<RangeClasses, NodeAbsence>>,
        seed: u64,
    ) -> SampleSummaries {
        let ranges = self.valid_ranges(answers);
        let coverage = ranges.len() as f64 / self.members.len().max(1) as f64;
        // The ranges that answered are a fair sample of all, so their counts are scaled up.
        let scale = if ranges.is_empty() { 1.0 } else { coverage };
        let blocks_per_count = self.rate.one_in() as f64 / scale;
        let Classes { classes, thinning } = self.sum(ranges, seed);
        let mut read = vec![Bytes::ZERO; snapshot.vms.len()];
        for class in classes {
            let blocks = Blocks::new(class.count).scaled(blocks_per_count);
            let mut vms = Vec::new();
            for vm in class.readers {
                read[vm as usize] += blocks.bytes();
                vms.push(snapshot.vms[vm as usize].name.clone());
            }
            snapshot.sharing.push(SharingClass { vms, blocks });
        }
        for (vm, read_bytes) in snapshot.vms.iter_mut().zip(read) {
            if let Some(summary) = self.summaries.get_mut(&vm.name) {
                summary.read_bytes = read_bytes;
                vm.unmeasured = summary.left_out.is_some();
                vm.fresh_percent = summary.fresh_percent.min(100).into();
            }
            vm.unmeasured |= coverage < MIN_COVERAGE;
        }
        self.add_fetched_bytes(snapshot);

        let mut measurement = Measurement::new(blocks_per_count * thinning as f64);
        let epoch_notes = self.epoch_notes(coverage, thinning);
        for note in epoch_notes.into_iter().chain(self.notes.into_notes()) {
            measurement.add_note(Sentence::of(&note));
        }
        snapshot.measurement = Some(measurement);
        snapshot.update_version();
        self.summaries
    }

    /// A member whose answer is missing or invalid is left out of the epoch.
    fn valid_ranges(
        &mut self,
        answers: Vec<Result<RangeClasses, NodeAbsence>>,
    ) -> Vec<RangeClasses> {
        let vm_count = self.counted.len();
        let owners = self.members.iter_mut().filter(|member| member.report.is_ok());
        let mut ranges = Vec::new();
        for (member, answer) in owners.zip(answers) {
            match answer {
                Ok(range) if is_valid(&range, vm_count) => ranges.push(range),
                Ok(_) => member.report = Err(NodeAbsence::InvalidAnswer),
                Err(absence) => member.report = Err(absence),
            }
        }
        ranges
    }

    /// Adds the ranges up, with the readers numbered as in the snapshot, and without those that do not count.
    fn sum(&self, ranges: Vec<RangeClasses>, seed: u64) -> Classes {
        let mut alone = vec![0u64; self.counted.len()];
        let mut parts = Vec::new();
        for range in ranges {
            for (sum, count) in alone.iter_mut().zip(range.alone) {
                *sum = sum.saturating_add(count);
            }
            parts.push(range.shared);
        }
        parts.push(RangeClasses { alone, shared: Classes::from_counts([]) }.into());
        for class in parts.iter_mut().flat_map(|part| &mut part.classes) {
            let readers = class.readers.iter().filter_map(|&vm| self.counted[vm as usize]);
            class.readers = readers.collect();
            class.readers.sort_unstable();
        }
        // The nodes have kept to the bound already, unless they are so many that wide classes exceed their shares.
        let max_readers = max_readers(self.counted.len()) * 5 / 4;
        Classes::sum(parts).thinned(max_readers, seed)
    }

    fn add_fetched_bytes(&self, snapshot: &mut Snapshot) {
        let members = self.members.iter();
        let fetched: HashMap<&HostName, Bytes> =
            members.filter_map(|it| Some((&it.host, it.report.as_ref().ok()?.fetched?))).collect();
        for host in &mut snapshot.hosts {
            host.fetched = fetched.get(&host.name).copied();
        }
    }

    fn epoch_notes(&self, coverage: f64, thinning: u64) -> Vec<SharingNote> {
        let mut notes = Vec::new();
        if coverage < 1.0 {
            let absent = self.members.iter().filter_map(|member| {
                Some((member.host.clone(), member.report.as_ref().err()?.clone()))
            });
            notes.push(SharingNote::SharingScaledUp { coverage, absent: absent.collect() });
        }
        if coverage < MIN_COVERAGE {
            notes.push(SharingNote::SharingMovesWithheld);
        }
        if thinning > 1 {
            notes.push(SharingNote::ClassesThinned { one_in: thinning });
        }
        notes
    }
}

/// The VMs about whose samples there is something to say.
#[derive(Default)]
struct VmNotes {
    left_out: Vec<(SampleExclusion, Vec<VmName>)>,
    sampled_uniformly: Vec<VmName>,
    dropped_samples: Vec<VmName>,
}

impl VmNotes {
    fn leave_out(&mut self, vm: &VmName, cause: SampleExclusion) {
        match self.left_out.iter_mut().find(|(known, _)| *known == cause) {
            Some((_, vms)) => vms.push(vm.clone()),
            None => self.left_out.push((cause, vec![vm.clone()])),
        }
    }

    fn check_quality(&mut self, vm: &VmName, stats: &ChannelStats) {
        if stats.method == Method::Uniform {
            self.sampled_uniformly.push(vm.clone());
        }
        if stats.dropped > stats.reads / 20 {
            self.dropped_samples.push(vm.clone());
        }
    }

    fn into_notes(self) -> Vec<SharingNote> {
        let left_out = self.left_out.into_iter();
        let mut notes: Vec<_> =
            left_out.map(|(cause, vms)| SharingNote::VmsLeftOut { cause, vms }).collect();
        if !self.sampled_uniformly.is_empty() {
            notes.push(SharingNote::UniformSampling { vms: self.sampled_uniformly });
        }
        if !self.dropped_samples.is_empty() {
            notes.push(SharingNote::SamplesDropped { vms: self.dropped_samples });
        }
        notes
    }
}

/// Gives the rate at which the VMs are compared, and the thinnest that would have been accepted.
fn common_rate<'a>(all: impl Iterator<Item = &'a ChannelStats>) -> (Level, Level) {
    let usable = all.filter(|stats| stats.fault.is_none());
    let mut rates: Vec<Level> = usable.filter_map(|stats| stats.rate).collect();
    rates.sort_unstable();
    let median = rates.get(rates.len().saturating_sub(1) / 2);
    let thinnest = median.map_or(Level::DEFAULT, |median| median.thinner(MAX_THINNER));
    let rate = rates.into_iter().rfind(|&rate| rate <= thinnest).unwrap_or(Level::DEFAULT);
    (rate, thinnest)
}

fn exclusion(stats: &ChannelStats, thinnest: Level) -> Option<SampleExclusion> {
    match (&stats.fault, stats.rate) {
        (Some(fault), _) => Some(SampleExclusion::ChannelFault(fault.clone())),
        (None, None) => Some(SampleExclusion::NothingReadable),
        (None, Some(rate)) if rate > thinnest => {
            Some(SampleExclusion::SampledTooThinly { limit: thinnest })
        }
        (None, Some(_)) => None,
    }
}

fn summarize(stats: &ChannelStats) -> SampleSummary {
    SampleSummary {
        one_in: stats.rate.map(Level::one_in),
        fresh_percent: stats.fresh_percent,
        dropped_samples: stats.dropped,
        damaged_frames: stats.damaged_frames,
        ..SampleSummary::default()
    }
}

fn is_valid(range: &RangeClasses, vm_count: usize) -> bool {
    let are_valid = |readers: &[u32]| {
        readers.is_sorted_by(|a, b| a < b) && readers.iter().all(|&vm| (vm as usize) < vm_count)
    };
    range.alone.len() <= vm_count
        && range.shared.classes.iter().all(|class| are_valid(&class.readers))
}

/// A lost batch of samples spoils either its sender's VMs or its receiver's range, so one of the two must be left out.
/// The member with the most broken links goes first.
fn leave_out_broken_links(members: &mut [EpochMember]) {
    loop {
        let included = members.iter().enumerate().filter(|(_, member)| member.report.is_ok());
        let positions: HashMap<PeerId, usize> =
            included.map(|(position, member)| (member.node, position)).collect();
        let mut broken_links = vec![0; members.len()];
        for (sender, member) in members.iter().enumerate() {
            let unreached = member.report.iter().flat_map(|report| &report.unreached);
            for &receiver in unreached.filter_map(|node| positions.get(node)) {
                broken_links[sender] += 1;
                broken_links[receiver] += 1;
            }
        }
        let worst = broken_links.into_iter().enumerate().max_by_key(|&(_, count)| count);
        let Some((worst, 1..)) = worst else { return };
        members[worst].report = Err(NodeAbsence::SamplesLost);
    }
}

#[cfg(test)]
mod tests {
    use model::inventory::Activity::Running;
    use model::text::list;
    use protocol::identity::Identity;

    use super::*;
    use crate::assemble::hosts_and_vms;
    use crate::config::Config;
    use crate::records::examples::host;

    /// Host `hN` runs the one VM `vN`, sampled at 1 in 2^`rates[N]`.
    fn cluster(rates: &[u32]) -> (Vec<EpochMember>, ClusterView) {
        let hosts: Vec<_> = (0..rates.len())
            .map(|n| host(&format!("h{n}"), &[(n as u128, &format!("v{n}"), Running)]))
            .collect();
        let members = hosts.iter().zip(rates).zip(0..).map(|((host, &rate), vm)| {
            let stats = ChannelStats {
                rate: Some(Level::EVERY_BLOCK.thinner(rate)),
                ..ChannelStats::default()
            };
            let report =
                Ok(EpochReport { vms: vec![(VmId::from(vm), stats)], ..EpochReport::default() });
            EpochMember { host: host.name.clone(), node: Identity::generate().id(), report }
        });
        (members.collect(), hosts_and_vms(&Config::default(), &hosts))
    }

    #[test]
    fn rates_compare_at_the_coarser_and_one_far_thinner_is_left_out() {
        let (members, mut view) = cluster(&[6, 7, 6, 12]);
        let selection = SampleSelection::new(members, &view);
        assert_eq!(
            (selection.rate.one_in(), &selection.counted[..]),
            (128, &[Some(0), Some(1), Some(2), None][..])
        );
        let classes = RangeClasses {
            alone: vec![1, 0, 0, 1],
            shared: Classes::from_counts([(vec![0, 3], 1)]),
        };
        selection.add_sharing(&mut view.snapshot, vec![Ok(classes); 4], 0);
        let only = SharingClass { vms: vec!["v0".parse().unwrap()], blocks: Blocks::new(8 * 128) };
        assert_eq!(view.snapshot.sharing, [only]);
        assert_eq!(
            view.snapshot.measurement.unwrap().notes,
            ["Left out, as it sampled more thinly than 1 in 256: v3."]
        );
        assert!(view.snapshot.vms[3].unmeasured);
    }

    #[test]
    fn a_cut_off_node_and_a_senseless_one_are_left_out_and_the_rest_is_scaled() {
        let (mut members, mut view) = cluster(&[6; 4]);
        let cut_off = members[0].node;
        members[1..]
            .iter_mut()
            .for_each(|member| member.report.as_mut().unwrap().unreached = vec![cut_off]);
        let selection = SampleSelection::new(members, &view);
        assert_eq!(list(selection.range_owners(), 9), "h1, h2 and h3");
        let answers = [vec![0, 1], vec![0, 1], vec![0, 99]].map(|readers| {
            Ok(RangeClasses { alone: Vec::new(), shared: Classes::from_counts([(readers, 10)]) })
        });
        selection.add_sharing(&mut view.snapshot, answers.into(), 0);
        let class = &view.snapshot.sharing[0];
        assert_eq!(
            (list(&class.vms, 9), class.blocks),
            ("v1 and v2".to_owned(), Blocks::new(20 * 64 * 2))
        );
        assert!(
            view.snapshot.measurement.unwrap().notes[0]
                .starts_with("Sharing is scaled up from 50% of the hash space")
        );
    }
}
