//! Sharing classes: the data-sharing matrix in factored form.
//!
//! A class says that so many blocks were read by exactly these VMs. VMs are numbered by the caller.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Class {
    /// In ascending order.
    pub readers: Vec<u32>,
    pub count: u64,
}

/// The classes of one or more hash ranges.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Classes {
    pub classes: Vec<Class>,
    /// 1 while counts are exact. Otherwise the variance of any sum of counts is below this times the sum.
    pub thinning: u64,
}

/// The most entries in all the reader lists of a cluster's classes, beyond which they are thinned. It bounds the
/// planner's time.
pub fn max_readers(vms: usize) -> usize {
    (128 * vms).clamp(50_000, 4_000_000)
}

/// Adds up the counts of equal lists of readers.
#[derive(Default)]
pub struct ClassCounter {
    /// By the one reader, as most classes have only one.
    alone: Vec<u64>,
    shared: BTreeMap<Vec<u32>, u64>,
}

impl ClassCounter {
    /// Memory grows with the highest number of a reader, so check the numbers that a peer sends before adding them.
    pub fn add(&mut self, readers: &[u32], count: u64) {
        let total = match *readers {
            [] => return,
            [vm] => {
                self.alone.resize(self.alone.len().max(vm as usize + 1), 0);
                &mut self.alone[vm as usize]
            }
            _ => self.shared.entry(readers.to_vec()).or_default(),
        };
        *total = total.saturating_add(count);
    }
}

/// The classes of one hash range. Every VM has samples of its own in every range, so those are a plain list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeClasses {
    /// By the one reader.
    pub alone: Vec<u64>,
    pub shared: Classes,
}

impl From<ClassCounter> for RangeClasses {
    fn from(ClassCounter { alone, shared }: ClassCounter) -> Self {
        let classes = shared.into_iter().map(|(readers, count)| Class { readers, count }).collect();
        Self { alone, shared: Classes { classes, thinning: 1 } }
    }
}

impl From<RangeClasses> for Classes {
    fn from(RangeClasses { alone, mut shared }: RangeClasses) -> Self {
        let alone = alone.into_iter().zip(0..).filter(|&(count, _)| count > 0);
        shared.classes.extend(alone.map(|(count, vm)| Class { readers: vec![vm], count }));
        shared.classes.sort_by(|a, b| a.readers.cmp(&b.readers));
        shared
    }
}

impl Classes {
    pub fn from_counts(counts: impl IntoIterator<Item = (Vec<u32>, u64)>) -> Self {
        let mut counter = ClassCounter::default();
        for (readers, count) in counts {
            counter.add(&readers, count);
        }
        RangeClasses::from(counter).into()
    }

    /// Classes from different hash ranges add.
    pub fn sum(ranges: impl IntoIterator<Item = Self>) -> Self {
        let mut thinning = 1;
        let all = ranges.into_iter().inspect(|range| thinning = thinning.max(range.thinning));
        let summed = Self::from_counts(
            all.flat_map(|range| range.classes).map(|class| (class.readers, class.count)),
        );
        Self { thinning, ..summed }
    }

    /// Leaves, on average, at most `max_readers` entries in all the lists of two or more readers, without bias.
    ///
    /// A class below the threshold survives with a chance of its count over the threshold, and then counts as the
    /// threshold. `seed` must differ between ranges, so that their errors cancel.
    pub fn thinned(self, max_readers: usize, seed: u64) -> Self {
        let kept_count = |index: usize, class: &Class, threshold: u64| {
            if class.readers.len() == 1 || class.count >= threshold {
                return Some(class.count);
            }
            let draw =
                (u128::from(scramble(scramble(seed) ^ index as u64)) * u128::from(threshold)) >> 64;
            (draw < u128::from(class.count)).then_some(threshold)
        };
        // This is the expected size. Going by the actual draws would raise the threshold until every wide class had lost.
        let size_at = |threshold: u64| -> usize {
            let shared = self.classes.iter().filter(|class| class.readers.len() > 1);
            let chance = |class: &Class| (class.count as f64 / threshold as f64).min(1.0);
            shared.map(|class| class.readers.len() as f64 * chance(class)).sum::<f64>() as usize
        };
        // In steps of an eighth, so that little of the bound goes unused.
        let mut steps = std::iter::successors(Some(1u64), |t| t.checked_add(t.div_ceil(8)));
        let threshold = steps.find(|&t| size_at(t) <= max_readers).unwrap_or(1 << 63);
        if threshold == 1 {
            return self;
        }
        let classes = self.classes.into_iter().enumerate();
        let classes = classes.filter_map(|(i, class)| {
            kept_count(i, &class, threshold).map(|count| Class { count, ..class })
        });
        Self { classes: classes.collect(), thinning: self.thinning.saturating_add(threshold - 1) }
    }

    pub fn overlap(&self, first: &[u32], second: &[u32]) -> Overlap {
        let mut overlap = Overlap::default();
        for class in &self.classes {
            let reads =
                |group: &[u32]| group.iter().any(|vm| class.readers.binary_search(vm).is_ok());
            let (by_first, by_second) = (reads(first), reads(second));
            overlap.common =
                overlap.common.saturating_add(if by_first && by_second { class.count } else { 0 });
            overlap.total =
                overlap.total.saturating_add(if by_first || by_second { class.count } else { 0 });
        }
        overlap
    }

    /// SMIO's μ: the reads that one cache saves when it serves the whole group.
    #[doc(hidden)]
    pub fn saved_together(&self, group: &[u32]) -> u64 {
        let saved = |class: &Class| {
            let readers =
                group.iter().filter(|vm| class.readers.binary_search(vm).is_ok()).count() as u64;
            class.count.saturating_mul(readers.saturating_sub(1))
        };
        self.classes.iter().map(saved).fold(0, u64::saturating_add)
    }
}

/// SplitMix64's output function.
fn scramble(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// How the reads of two groups of VMs overlap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Overlap {
    /// SMIO's α: distinct blocks that both read.
    pub common: u64,
    /// SMIO's β: distinct blocks that either read.
    pub total: u64,
}

impl Overlap {
    pub fn similarity(self) -> f64 {
        if self.total == 0 { 0.0 } else { self.common as f64 / self.total as f64 }
    }

    /// The 95% margin of error of the similarity: the farther end of Wilson's interval.
    pub fn margin(self, blocks_per_sample: f64) -> f64 {
        const Z: f64 = 1.96;
        if blocks_per_sample <= 1.0 {
            return 0.0;
        }
        let (share, samples) = (self.similarity(), self.total as f64 / blocks_per_sample);
        let centre = (samples * share + Z * Z / 2.0) / (samples + Z * Z);
        let half_width =
            Z * (samples * share * (1.0 - share) + Z * Z / 4.0).sqrt() / (samples + Z * Z);
        (centre - share).abs() + half_width
    }
}

#[deprecated(since = "0.2.0", note = "renamed to `max_readers`")]
pub fn most_readers(vms: usize) -> usize {
    max_readers(vms)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Forty VMs that each read a different half of an image: nearly every block is a class of its own.
    fn partial_overlaps() -> Classes {
        let readers = |block: u64| (0..40).filter(|vm| scramble(block) >> vm & 1 == 1).collect();
        Classes::from_counts((0..20_000).map(|block| (readers(block), 1)))
    }

    #[test]
    fn thinning_keeps_to_its_bound_and_its_stated_error() {
        let exact = partial_overlaps();
        let truth = exact.overlap(&[0], &[1]);
        let runs: Vec<Classes> = (0..60).map(|seed| exact.clone().thinned(30_000, seed)).collect();
        let mut within_margin = 0;
        for thinned in &runs {
            assert!(
                thinned.classes.iter().map(|class| class.readers.len()).sum::<usize>() <= 33_000
            );
            let estimate = thinned.overlap(&[0], &[1]);
            let error = (estimate.similarity() - truth.similarity()).abs();
            within_margin += usize::from(error <= estimate.margin(thinned.thinning as f64));
        }
        assert!(within_margin >= 54, "{within_margin} of 60");
        let mean = runs.iter().map(|thinned| thinned.overlap(&[0], &[1]).common).sum::<u64>()
            as f64
            / 60.0;
        assert!((mean / truth.common as f64 - 1.0).abs() < 0.02, "{mean} against {}", truth.common);
    }

    #[test]
    fn a_class_that_is_wider_than_the_bound_is_not_lost() {
        let wide = Classes::from_counts([((0..1000).collect(), 3)]);
        let total = Classes::sum((0..400).map(|seed| wide.clone().thinned(600, seed)));
        assert!((1050..1350).contains(&total.classes[0].count), "{}", total.classes[0].count);
    }

    #[test]
    fn classes_within_the_bound_stay_exact() {
        assert_eq!(partial_overlaps().thinned(1_000_000, 1), partial_overlaps());
    }

    #[test]
    fn the_margin_shrinks_with_the_samples() {
        let margin = |total| Overlap { common: total / 2, total }.margin(64.0);
        assert!((margin(160_000) - 0.0196).abs() < 0.0005);
        assert!(margin(640) > 0.25);
        assert!((margin(0) - 1.0).abs() < 1e-9);
    }
}
