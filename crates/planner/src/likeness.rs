//! How much VMs read in common with the ones in hand, at the cost of one look for each of their classes.

use crate::cluster::Cluster;

pub(crate) struct Likeness<'a> {
    cluster: &'a Cluster<'a>,
    /// For each class its blocks if it is in hand, and otherwise 0, so that a sum needs no branch.
    blocks: Vec<u64>,
    in_hand: Vec<usize>,
}

impl<'a> Likeness<'a> {
    pub(crate) fn new(cluster: &'a Cluster<'a>) -> Self {
        Self { cluster, blocks: vec![0; cluster.classes.len()], in_hand: Vec::new() }
    }

    /// In place of those before. Returns their blocks that any other VM reads too.
    pub(crate) fn take_up(&mut self, vms: &[usize]) -> u64 {
        self.in_hand.iter().for_each(|&class| self.blocks[class] = 0);
        self.in_hand = crate::traffic::classes_read(self.cluster, vms);
        let classes = self.in_hand.iter().map(|&number| (number, &self.cluster.classes[number]));
        let shared = classes.filter(|(_, class)| class.readers.len() > 1);
        shared
            .map(|(number, class)| {
                self.blocks[number] = class.count;
                class.count
            })
            .sum()
    }

    pub(crate) fn common_with(&self, vm: usize) -> u64 {
        self.cluster.vms[vm].classes.iter().map(|&class| self.blocks[class]).sum()
    }

    /// Each block counts once. Nothing is in hand afterwards.
    pub(crate) fn common_with_any(&mut self, vms: &[usize]) -> u64 {
        let classes = vms.iter().flat_map(|&vm| &self.cluster.vms[vm].classes);
        let common = classes.map(|&class| std::mem::take(&mut self.blocks[class])).sum();
        self.take_up(&[]);
        common
    }
}
