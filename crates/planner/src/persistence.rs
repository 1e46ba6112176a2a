//! Weighs several epochs, so that a passing burst of sharing moves nothing.

use model::Snapshot;
use model::sharing::{Class, Classes};

/// So many pairs of a class's readers are looked up in the earlier epochs.
const PAIRS: usize = 3;

/// For each VM, its shared classes and their counts, in ascending order.
struct Reads(Vec<Vec<(usize, u64)>>);

impl Reads {
    fn new(vms: usize, classes: &[Class]) -> Self {
        let mut reads = vec![Vec::new(); vms];
        for (number, class) in
            classes.iter().enumerate().filter(|(_, class)| class.readers.len() > 1)
        {
            class.readers.iter().for_each(|&vm| reads[vm as usize].push((number, class.count)));
        }
        Self(reads)
    }

    fn common(&self, first: u32, second: u32) -> u64 {
        let theirs = &self.0[second as usize];
        let is_theirs =
            |class: &usize| theirs.binary_search_by_key(class, |&(class, _)| class).is_ok();
        self.0[first as usize]
            .iter()
            .filter(|(class, _)| is_theirs(class))
            .map(|(_, count)| count)
            .sum()
    }
}

/// The latest epoch's classes. Of each, only as much counts as shared as its readers have in common in the median
/// epoch; the rest counts as each one's own.
pub(crate) fn lasting_classes(snapshot: &Snapshot) -> Vec<Class> {
    let latest = snapshot.classes().classes;
    if snapshot.earlier_sharing.is_empty() {
        return latest;
    }
    let earlier = snapshot
        .earlier_sharing
        .iter()
        .map(|sharing| Reads::new(snapshot.vms.len(), &snapshot.classes_of(sharing).classes));
    let epochs: Vec<Reads> =
        [Reads::new(snapshot.vms.len(), &latest)].into_iter().chain(earlier).collect();
    let lasting_share = |pair: &[u32]| {
        let mut common: Vec<u64> =
            epochs.iter().map(|epoch| epoch.common(pair[0], pair[1])).collect();
        let now = common[0];
        common.sort_unstable();
        (common[(common.len() - 1) / 2] as f64 / now as f64).min(1.0)
    };
    let (mut shared, mut own) = (Vec::new(), vec![0; snapshot.vms.len()]);
    for Class { readers, count } in latest {
        let shares: Vec<f64> =
            readers.windows(2).step_by(readers.len().div_ceil(PAIRS)).map(lasting_share).collect();
        let lasting =
            (count as f64 * shares.iter().sum::<f64>() / shares.len().max(1) as f64).round() as u64;
        readers.iter().for_each(|&vm| own[vm as usize] += count.saturating_sub(lasting));
        shared.push((readers, lasting));
    }
    let own = own.into_iter().zip(0..).map(|(count, vm)| (vec![vm], count));
    Classes::from_counts(shared.into_iter().chain(own).filter(|&(_, count)| count > 0)).classes
}
