//! Decides whose samples count in an epoch, and turns the nodes' classes into the snapshot's sharing.

use std::collections::{BTreeMap, HashMap};

use model::sampling::{Level, Method};
use model::sharing::{Classes, RangeClasses, max_readers};
use model::text::list;
use model::{Blocks, Bytes, HostName, Measurement, SharingClass, Snapshot, VmId, VmName, VmState};
use protocol::identity::PeerId;
use protocol::peer::{ChannelStats, EpochReport, MAX_HEARD_VMS};

use super::survey::Survey;
use crate::views::Reading;

/// A VM that samples more than 2² times as thinly as the median VM is left out, so that it does not coarsen them all.
const MAX_THINNER: u32 = 2;

/// With less of the hash space, most of the cluster is out of reach or out of step, and no VM moves for what is left.
const MIN_COVERAGE: f64 = 0.5;

/// Why a VM is left out whose node was in the epoch.
pub(super) const NO_SAMPLES: &str = "no samples came";

/// How one member of the epoch closed it, or why it did not.
pub(super) struct Member {
    pub(super) host: HostName,
    pub(super) node: PeerId,
    pub(super) closing: Result<EpochReport, String>,
}

impl Member {
    pub(super) fn heard(&self) -> &[(VmId, ChannelStats)] {
        let heard = self.closing.as_ref().map_or(&[][..], |closing| &closing.heard);
        &heard[..heard.len().min(MAX_HEARD_VMS as usize)]
    }
}

pub(super) struct Tally {
    members: Vec<Member>,
    /// The rate at which all VMs are compared.
    pub(super) rate: Level,
    /// For each VM as the nodes number them, its position in the snapshot if it counts.
    counted: Vec<Option<u32>>,
    readings: BTreeMap<VmName, Reading>,
    notes: Vec<String>,
}

impl Tally {
    pub(super) fn new(mut members: Vec<Member>, survey: &Survey) -> Self {
        leave_out_broken_links(&mut members);
        let closings: HashMap<&HostName, &EpochReport> =
            members.iter().filter_map(|m| Some((&m.host, m.closing.as_ref().ok()?))).collect();
        // A node speaks only for the VMs that libvirt shows on its own host.
        let in_order = members.iter().flat_map(|m| m.heard().iter().map(move |vm| (&m.host, vm)));
        let mut counted = vec![None; in_order.clone().count()];
        let heard: HashMap<(&HostName, VmId), (usize, &ChannelStats)> = in_order
            .enumerate()
            .map(|(n, (host, (vm, heard)))| ((host, *vm), (n, heard)))
            .collect();
        let running =
            survey.snapshot.vms.iter().enumerate().filter(|(_, vm)| vm.state == VmState::Running);
        let vms: Vec<_> = running
            .filter_map(|(position, vm)| Some((position, vm, vm.host.as_ref()?)))
            .map(|(position, vm, host)| {
                (position, vm, host, heard.get(&(host, survey.domains[position].id)))
            })
            .collect();
        let mut rates: Vec<Level> = vms
            .iter()
            .filter_map(|(.., heard)| heard.filter(|(_, heard)| heard.fault.is_none())?.1.rate)
            .collect();
        rates.sort_unstable();
        let thinnest = rates
            .get(rates.len().saturating_sub(1) / 2)
            .map_or(Level::DEFAULT, |median| median.thinner(MAX_THINNER));
        let rate = rates.into_iter().rfind(|&rate| rate <= thinnest).unwrap_or(Level::DEFAULT);

        let mut readings = BTreeMap::new();
        let mut remarks: BTreeMap<String, Vec<&VmName>> = BTreeMap::new();
        for (position, vm, host, heard) in vms {
            let mut remark = |text: String| remarks.entry(text).or_default().push(&vm.name);
            let reading = match heard {
                Some((_, heard)) => reading(heard, thinnest, &mut remark),
                None if !survey.domains[position].has_channel
                    && !survey.domains[position].is_cached =>
                {
                    continue;
                }
                None if closings.contains_key(host) => left_out(NO_SAMPLES),
                None => left_out("its node was left out of the epoch"),
            };
            match &reading.left_out {
                Some(reason) => remark(format!("Left out, as {reason}")),
                None => {
                    heard.iter().for_each(|(number, _)| counted[*number] = Some(position as u32))
                }
            }
            readings.insert(vm.name.clone(), reading);
        }
        let notes = remarks
            .into_iter()
            .map(|(remark, vms)| format!("{remark}: {}.", list(vms, 5)))
            .collect();
        Self { members, rate, counted, readings, notes }
    }

    /// The hosts whose ranges are whole.
    pub(super) fn owners(&self) -> impl Iterator<Item = &HostName> {
        self.members.iter().filter(|member| member.closing.is_ok()).map(|member| &member.host)
    }

    /// How many VMs each member has heard.
    pub(super) fn heard(&self) -> Vec<u32> {
        self.members.iter().map(|member| member.heard().len() as u32).collect()
    }

    /// Takes the answers of the [`owners`](Self::owners), in their order.
    pub(super) fn finish(
        mut self,
        answers: Vec<Result<RangeClasses, String>>,
        snapshot: &mut Snapshot,
    ) -> BTreeMap<VmName, Reading> {
        let is_sound = |RangeClasses { alone, shared }: &RangeClasses| {
            let mut lists = shared.classes.iter().map(|class| &class.readers);
            alone.len() <= self.counted.len()
                && lists.all(|readers| {
                    readers.is_sorted_by(|a, b| a < b)
                        && readers.iter().all(|&vm| (vm as usize) < self.counted.len())
                })
        };
        let (mut ranges, mut alone) = (Vec::new(), vec![0u64; self.counted.len()]);
        for (member, answer) in
            self.members.iter_mut().filter(|member| member.closing.is_ok()).zip(answers)
        {
            match answer {
                Ok(range) if is_sound(&range) => {
                    for (sum, count) in alone.iter_mut().zip(range.alone) {
                        *sum = sum.saturating_add(count);
                    }
                    ranges.push(range.shared);
                }
                answer => {
                    member.closing =
                        Err(answer.err().unwrap_or("its answer made no sense".to_owned()))
                }
            }
        }
        let coverage = ranges.len() as f64 / self.members.len().max(1) as f64;
        let blocks_per_count =
            self.rate.one_in() as f64 / if ranges.is_empty() { 1.0 } else { coverage };
        ranges.push(RangeClasses { alone, shared: Classes::from_counts([]) }.into());
        for class in ranges.iter_mut().flat_map(|range| &mut range.classes) {
            class.readers.retain_mut(|vm| self.counted[*vm as usize].map(|at| *vm = at).is_some());
            class.readers.sort_unstable();
        }
        // The nodes have kept to the bound already, unless they are so many that wide classes exceed their shares.
        let most = max_readers(self.counted.len()) * 5 / 4;
        let Classes { classes, thinning } = Classes::sum(ranges).thinned(most, rand::random());
        let mut read = vec![Bytes::ZERO; snapshot.vms.len()];
        for class in classes {
            let blocks = Blocks::new(class.count).scaled(blocks_per_count);
            class.readers.iter().for_each(|&vm| read[vm as usize] += blocks.bytes());
            let vms = class.readers.iter().map(|&vm| snapshot.vms[vm as usize].name.clone());
            snapshot.sharing.push(SharingClass { vms: vms.collect(), blocks });
        }
        for (vm, read_bytes) in snapshot.vms.iter_mut().zip(read) {
            if let Some(reading) = self.readings.get_mut(&vm.name) {
                reading.read_bytes = read_bytes;
                (vm.unmeasured, vm.fresh_percent) =
                    (reading.left_out.is_some(), reading.fresh_percent.min(100).into());
            }
        }
        let fetched: HashMap<&HostName, _> = self
            .members
            .iter()
            .filter_map(|member| Some((&member.host, member.closing.as_ref().ok()?.fetched?)))
            .collect();
        snapshot.hosts.iter_mut().for_each(|host| host.fetched = fetched.get(&host.name).copied());

        let missing = self.members.iter().filter_map(|member| {
            Some(format!("{} ({})", member.host, member.closing.as_ref().err()?))
        });
        let mut notes = Vec::new();
        if coverage < 1.0 {
            let percent = 100.0 * coverage;
            notes.push(format!("Sharing is scaled up from {percent:.0}% of the hash space. Left out of the epoch: {}.", list(missing, 5)));
        }
        if coverage < MIN_COVERAGE {
            snapshot.vms.iter_mut().for_each(|vm| vm.unmeasured = true);
            notes.push("That is under half, so moves for sharing are withheld. Only those that must be made are planned.".to_owned());
        }
        if thinning > 1 {
            notes.push(format!("Overlaps were so varied that small classes were thinned, at worst to 1 in {thinning}."));
        }
        notes.extend(self.notes);
        snapshot.measurement = Some(Measurement {
            blocks_per_sample: blocks_per_count * thinning as f64,
            estimated: false,
            notes,
        });
        self.readings
    }
}

fn left_out(reason: &str) -> Reading {
    Reading { left_out: Some(reason.to_owned()), ..Reading::default() }
}

fn reading(heard: &ChannelStats, thinnest: Level, remark: &mut impl FnMut(String)) -> Reading {
    let left_out = heard.fault.clone().or_else(|| match heard.rate {
        None => Some("its channel carried nothing readable".to_owned()),
        Some(rate) => (rate > thinnest).then(|| format!("it sampled more thinly than {thinnest}")),
    });
    if heard.method == Method::Uniform {
        remark("Sharing is understated by uniform sampling".to_owned());
    }
    if heard.dropped > heard.reads / 20 {
        remark("Sharing may be understated, as the agent dropped samples".to_owned());
    }
    let one_in = heard.rate.map(Level::one_in);
    Reading {
        one_in,
        fresh_percent: heard.fresh_percent,
        dropped_samples: heard.dropped,
        damaged_frames: heard.damaged_frames,
        left_out,
        ..Reading::default()
    }
}

/// A lost batch spoils either its sender's VMs or its owner's range. Those at the most broken links go first.
fn leave_out_broken_links(members: &mut [Member]) {
    loop {
        let whole = members.iter().enumerate().filter(|(_, member)| member.closing.is_ok());
        let places: HashMap<PeerId, usize> =
            whole.map(|(place, member)| (member.node, place)).collect();
        let mut broken = vec![0; members.len()];
        for (sender, member) in members.iter().enumerate() {
            for &owner in member
                .closing
                .iter()
                .flat_map(|closing| &closing.unreached)
                .filter_map(|node| places.get(node))
            {
                broken[sender] += 1;
                broken[owner] += 1;
            }
        }
        let Some(worst) = (0..members.len())
            .filter(|&place| broken[place] > 0)
            .max_by_key(|&place| broken[place])
        else {
            return;
        };
        members[worst].closing =
            Err("samples did not get through between it and other nodes".to_owned());
    }
}

#[cfg(test)]
mod tests {
    use model::inventory::Activity::Running;
    use protocol::identity::Identity;

    use super::*;
    use crate::config::Config;
    use crate::daemon::survey::tests::sighting;

    /// Host `hN` runs the one VM `vN`, sampled at 1 in 2^`rates[N]`.
    fn cluster(rates: &[u32]) -> (Vec<Member>, Survey) {
        let hosts: Vec<_> = (0..rates.len())
            .map(|n| sighting(&format!("h{n}"), &[(n as u128, &format!("v{n}"), Running)]))
            .collect();
        let members = hosts.iter().zip(rates).zip(0..).map(|((host, &rate), vm)| {
            let heard = ChannelStats {
                rate: Some(Level::EVERY_BLOCK.thinner(rate)),
                ..ChannelStats::default()
            };
            let closing =
                Ok(EpochReport { heard: vec![(VmId::from(vm), heard)], ..EpochReport::default() });
            Member { host: host.name.clone(), node: Identity::generate().id(), closing }
        });
        (members.collect(), Survey::new(&Config::default(), &hosts))
    }

    #[test]
    fn rates_compare_at_the_coarser_and_one_far_thinner_is_left_out() {
        let (members, mut survey) = cluster(&[6, 7, 6, 12]);
        let tally = Tally::new(members, &survey);
        assert_eq!(
            (tally.rate.one_in(), &tally.counted[..]),
            (128, &[Some(0), Some(1), Some(2), None][..])
        );
        let classes = RangeClasses {
            alone: vec![1, 0, 0, 1],
            shared: Classes::from_counts([(vec![0, 3], 1)]),
        };
        tally.finish(vec![Ok(classes); 4], &mut survey.snapshot);
        let only = SharingClass { vms: vec!["v0".parse().unwrap()], blocks: Blocks::new(8 * 128) };
        assert_eq!(survey.snapshot.sharing, [only]);
        assert_eq!(
            survey.snapshot.measurement.unwrap().notes,
            ["Left out, as it sampled more thinly than 1 in 256: v3."]
        );
        assert!(survey.snapshot.vms[3].unmeasured);
    }

    #[test]
    fn a_cut_off_node_and_a_senseless_one_are_left_out_and_the_rest_is_scaled() {
        let (mut members, mut survey) = cluster(&[6; 4]);
        let cut_off = members[0].node;
        members[1..]
            .iter_mut()
            .for_each(|member| member.closing.as_mut().unwrap().unreached = vec![cut_off]);
        let tally = Tally::new(members, &survey);
        assert_eq!(list(tally.owners(), 9), "h1, h2 and h3");
        let answers = [vec![0, 1], vec![0, 1], vec![0, 99]].map(|readers| {
            Ok(RangeClasses { alone: Vec::new(), shared: Classes::from_counts([(readers, 10)]) })
        });
        tally.finish(answers.into(), &mut survey.snapshot);
        let class = &survey.snapshot.sharing[0];
        assert_eq!(
            (list(&class.vms, 9), class.blocks),
            ("v1 and v2".to_owned(), Blocks::new(20 * 64 * 2))
        );
        assert!(
            survey.snapshot.measurement.unwrap().notes[0]
                .starts_with("Sharing is scaled up from 50% of the hash space")
        );
    }
}
