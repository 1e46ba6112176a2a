//! How many blocks each VM reads in common with some selected VMs.
//!
//! A narrow class is credited to each of its readers at once. A wide one has too many, and is looked up for the VM that
//! is asked about. So an answer costs about the same in a cluster of any size.

use super::cluster::Cluster;
use super::cluster::reads::classes_read;

const MAX_NARROW_READERS: usize = 64;

pub(crate) struct OverlapIndex<'a> {
    cluster: &'a Cluster<'a>,
    selected: Vec<usize>,
    /// For each class its blocks if a selected VM reads it, and otherwise 0.
    blocks: Vec<u64>,
    /// For each VM, the blocks of the selected narrow classes that it reads.
    credits: Vec<u64>,
    /// The blocks of the selected wide classes.
    wide_blocks: u64,
    /// For each VM, the wide classes that it reads.
    wide_classes: Vec<Vec<u32>>,
}

impl<'a> OverlapIndex<'a> {
    pub(crate) fn new(cluster: &'a Cluster<'a>) -> Self {
        let mut wide_classes = vec![Vec::new(); cluster.vms.len()];
        for (class, number) in cluster.classes.iter().zip(0..) {
            if class.readers.len() > MAX_NARROW_READERS {
                for &vm in &class.readers {
                    wide_classes[vm as usize].push(number);
                }
            }
        }
        let blocks = vec![0; cluster.classes.len()];
        let credits = vec![0; cluster.vms.len()];
        Self { cluster, selected: Vec::new(), blocks, credits, wide_blocks: 0, wide_classes }
    }

    /// Replaces the selection. Returns how many of its blocks have more than one reader.
    pub(crate) fn select(&mut self, vms: &[usize]) -> u64 {
        let classes = &self.cluster.classes;
        let credited = |class: usize| match &classes[class].readers[..] {
            readers if readers.len() > MAX_NARROW_READERS => &[],
            readers => readers,
        };
        for &class in &self.selected {
            self.blocks[class] = 0;
            for &vm in credited(class) {
                self.credits[vm as usize] = 0;
            }
        }
        self.selected = classes_read(self.cluster, vms);
        self.selected.retain(|&class| classes[class].readers.len() > 1);
        self.wide_blocks = 0;
        for &class in &self.selected {
            let count = classes[class].count;
            self.wide_blocks += if credited(class).is_empty() { count } else { 0 };
            self.blocks[class] = count;
            for &vm in credited(class) {
                self.credits[vm as usize] += count;
            }
        }
        self.selected.iter().map(|&class| self.blocks[class]).sum()
    }

    /// Those of `vms` that have at least so many blocks in common, each with how many.
    pub(crate) fn alike(
        &self,
        vms: &[usize],
        min_common: u64,
    ) -> impl Iterator<Item = (usize, u64)> {
        let may_be =
            vms.iter().filter(move |&&vm| self.credits[vm] + self.wide_blocks >= min_common);
        may_be
            .map(|&vm| (vm, self.common_with(vm)))
            .filter(move |&(_, common)| common >= min_common)
    }

    fn common_with(&self, vm: usize) -> u64 {
        let wide = self.wide_classes[vm].iter().map(|&class| self.blocks[class as usize]);
        self.credits[vm] + wide.sum::<u64>()
    }

    /// The blocks in common with any of `vms`, each counted once. `vms` must be in ascending order.
    pub(crate) fn common_with_any(&self, vms: &[usize]) -> u64 {
        let is_read = |class: &&usize| {
            let readers = &self.cluster.classes[**class].readers;
            if readers.len() > MAX_NARROW_READERS {
                vms.iter().any(|&vm| self.wide_classes[vm].contains(&(**class as u32)))
            } else {
                readers.iter().any(|&vm| vms.binary_search(&(vm as usize)).is_ok())
            }
        };
        self.selected.iter().filter(is_read).map(|&class| self.blocks[class]).sum()
    }
}
