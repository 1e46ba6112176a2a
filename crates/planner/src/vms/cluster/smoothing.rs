//! Weighs several epochs, so that a passing burst of sharing moves nothing.

use model::Snapshot;
use model::sharing::{Class, Classes};

/// A class's readers are compared with up to so many of them, and not each with each.
const WITNESSES: usize = 4;
/// A reader that has less than this share in common with every witness becomes one.
const STRANGER: f64 = 0.5;
/// Shares are averaged within so many bands, which bounds the classes that one class can turn into.
const BANDS: usize = 4;

/// One epoch's shared classes.
struct Epoch {
    /// For each VM, those that it reads, with their counts.
    reads: Vec<Vec<(usize, u64)>>,
    /// Marks those of the witness in hand.
    is_marked: Vec<bool>,
}

impl Epoch {
    fn new(vms: usize, classes: &[Class]) -> Self {
        let mut reads = vec![Vec::new(); vms];
        for (number, class) in
            classes.iter().enumerate().filter(|(_, class)| class.readers.len() > 1)
        {
            class.readers.iter().for_each(|&vm| reads[vm as usize].push((number, class.count)));
        }
        Self { reads, is_marked: vec![false; classes.len()] }
    }

    fn mark(&mut self, witness: u32, is_marked: bool) {
        self.reads[witness as usize]
            .iter()
            .for_each(|&(class, _)| self.is_marked[class] = is_marked);
    }

    fn common_with_witness(&self, vm: u32) -> u64 {
        let reads = self.reads[vm as usize].iter();
        reads.map(|&(class, count)| count * u64::from(self.is_marked[class])).sum()
    }
}

/// What ties a reader to its class.
#[derive(Clone, Copy)]
struct Tie {
    /// By its place among the readers. The first is its own.
    witness: usize,
    /// What the two have in common in the median epoch, as a share of what they have in the latest.
    lasting: f64,
}

impl Tie {
    fn band(self) -> usize {
        ((self.lasting * BANDS as f64) as usize).min(BANDS - 1)
    }
}

/// Ties each reader to the witness with which it has shared longest. `epochs` starts with the latest.
fn ties(readers: &[u32], epochs: &mut [Epoch]) -> Vec<Tie> {
    let mut ties = vec![Tie { witness: 0, lasting: 0.0 }; readers.len()];
    let (mut open, mut witness): (Vec<usize>, usize) = ((1..readers.len()).collect(), 0);
    let mut common = Vec::new();
    for _ in 0..WITNESSES {
        epochs.iter_mut().for_each(|epoch| epoch.mark(readers[witness], true));
        for &place in &open {
            common.clear();
            common.extend(epochs.iter().map(|epoch| epoch.common_with_witness(readers[place])));
            let now = common[0];
            common.sort_unstable();
            let lasting = (common[(common.len() - 1) / 2] as f64 / now as f64).min(1.0);
            if lasting > ties[place].lasting {
                ties[place] = Tie { witness, lasting };
            }
        }
        epochs.iter_mut().for_each(|epoch| epoch.mark(readers[witness], false));
        open.retain(|&place| ties[place].lasting < STRANGER);
        if open.is_empty() {
            break;
        }
        witness = open.remove(0);
    }
    ties
}

/// The readers that ties of this band or a higher one hold together.
fn circles(readers: &[u32], ties: &[Tie], band: usize) -> Vec<Vec<u32>> {
    let mut circles = vec![Vec::new(); readers.len()];
    for (mut place, &vm) in readers.iter().enumerate() {
        while place > 0 && ties[place].band() >= band {
            place = ties[place].witness;
        }
        circles[place].push(vm);
    }
    circles.retain(|circle| !circle.is_empty());
    circles
}

/// The latest epoch's classes. Of each, readers share only as much as they have in common in the median epoch; the
/// rest counts as each one's own.
pub(crate) fn smoothed_classes(snapshot: &Snapshot) -> Vec<Class> {
    let (latest, vms) = (snapshot.classes().classes, snapshot.vms.len());
    if snapshot.earlier_sharing.is_empty() {
        return latest;
    }
    let earlier = snapshot.earlier_sharing.iter();
    let earlier = earlier.map(|sharing| Epoch::new(vms, &snapshot.classes_of(sharing).classes));
    let mut epochs: Vec<Epoch> = [Epoch::new(vms, &latest)].into_iter().chain(earlier).collect();
    let (mut shared, mut own) = (Vec::new(), vec![0; vms]);
    for Class { readers, count } in latest {
        let (ties, mut given) = (ties(&readers, &mut epochs), 0);
        for band in 0..BANDS {
            let in_band = ties[1..].iter().filter(|tie| tie.band() == band);
            let shares: Vec<f64> = in_band.map(|tie| tie.lasting).collect();
            let mean = shares.iter().sum::<f64>() / shares.len().max(1) as f64;
            let layer = ((count as f64 * mean).round() as u64).min(count).saturating_sub(given);
            if layer > 0 {
                shared.extend(circles(&readers, &ties, band).into_iter().map(|vms| (vms, layer)));
                given += layer;
            }
        }
        readers.iter().for_each(|&vm| own[vm as usize] += count - given);
    }
    let own = own.into_iter().zip(0..).map(|(count, vm)| (vec![vm], count));
    Classes::from_counts(shared.into_iter().chain(own).filter(|&(_, count)| count > 0)).classes
}
