//! A cluster with a history, which tests take through epochs and days.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use model::history::{EndedStorm, EpochReads, History, VmReads};
use model::sampling::{ContentSample, Key, Level, uniform_level};
use model::sharing::Classes;
use model::{Blocks, Bytes, Fingerprint, Host, Plan, SharingClass, Snapshot, Storm, Vm, VmName};

pub(crate) const EPOCH: u64 = 90;
pub(crate) const DAY: u64 = 86_400 / EPOCH;

/// Content is numbered in MiB, and sampled at one block in each.
fn sample(content: Range<u32>) -> ContentSample {
    let rate = Level::EVERY_BLOCK.thinner(8);
    let mut sample = ContentSample::new(rate);
    for mib in content {
        let fingerprint = Fingerprint::of(&mib.to_le_bytes());
        sample.insert(Key::new(fingerprint, uniform_level(fingerprint, rate)));
    }
    sample
}

/// The 1,000 MiB of an image.
pub(crate) fn image(number: u32) -> Range<u32> {
    number * 1000..(number + 1) * 1000
}

#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) snapshot: Snapshot,
    pub(crate) history: History,
    pub(crate) epoch: u64,
    pub(crate) epoch_seconds: u64,
    /// Added to the wall clock.
    pub(crate) skew: i64,
}

impl Site {
    /// VMs of 1 GiB, named v0 and on, on the hosts given. They have been idle for some hours.
    pub(crate) fn new(hosts: usize, room: u64, cache: Option<Bytes>, placement: &[usize]) -> Self {
        let host = |n: usize| Host {
            cache_size: cache,
            ..Host::new(format!("h{n}").parse().expect("a name"), Bytes::gib(room), 16)
        };
        let hosts: Vec<Host> = (0..hosts).map(host).collect();
        let vms = placement.iter().enumerate().map(|(n, &host)| {
            let name = format!("v{n}").parse().expect("a name");
            Vm::new(name, Some(hosts[host].name.clone()), Bytes::gib(1), 1)
        });
        let snapshot = Snapshot::new(hosts.clone(), vms.collect());
        let mut site =
            Self { snapshot, history: History::default(), epoch: 0, epoch_seconds: EPOCH, skew: 0 };
        site.idle(200);
        site
    }

    /// v0 and v1 read one image, v2 and v3 another, and each host has one of each. A cache holds one image.
    pub(crate) fn mixed() -> Self {
        Self::new(2, 3, Some(Bytes::mib(1200)), &[0, 1, 0, 1])
    }

    pub(crate) fn epoch(&mut self, reads: &[(usize, Range<u32>)]) -> Option<EndedStorm> {
        let name = |vm: usize| self.snapshot.vms[vm].name.clone();
        let mut vms: BTreeMap<VmName, VmReads> =
            (0..self.snapshot.vms.len()).map(|vm| (name(vm), sample(0..0).into())).collect();
        let mut readers: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
        for (vm, content) in reads {
            vms.insert(name(*vm), sample(content.clone()).into());
            content.clone().for_each(|mib| readers.entry(mib).or_default().push(*vm as u32));
        }
        let classes = Classes::from_counts(readers.into_values().map(|vms| (vms, 256))).classes;
        let sharing = classes.iter().map(|class| SharingClass {
            vms: class.readers.iter().map(|&vm| name(vm as usize)).collect(),
            blocks: Blocks::new(class.count),
        });
        let sharing = sharing.collect();
        let before = std::mem::replace(&mut self.snapshot.sharing, sharing);
        self.snapshot.earlier_sharing.insert(0, before);
        self.snapshot.earlier_sharing.truncate(2);
        self.epoch += 1;
        let reads = EpochReads {
            number: self.epoch,
            ended_at: (1 << 30 | (self.epoch * self.epoch_seconds))
                .saturating_add_signed(self.skew),
            length: Duration::from_secs(self.epoch_seconds),
            vms,
        };
        self.history.record(&self.snapshot, reads)
    }

    /// Returns the last storm that ended meanwhile.
    pub(crate) fn idle(&mut self, epochs: u64) -> Option<EndedStorm> {
        (0..epochs).filter_map(|_| self.epoch(&[])).fold(None, |_, ended| Some(ended))
    }

    /// Each VM reads its image in one epoch, two epochs after the VM before it. No epoch shows any sharing.
    pub(crate) fn storm(&mut self, images: &[(usize, u32)]) -> Option<EndedStorm> {
        for &(vm, number) in images {
            self.epoch(&[(vm, image(number))]);
            self.epoch(&[]);
        }
        self.idle(4)
    }

    pub(crate) fn morning(&mut self) -> Option<EndedStorm> {
        self.idle(DAY - self.epoch % DAY);
        self.storm(&[(0, 0), (1, 0), (2, 1), (3, 1)])
    }

    /// Goes through a file, as a snapshot that an operator saves.
    pub(crate) fn plan(&mut self) -> Plan {
        self.history.add_to(&mut self.snapshot);
        let saved = serde_json::to_vec(&self.snapshot).expect("JSON");
        planner::plan(&Snapshot::read(&saved[..]).expect("a valid snapshot")).expect("a sound plan")
    }

    pub(crate) fn make(&mut self, plan: &Plan) {
        for step in &plan.moves {
            let vm = self.snapshot.vms.iter_mut().find(|vm| vm.name == step.vm).expect("its VM");
            vm.host = Some(step.to.clone());
        }
        self.history.note_plan(plan);
    }

    pub(crate) fn are_together(&self, first: usize, second: usize) -> bool {
        self.snapshot.vms[first].host == self.snapshot.vms[second].host
    }

    pub(crate) fn storms(&mut self) -> Vec<Storm> {
        self.history.add_to(&mut self.snapshot);
        self.snapshot.history.clone().unwrap_or_default().storms
    }

    /// Has every cache fetch so much in each of the next epochs.
    pub(crate) fn set_fetched(&mut self, mib: u64) {
        self.snapshot.hosts.iter_mut().for_each(|host| host.fetched = Some(Bytes::mib(mib)));
    }

    /// All read at once, and each cache fetches so much for it.
    pub(crate) fn measured_morning(&mut self, mib: u64) -> Option<EndedStorm> {
        self.set_fetched(1);
        self.idle(DAY - self.epoch % DAY);
        self.set_fetched(1 + mib);
        self.epoch(&[(0, image(0)), (1, image(0)), (2, image(1)), (3, image(1))]);
        self.set_fetched(1);
        self.idle(4)
    }
}

pub(crate) fn says(plan: &Plan, words: &str) -> bool {
    plan.notes.iter().any(|note| note.contains(words))
}
