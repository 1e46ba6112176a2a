//! How much VMs read in common with the ones in hand.
//!
//! A narrow class is credited to each of its readers at once. A wide one has too many, and is looked up for the VM that
//! is asked about. So an answer costs about the same in a cluster of any size.

use super::cluster::Cluster;
use super::cluster::reads::classes_read;

const WIDEST_NARROW: usize = 64;

pub(crate) struct OverlapIndex<'a> {
    cluster: &'a Cluster<'a>,
    in_hand: Vec<usize>,
    /// For each class its blocks if it is in hand, and otherwise 0.
    blocks: Vec<u64>,
    /// For each VM, the blocks of the narrow classes in hand that it reads.
    credits: Vec<u64>,
    /// Those of the wide classes in hand.
    wide_blocks: u64,
    /// For each VM.
    wide_classes: Vec<Vec<u32>>,
}

impl<'a> OverlapIndex<'a> {
    pub(crate) fn new(cluster: &'a Cluster<'a>) -> Self {
        let mut wide_classes = vec![Vec::new(); cluster.vms.len()];
        for (class, number) in cluster.classes.iter().zip(0..) {
            if class.readers.len() > WIDEST_NARROW {
                class.readers.iter().for_each(|&vm| wide_classes[vm as usize].push(number));
            }
        }
        let (blocks, credits) = (vec![0; cluster.classes.len()], vec![0; cluster.vms.len()]);
        Self { cluster, in_hand: Vec::new(), blocks, credits, wide_blocks: 0, wide_classes }
    }

    /// In place of those before. Returns their blocks that any other VM reads too.
    pub(crate) fn select(&mut self, vms: &[usize]) -> u64 {
        let classes = &self.cluster.classes;
        let credited = |class: usize| match &classes[class].readers[..] {
            readers if readers.len() > WIDEST_NARROW => &[],
            readers => readers,
        };
        for &class in &self.in_hand {
            self.blocks[class] = 0;
            credited(class).iter().for_each(|&vm| self.credits[vm as usize] = 0);
        }
        self.in_hand = classes_read(self.cluster, vms);
        self.in_hand.retain(|&class| classes[class].readers.len() > 1);
        self.wide_blocks = 0;
        for &class in &self.in_hand {
            let count = classes[class].count;
            self.wide_blocks += if credited(class).is_empty() { count } else { 0 };
            self.blocks[class] = count;
            credited(class).iter().for_each(|&vm| self.credits[vm as usize] += count);
        }
        self.in_hand.iter().map(|&class| self.blocks[class]).sum()
    }

    /// Those of `vms` that have at least so many blocks in common, each with how many.
    pub(crate) fn alike(&self, vms: &[usize], least: u64) -> impl Iterator<Item = (usize, u64)> {
        let may_be = vms.iter().filter(move |&&vm| self.credits[vm] + self.wide_blocks >= least);
        may_be.map(|&vm| (vm, self.common_with(vm))).filter(move |&(_, common)| common >= least)
    }

    fn common_with(&self, vm: usize) -> u64 {
        let wide = self.wide_classes[vm].iter().map(|&class| self.blocks[class as usize]);
        self.credits[vm] + wide.sum::<u64>()
    }

    /// Each block counts once. `vms` must be in ascending order.
    pub(crate) fn common_with_any(&self, vms: &[usize]) -> u64 {
        let is_read = |class: &&usize| {
            let readers = &self.cluster.classes[**class].readers;
            if readers.len() > WIDEST_NARROW {
                vms.iter().any(|&vm| self.wide_classes[vm].contains(&(**class as u32)))
            } else {
                readers.iter().any(|&vm| vms.binary_search(&(vm as usize)).is_ok())
            }
        };
        self.in_hand.iter().filter(is_read).map(|&class| self.blocks[class]).sum()
    }
}
