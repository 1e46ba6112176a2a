//! Miss-ratio curves of LRU caches: exact, or in bounded memory from a sample that goes by the keys' hashes.

mod stack;

use std::hash::BuildHasher;

use model::{BLOCK_SIZE, Blocks, MissRatio};

use self::stack::Stack;
use crate::trace::{Request, TraceError};

/// An exact curve takes about 100 bytes for each. These are 256 GiB of data.
const MAX_EXACT_BLOCKS: usize = 1 << 26;
/// A sampled curve of a trace is exact up to this size. So no block that is read very often can tip the sample.
const NEAR_BLOCKS: usize = 4096;
const TRACE_SAMPLES: usize = 32_768;
const LIVE_SAMPLES: usize = 8192;
/// One block in 2³ at most, which keeps the work on the path of a hit small.
const MIN_LIVE_LEVEL: u32 = 3;

/// Cache sizes in blocks, four to each doubling.
pub fn sizes() -> impl Iterator<Item = u64> {
    (1..4).chain((0..40).flat_map(|doubling| (4..8).map(move |step| step << doubling)))
}

/// How many touches had each depth, between given bounds.
struct DepthHistogram {
    bounds: Vec<u64>,
    /// The last is for those past all bounds, and those of new keys.
    counts: Vec<f64>,
}

impl DepthHistogram {
    fn new(further_bounds: &[u64]) -> Self {
        let mut bounds: Vec<u64> = sizes().chain(further_bounds.iter().copied()).collect();
        bounds.sort_unstable();
        bounds.dedup();
        Self { counts: vec![0.0; bounds.len() + 1], bounds }
    }

    fn add(&mut self, depth: Option<u64>, weight: f64) {
        let bucket = self.bounds.partition_point(|&bound| depth.is_none_or(|depth| bound < depth));
        self.counts[bucket] += weight;
    }

    /// For a size that is one of the bounds.
    fn misses(&self, size: u64) -> f64 {
        self.counts[self.bounds.partition_point(|&bound| bound <= size)..].iter().sum()
    }
}

/// The stack of those hashes that begin with `level` zeroes. It thins itself to stay within `max_keys` of them.
struct SampledStack {
    stack: Stack<u64>,
    level: u32,
    /// At this level it stops thinning, and forgets its least recently used key instead.
    max_level: u32,
    max_keys: usize,
}

impl SampledStack {
    /// The depth among all keys, and how many touches this one stands for. `None` for a hash outside the sample.
    fn touch(&mut self, hash: u64) -> Option<(Option<u64>, f64)> {
        if hash.leading_zeros() < self.level {
            return None;
        }
        let depth = self
            .stack
            .touch(hash)
            .map(|depth| (2 * depth - 1).saturating_mul(1 << self.level).div_ceil(2));
        let weight = (1u64 << self.level) as f64;
        if self.stack.len() > self.max_keys && self.level < self.max_level {
            self.level += 1;
            self.stack.retain(|hash| hash.leading_zeros() >= self.level);
        } else if self.stack.len() > self.max_keys {
            self.stack.drop_deepest();
        }
        Some((depth, weight))
    }
}

/// The device, the low 64 bits of the block's number, and its 65th bit, which a request at the very end can reach.
type BlockId = (u64, u64, bool);

/// The curves of a trace. Each block of a read or a write is one access.
pub struct TraceCurves {
    accesses: u64,
    exact: Option<(Stack<BlockId>, DepthHistogram)>,
    /// The most recent blocks, all of them.
    near: Stack<u64>,
    near_depths: DepthHistogram,
    /// A sample of all blocks. Only what `near` misses is counted in its depths.
    far: SampledStack,
    far_depths: DepthHistogram,
}

impl TraceCurves {
    /// Ratios can be asked for at [`sizes`], and at these.
    pub fn new(cache_sizes: &[u64], with_exact: bool) -> Self {
        let depths = || DepthHistogram::new(cache_sizes);
        let sample = SampledStack {
            stack: Stack::default(),
            level: 0,
            max_level: 48,
            max_keys: TRACE_SAMPLES,
        };
        Self {
            accesses: 0,
            exact: with_exact.then(|| (Stack::default(), depths())),
            near: Stack::default(),
            near_depths: depths(),
            far: sample,
            far_depths: depths(),
        }
    }

    pub fn add(&mut self, request: &Request) -> Result<(), TraceError> {
        let size = BLOCK_SIZE as u128;
        let end = request.offset + u128::from(request.length);
        (request.offset / size..end.div_ceil(size))
            .filter(|_| request.length > 0)
            .try_for_each(|block| self.touch((request.device, block as u64, block >> 64 > 0)))
    }

    fn touch(&mut self, block: BlockId) -> Result<(), TraceError> {
        self.accesses += 1;
        if let Some((stack, depths)) = &mut self.exact {
            // If memory runs out before the limit is reached, the error names how many blocks did fit.
            stack.try_reserve().map_err(|_| TraceError::TooManyBlocks(stack.len()))?;
            depths.add(stack.touch(block), 1.0);
            if stack.len() > MAX_EXACT_BLOCKS {
                return Err(TraceError::TooManyBlocks(MAX_EXACT_BLOCKS));
            }
        }
        let hash = foldhash::quality::FixedState::default().hash_one(block);
        let near = self.near.touch(hash);
        self.near_depths.add(near, 1.0);
        if self.near.len() > NEAR_BLOCKS {
            self.near.drop_deepest();
        }
        if let Some((depth, weight)) = self.far.touch(hash).filter(|_| near.is_none()) {
            self.far_depths.add(depth.map(|depth| depth.max(NEAR_BLOCKS as u64 + 1)), weight);
        }
        Ok(())
    }

    fn ratio(&self, misses: f64) -> f64 {
        misses / self.accesses.max(1) as f64
    }

    pub fn exact(&self, size: u64) -> Option<f64> {
        self.exact.as_ref().map(|(_, depths)| self.ratio(depths.misses(size)))
    }

    pub fn sampled(&self, size: u64) -> f64 {
        let far = self.far_depths.misses(size);
        let all_far = self.far_depths.misses(0);
        self.ratio(self.near_depths.misses(size)) * if all_far > 0.0 { far / all_far } else { 1.0 }
    }
}

/// The curve of a running VM, by the hashes of the content that it reads.
pub struct LiveCurve {
    sample: SampledStack,
    depths: DepthHistogram,
    /// The count of all blocks read. Dividing the misses by it is more exact than dividing by the sampled reads.
    reads: f64,
}

impl LiveCurve {
    /// It reaches at least to a cache of `largest`.
    pub fn new(largest: Blocks) -> Self {
        let needed = largest.get().div_ceil(LIVE_SAMPLES as u64).next_power_of_two().ilog2();
        let level = MIN_LIVE_LEVEL;
        let max_level = needed.max(MIN_LIVE_LEVEL);
        Self {
            sample: SampledStack {
                stack: Stack::default(),
                level,
                max_level,
                max_keys: LIVE_SAMPLES,
            },
            depths: DepthHistogram::new(&[]),
            reads: 0.0,
        }
    }

    /// No hash that begins with fewer zeroes need be given to it from now on.
    pub fn level(&self) -> u32 {
        self.sample.level
    }

    /// A write takes room in a cache, and is neither hit nor miss.
    pub fn touch(&mut self, hash: u64, is_read: bool) {
        if let Some((depth, weight)) = self.sample.touch(hash).filter(|_| is_read) {
            self.depths.add(depth, weight);
        }
    }

    /// Takes the number of all blocks read since the last call. Each call halves the weight of what came before.
    pub fn take(&mut self, reads: Blocks) -> Vec<MissRatio> {
        self.reads += reads.get() as f64;
        let point = |size: u64| MissRatio {
            cache_size: Blocks::new(size).bytes(),
            ratio: ((self.depths.misses(size) / self.reads).min(1.0) * 1e4).round() / 1e4,
        };
        let resolvable =
            sizes().filter(|&size| size >= 4 << self.sample.level && self.reads >= 1.0);
        let curve = MissRatio::trimmed(resolvable.map(point).collect());
        self.reads /= 2.0;
        for count in &mut self.depths.counts {
            *count /= 2.0;
        }
        curve
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn hash(number: u64) -> u64 {
        foldhash::quality::FixedState::default().hash_one(number)
    }

    /// Between 0 and 1.
    fn uniform(step: u64) -> f64 {
        hash(!step) as f64 / u64::MAX as f64
    }

    fn zipf(step: u64, blocks: f64, skew: f64) -> u64 {
        (blocks * uniform(step).powf(1.0 / (1.0 - skew))) as u64
    }

    #[test]
    fn sampled_curves_are_within_two_points_of_exact_ones_in_bounded_memory() {
        let patterns: [fn(u64) -> u64; 4] = [
            |step| zipf(step, 4e6, 0.8),
            |step| zipf(step, 2e5, 0.4),
            |step| step % 150_000,
            |step| {
                if step % 3 == 0 {
                    (1 << 40) + step
                } else {
                    zipf(step, 3e4, 0.5) + step / 300_000 * 20_000
                }
            },
        ];
        for pattern in patterns {
            let mut curves = TraceCurves::new(&[], true);
            (0..600_000).try_for_each(|step| curves.touch((0, pattern(step), false))).unwrap();
            let error = sizes()
                .map(|size| (curves.sampled(size) - curves.exact(size).unwrap()).abs())
                .fold(0.0, f64::max);
            let distinct = curves.exact.as_ref().unwrap().0.len();
            println!("{distinct} distinct blocks: {error:.4}");
            assert!(error <= 0.02 && distinct >= 100_000, "{error} with {distinct} blocks");
            assert!(curves.far.stack.len() <= TRACE_SAMPLES && curves.near.len() <= NEAR_BLOCKS);
        }
    }

    #[test]
    fn a_live_curve_follows_the_work_and_keeps_its_detail_after_any_scan() {
        let mut curve = LiveCurve::new(Blocks::new(100_000));
        let mut epoch = |block: &dyn Fn(u64) -> u64| {
            (0..400_000).for_each(|step| curve.touch(hash(block(step)), true));
            curve.take(Blocks::new(400_000))
        };
        let at =
            |curve: &[MissRatio], blocks: f64| MissRatio::at(curve, blocks * BLOCK_SIZE as f64);
        assert!(at(&epoch(&|step| (1 << 40) + step), 1e9) > 0.97);
        let [.., last] = [(); 7].map(|()| epoch(&|step| zipf(step, 2e4, 0.0)));
        // That is three standard errors: the sample has 1,250 of these blocks, give or take 2.8%.
        assert!((at(&last, 5e3) - 0.75).abs() < 0.085 && at(&last, 3e4) < 0.02, "{last:?}");
        assert_eq!((curve.level(), curve.sample.stack.len()), (4, LIVE_SAMPLES));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn the_stack_agrees_with_a_plain_list(keys in prop::collection::vec(0..40u8, 0..600), max_keys in 1..50usize) {
            let (mut stack, mut list) = (Stack::default(), Vec::new());
            for key in keys {
                let depth = list.iter().position(|&known| known == key);
                list.retain(|&known| known != key);
                list.insert(0, key);
                prop_assert_eq!(stack.touch(key), depth.map(|depth| depth as u64 + 1));
                if list.len() > max_keys {
                    list.pop();
                    stack.drop_deepest();
                }
            }
        }
    }
}
