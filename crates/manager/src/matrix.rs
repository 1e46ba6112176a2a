//! The data-sharing matrix of a snapshot, with similar VMs side by side.

use std::cmp::Reverse;

use base64::prelude::{BASE64_STANDARD, Engine};
use model::sharing::{Class, Overlap};
use model::{Blocks, Sentence, SharingClass, Snapshot, Vm, VmName};

use crate::api::{Error, Groups, HeatMap, Notes, Pair, Period, Reader, Sharing};
use crate::reasons::SharingNote;

pub(crate) const MAX_ROWS: usize = 2000;

/// An epoch counts as quiet if the storms share so many times as much.
const QUIET_RATIO: u64 = 20;

/// The epoch, unless it is one of the quiet ones between storms.
pub(crate) fn default_period(snapshot: &Snapshot) -> Period {
    let shared = |period: Period| -> Blocks {
        let classes = classes(snapshot, period).into_iter();
        classes.filter(|class| class.readers.len() > 1).map(|class| Blocks::new(class.count)).sum()
    };
    let in_storms = shared(Period::Storms).get();
    let is_quiet = in_storms > 0 && shared(Period::Epoch).get() <= in_storms / QUIET_RATIO;
    if is_quiet { Period::Storms } else { Period::Epoch }
}

fn classes(snapshot: &Snapshot, period: Period) -> Vec<Class> {
    let history = match (period, &snapshot.history) {
        (Period::Epoch, _) => return snapshot.classes().classes,
        (Period::Storms, None) => return Vec::new(),
        (Period::Storms, Some(history)) => history,
    };
    if !history.footprint.is_empty() {
        return snapshot.storm_classes(&history.footprint).classes;
    }
    // Single bursts are shown only while no storm has come back.
    let any_comes_back = history.storms.iter().any(|storm| storm.comes_back());
    let shown = history.storms.iter().filter(|storm| storm.comes_back() == any_comes_back);
    let sharing: Vec<SharingClass> = shown.flat_map(|storm| storm.sharing.clone()).collect();
    snapshot.storm_classes(&sharing).classes
}

pub(crate) struct Matrix<'a> {
    pub(crate) period: Period,
    /// One for each row.
    pub(crate) vms: Vec<&'a Vm>,
    /// The blocks that both VMs read. The diagonal has all that a VM read.
    common: Vec<Vec<u64>>,
    /// The rows that are linked by similarities above the threshold, largest group first.
    pub(crate) groups: Vec<Vec<usize>>,
    blocks_per_sample: f64,
    pub(crate) not_shown: usize,
    pub(crate) notes: Notes,
}

impl<'a> Matrix<'a> {
    /// Has the `wanted` VMs, or else all that read anything. Past `max_rows`, those that share least are left out.
    pub(crate) fn new(
        snapshot: &'a Snapshot,
        period: Period,
        wanted: &[VmName],
        max_rows: usize,
    ) -> Result<Self, Error> {
        let is_unknown = |name: &&VmName| snapshot.vms.iter().all(|vm| vm.name != **name);
        if let Some(unknown) = wanted.iter().find(is_unknown) {
            return Err(Error::unknown_vm(unknown, snapshot));
        }
        let classes = classes(snapshot, period);
        let mut shown = by_shared_blocks(snapshot, &classes, wanted);
        let not_shown = shown.len().saturating_sub(max_rows);
        shown.truncate(max_rows);
        shown.sort_unstable();
        let (blocks_per_sample, notes) = accuracy(snapshot, period);
        let mut matrix = Self {
            period,
            vms: shown.iter().map(|&vm| &snapshot.vms[vm]).collect(),
            common: common_blocks(&classes, &shown),
            groups: Vec::new(),
            blocks_per_sample,
            not_shown,
            notes,
        };
        matrix.groups = matrix.group(snapshot.policy.similarity_threshold);
        Ok(matrix)
    }

    fn overlap(&self, row: usize, column: usize) -> Overlap {
        let common = self.common[row][column];
        Overlap { common, total: self.common[row][row] + self.common[column][column] - common }
    }

    pub(crate) fn similarity_percent(&self, row: usize, column: usize) -> u8 {
        (100.0 * self.overlap(row, column).similarity()).round() as u8
    }

    fn group(&self, threshold: f64) -> Vec<Vec<usize>> {
        let mut groups = Vec::new();
        let mut ungrouped: Vec<usize> = (0..self.vms.len()).collect();
        while !ungrouped.is_empty() {
            let mut group = vec![ungrouped.remove(0)];
            let mut visited = 0;
            while let Some(&member) = group.get(visited) {
                let is_similar =
                    |other: &mut usize| self.overlap(member, *other).similarity() > threshold;
                group.extend(ungrouped.extract_if(.., is_similar));
                visited += 1;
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

    fn name(&self, row: usize) -> VmName {
        self.vms[row].name.clone()
    }

    /// The groups of two VMs or more.
    fn named_groups(&self) -> Vec<Vec<VmName>> {
        let names = |group: &Vec<usize>| group.iter().map(|&row| self.name(row)).collect();
        self.groups.iter().filter(|group| group.len() > 1).map(names).collect()
    }

    /// The pairs with anything in common, in the order drawn.
    pub(crate) fn pairs(&self) -> Vec<Pair> {
        let order = self.order();
        let mut pairs = Vec::new();
        for (position, &row) in order.iter().enumerate() {
            for &column in order[position + 1..].iter().filter(|&&it| self.common[row][it] > 0) {
                let overlap = self.overlap(row, column);
                pairs.push(Pair {
                    vms: [self.name(row), self.name(column)],
                    similarity: overlap.similarity(),
                    margin: overlap.margin(self.blocks_per_sample),
                    common_bytes: Blocks::new(overlap.common).bytes(),
                });
            }
        }
        pairs
    }

    pub(crate) fn sharing(&self) -> Sharing {
        let reader = |row: usize| Reader {
            name: self.name(row),
            host: self.vms[row].host.clone(),
            read_bytes: Blocks::new(self.common[row][row]).bytes(),
        };
        Sharing {
            period: self.period,
            vms: self.order().into_iter().map(reader).collect(),
            pairs: self.pairs(),
            groups: self.named_groups(),
            not_shown: self.not_shown,
            notes: self.notes.clone(),
        }
    }

    /// All cells in a form that a browser can hold.
    pub(crate) fn heat_map(&self, epoch: u64) -> HeatMap {
        let order = self.order();
        let mut cells = Vec::new();
        for (position, &row) in order.iter().enumerate() {
            cells.extend(order[..position].iter().map(|&it| self.similarity_percent(row, it)));
        }
        HeatMap {
            groups: Groups {
                epoch,
                groups: self.named_groups(),
                not_shown: self.not_shown,
                notes: self.notes.clone(),
            },
            vms: order.iter().map(|&row| self.name(row)).collect(),
            similarity_percent: BASE64_STANDARD.encode(cells),
        }
    }
}

/// The positions of the VMs to show, those that share most first.
fn by_shared_blocks(snapshot: &Snapshot, classes: &[Class], wanted: &[VmName]) -> Vec<usize> {
    // A VM that has read nothing stays `None`.
    let mut shared: Vec<Option<u64>> = vec![None; snapshot.vms.len()];
    for class in classes {
        let blocks = if class.readers.len() > 1 { class.count } else { 0 };
        for &vm in &class.readers {
            *shared[vm as usize].get_or_insert(0) += blocks;
        }
    }
    let is_wanted = |&vm: &usize| match wanted {
        [] => shared[vm].is_some(),
        _ => wanted.contains(&snapshot.vms[vm].name),
    };
    let mut vms: Vec<usize> = (0..snapshot.vms.len()).filter(is_wanted).collect();
    vms.sort_by_key(|&vm| Reverse(shared[vm]));
    vms
}

/// `shown` must be sorted.
fn common_blocks(classes: &[Class], shown: &[usize]) -> Vec<Vec<u64>> {
    let mut common = vec![vec![0; shown.len()]; shown.len()];
    for class in classes {
        let row_of = |&vm: &u32| shown.binary_search(&(vm as usize)).ok();
        let rows: Vec<usize> = class.readers.iter().filter_map(row_of).collect();
        for &row in &rows {
            for &column in &rows {
                common[row][column] += class.count;
            }
        }
    }
    common
}

/// How many blocks a sample stands for, and what to know about the figures.
fn accuracy(snapshot: &Snapshot, period: Period) -> (f64, Notes) {
    match (period, &snapshot.measurement) {
        (Period::Epoch, Some(epoch)) => (epoch.blocks_per_sample, epoch.coded_notes().collect()),
        (Period::Epoch, None) => (1.0, Notes::default()),
        (Period::Storms, _) => {
            let of_storms = snapshot.history.as_ref().and_then(|history| history.blocks_per_sample);
            let note = Sentence::of(&SharingNote::ReadsOfStorms);
            (of_storms.unwrap_or(1.0), Notes::from_iter([note]))
        }
    }
}
