//! Smooths the sharing over several epochs, so that a passing burst of sharing moves nothing.

use model::Snapshot;
use model::sharing::{Class, Classes};

/// Comparing all pairs of a class's readers would be too slow. So each is compared with up to so many of them, the
/// *references*.
const MAX_REFERENCES: usize = 4;
/// A reader that has less than this share in common with every reference becomes a reference itself.
const MIN_LASTING_SHARE: f64 = 0.5;
/// Shares are averaged within so many bands, which bounds the classes that one class can turn into.
const BANDS: usize = 4;

/// One epoch's shared classes.
struct Epoch {
    /// For each VM, those that it reads, with their counts.
    reads: Vec<Vec<(usize, u64)>>,
    /// Marks the classes of the reference that is being compared with.
    is_marked: Vec<bool>,
}

impl Epoch {
    fn new(vms: usize, classes: &[Class]) -> Self {
        let mut reads = vec![Vec::new(); vms];
        for (number, class) in
            classes.iter().enumerate().filter(|(_, class)| class.readers.len() > 1)
        {
            for &vm in &class.readers {
                reads[vm as usize].push((number, class.count));
            }
        }
        Self { reads, is_marked: vec![false; classes.len()] }
    }

    fn mark(&mut self, reference: u32, is_marked: bool) {
        for &(class, _) in self.reads[reference as usize].iter() {
            self.is_marked[class] = is_marked;
        }
    }

    fn common_with_reference(&self, vm: u32) -> u64 {
        let reads = self.reads[vm as usize].iter();
        reads.map(|&(class, count)| count * u64::from(self.is_marked[class])).sum()
    }
}

/// What links a reader to its class.
#[derive(Clone, Copy)]
struct Link {
    /// An index among the readers. The first reader is its own reference.
    reference: usize,
    /// What the two have in common in the median epoch, as a share of what they have in the latest.
    lasting: f64,
}

impl Link {
    fn band(self) -> usize {
        ((self.lasting * BANDS as f64) as usize).min(BANDS - 1)
    }
}

/// Links each reader to the reference with which its sharing has lasted best. `epochs` starts with the latest.
fn links(readers: &[u32], epochs: &mut [Epoch]) -> Vec<Link> {
    let mut links = vec![Link { reference: 0, lasting: 0.0 }; readers.len()];
    let (mut open, mut reference): (Vec<usize>, usize) = ((1..readers.len()).collect(), 0);
    let mut common = Vec::new();
    for _ in 0..MAX_REFERENCES {
        for epoch in epochs.iter_mut() {
            epoch.mark(readers[reference], true);
        }
        for &index in &open {
            common.clear();
            common.extend(epochs.iter().map(|epoch| epoch.common_with_reference(readers[index])));
            let now = common[0];
            common.sort_unstable();
            let lasting = (common[(common.len() - 1) / 2] as f64 / now as f64).min(1.0);
            if lasting > links[index].lasting {
                links[index] = Link { reference, lasting };
            }
        }
        for epoch in epochs.iter_mut() {
            epoch.mark(readers[reference], false);
        }
        open.retain(|&index| links[index].lasting < MIN_LASTING_SHARE);
        if open.is_empty() {
            break;
        }
        reference = open.remove(0);
    }
    links
}

/// The readers that links of this band or a higher one hold together.
fn groups(readers: &[u32], links: &[Link], band: usize) -> Vec<Vec<u32>> {
    let mut groups = vec![Vec::new(); readers.len()];
    for (mut index, &vm) in readers.iter().enumerate() {
        while index > 0 && links[index].band() >= band {
            index = links[index].reference;
        }
        groups[index].push(vm);
    }
    groups.retain(|group| !group.is_empty());
    groups
}

/// The latest epoch's classes. Of each, readers share only as much as they have in common in the median epoch; the
/// rest counts as each one's own.
pub(crate) fn smoothed_classes(snapshot: &Snapshot) -> Vec<Class> {
    let latest = snapshot.classes().classes;
    let vms = snapshot.vms.len();
    if snapshot.earlier_sharing.is_empty() {
        return latest;
    }
    let earlier = snapshot.earlier_sharing.iter();
    let earlier = earlier.map(|sharing| Epoch::new(vms, &snapshot.classes_of(sharing).classes));
    let mut epochs: Vec<Epoch> = [Epoch::new(vms, &latest)].into_iter().chain(earlier).collect();
    let mut shared = Vec::new();
    let mut own = vec![0; vms];
    for Class { readers, count } in latest {
        let links = links(&readers, &mut epochs);
        let mut given = 0;
        for band in 0..BANDS {
            let in_band = links[1..].iter().filter(|link| link.band() == band);
            let shares: Vec<f64> = in_band.map(|link| link.lasting).collect();
            let mean = shares.iter().sum::<f64>() / shares.len().max(1) as f64;
            let layer = ((count as f64 * mean).round() as u64).min(count).saturating_sub(given);
            if layer > 0 {
                shared.extend(groups(&readers, &links, band).into_iter().map(|vms| (vms, layer)));
                given += layer;
            }
        }
        for &vm in readers.iter() {
            own[vm as usize] += count - given;
        }
    }
    let own = own.into_iter().zip(0..).map(|(count, vm)| (vec![vm], count));
    Classes::from_counts(shared.into_iter().chain(own).filter(|&(_, count)| count > 0)).classes
}
