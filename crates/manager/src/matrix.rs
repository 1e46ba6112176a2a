//! The data-sharing matrix, with similar VMs side by side.

use std::cmp::Reverse;

use anyhow::Result;
use model::sharing::{Class, Overlap};
use model::{Blocks, SharingClass, Snapshot, Vm, VmName};
use serde_json::{Value, json};

pub(crate) const MAX_ROWS: usize = 2000;

/// An epoch is quiet if the storms share so many times as much.
const QUIET_RATIO: u64 = 20;

model::keywords! {
    /// Whose reads a matrix shows.
    pub(crate) enum Period as "period" {
        Epoch = "epoch",
        Storms = "storms",
    }
}

impl Period {
    /// The epoch, unless it is one of the quiet ones between storms.
    pub(crate) fn most_telling(snapshot: &Snapshot) -> Self {
        let shared = |period: Self| -> Blocks {
            let classes = period.classes(snapshot).into_iter();
            classes
                .filter(|class| class.readers.len() > 1)
                .map(|class| Blocks::new(class.count))
                .sum()
        };
        let in_storms = shared(Self::Storms).get();
        let is_quiet = in_storms > 0 && shared(Self::Epoch).get() <= in_storms / QUIET_RATIO;
        if is_quiet { Self::Storms } else { Self::Epoch }
    }

    /// Single bursts are shown only while no storm has come back.
    fn classes(self, snapshot: &Snapshot) -> Vec<Class> {
        let history = match (self, &snapshot.history) {
            (Self::Epoch, _) => return snapshot.classes().classes,
            (Self::Storms, None) => return Vec::new(),
            (Self::Storms, Some(history)) => history,
        };
        if !history.footprint.is_empty() {
            return snapshot.storm_classes(&history.footprint).classes;
        }
        let any_comes_back = history.storms.iter().any(|storm| storm.comes_back());
        let shown = history.storms.iter().filter(|storm| storm.comes_back() == any_comes_back);
        let sharing: Vec<SharingClass> = shown.flat_map(|storm| storm.sharing.clone()).collect();
        snapshot.storm_classes(&sharing).classes
    }
}

pub(crate) struct Matrix<'a> {
    pub(crate) period: Period,
    pub(crate) vms: Vec<&'a Vm>,
    /// Blocks that both read. The diagonal has all that a VM read.
    common: Vec<Vec<u64>>,
    /// Rows that are linked by similarities above the threshold, largest group first.
    pub(crate) groups: Vec<Vec<usize>>,
    pub(crate) blocks_per_sample: f64,
    pub(crate) not_shown: usize,
    pub(crate) notes: Vec<String>,
}

impl<'a> Matrix<'a> {
    pub(crate) fn new(
        snapshot: &'a Snapshot,
        period: Period,
        wanted: &[VmName],
        most: usize,
    ) -> Result<Self> {
        if let Some(unknown) =
            wanted.iter().find(|name| snapshot.vms.iter().all(|vm| vm.name != **name))
        {
            return Err(crate::unknown(
                "VM",
                unknown.as_str(),
                snapshot.vms.iter().map(|vm| vm.name.as_str()),
            )
            .into());
        }
        let classes = period.classes(snapshot);
        let mut shared: Vec<Option<u64>> = vec![None; snapshot.vms.len()];
        for class in &classes {
            for &vm in &class.readers {
                *shared[vm as usize].get_or_insert(0) +=
                    if class.readers.len() > 1 { class.count } else { 0 };
            }
        }
        let is_wanted = |vm: &usize| {
            if wanted.is_empty() {
                shared[*vm].is_some()
            } else {
                wanted.contains(&snapshot.vms[*vm].name)
            }
        };
        let mut shown: Vec<usize> = (0..snapshot.vms.len()).filter(is_wanted).collect();
        shown.sort_by_key(|&vm| Reverse(shared[vm]));
        let not_shown = shown.split_off(most.min(shown.len())).len();
        shown.sort_unstable();

        let mut common = vec![vec![0; shown.len()]; shown.len()];
        for class in &classes {
            let rows: Vec<usize> = class
                .readers
                .iter()
                .filter_map(|&vm| shown.binary_search(&(vm as usize)).ok())
                .collect();
            for &row in &rows {
                rows.iter().for_each(|&column| common[row][column] += class.count);
            }
        }
        let vms = shown.into_iter().map(|vm| &snapshot.vms[vm]).collect();
        let (blocks_per_sample, notes) = match (period, &snapshot.measurement) {
            (Period::Epoch, Some(epoch)) => (epoch.blocks_per_sample, epoch.notes.clone()),
            (Period::Epoch, None) => (1.0, Vec::new()),
            (Period::Storms, _) => {
                let note = "These are the reads of the storms, and not of the last epoch.";
                let storms =
                    snapshot.history.as_ref().and_then(|history| history.blocks_per_sample);
                (storms.unwrap_or(1.0), vec![note.to_owned()])
            }
        };
        let mut matrix =
            Self { period, vms, common, groups: Vec::new(), blocks_per_sample, not_shown, notes };
        matrix.groups = matrix.group(snapshot.policy.similarity_threshold);
        Ok(matrix)
    }

    pub(crate) fn overlap(&self, row: usize, column: usize) -> Overlap {
        let common = self.common[row][column];
        Overlap { common, total: self.common[row][row] + self.common[column][column] - common }
    }

    fn group(&self, threshold: f64) -> Vec<Vec<usize>> {
        let (mut groups, mut left): (Vec<Vec<usize>>, Vec<usize>) =
            (Vec::new(), (0..self.vms.len()).collect());
        while !left.is_empty() {
            let (mut group, mut reached) = (vec![left.remove(0)], 0);
            while let Some(&member) = group.get(reached) {
                group.extend(
                    left.extract_if(.., |other| {
                        self.overlap(member, *other).similarity() > threshold
                    }),
                );
                reached += 1;
            }
            groups.push(group);
        }
        groups.sort_by_key(|group| Reverse(group.len()));
        groups
    }

    /// The rows, with each group's side by side.
    pub(crate) fn order(&self) -> Vec<usize> {
        self.groups.concat()
    }

    /// Those of two VMs or more.
    pub(crate) fn named_groups(&self) -> Vec<Vec<&VmName>> {
        let names = |group: &Vec<usize>| group.iter().map(|&row| &self.vms[row].name).collect();
        self.groups.iter().filter(|group| group.len() > 1).map(names).collect()
    }

    /// Those with anything in common, in the order drawn.
    pub(crate) fn pairs(&self) -> Vec<(&VmName, &VmName, Overlap)> {
        let order = self.order();
        let pairs = order
            .iter()
            .enumerate()
            .flat_map(|(place, &a)| order[place + 1..].iter().map(move |&b| (a, b)));
        pairs
            .filter(|&(a, b)| self.common[a][b] > 0)
            .map(|(a, b)| (&self.vms[a].name, &self.vms[b].name, self.overlap(a, b)))
            .collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        let vm = |row: usize| json!({"name": self.vms[row].name, "host": self.vms[row].host, "read_bytes": Blocks::new(self.common[row][row]).bytes()});
        let pair = |(a, b, overlap): (_, _, Overlap)| {
            let (similarity, margin) =
                (overlap.similarity(), overlap.margin(self.blocks_per_sample));
            json!({"vms": [a, b], "similarity": similarity, "margin": margin, "common_bytes": Blocks::new(overlap.common).bytes()})
        };
        json!({
            "vms": self.order().into_iter().map(vm).collect::<Value>(),
            "pairs": self.pairs().into_iter().map(pair).collect::<Value>(),
            "period": self.period,
            "groups": self.named_groups(),
            "not_shown": self.not_shown,
            "notes": self.notes,
        })
    }
}
