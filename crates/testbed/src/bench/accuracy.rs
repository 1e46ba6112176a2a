//! How far sampled similarity is from the truth, for sets of real files.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use dom0_node::index::SharingIndex;
use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use model::sampling::{self, Key, Level};
use model::sharing::{Classes, Overlap};
use model::{BLOCK_SIZE, Fingerprint};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::support::files;
use crate::support::programs::output;

const SET_BLOCKS: usize = 100_000;
const MAX_BLOCKS: usize = 600_000;
const PAIRS: usize = 200;
/// Larger files are cut into pieces, so that one file does not decide a pair.
const PIECE_BLOCKS: usize = 1024;

/// The errors of one way of sampling over all pairs.
pub struct Accuracy {
    pub method: &'static str,
    pub errors: Vec<f64>,
    pub within_margin: usize,
}

impl Accuracy {
    pub fn bias(&self) -> f64 {
        self.errors.iter().sum::<f64>() / self.errors.len() as f64
    }

    /// The absolute error that 95% of the pairs stay within.
    pub fn percentile_95(&self) -> f64 {
        let sizes = self.errors.iter().map(|error| error.abs());
        workload::figures::percentile(sizes, 95).unwrap_or(f64::NAN)
    }
}

impl fmt::Display for Accuracy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = self.errors.len();
        let within = self.within_margin;
        write!(
            f,
            "{:<32} 95% within {:.3}, mean error {:+.4}, {within} of {pairs} inside the stated margin",
            self.method,
            self.percentile_95(),
            self.bias()
        )
    }
}

/// Measures content sampling at 1 in 64, content sampling at mixed rates, and uniform sampling at 1 in 64.
pub fn measure() -> Result<[Accuracy; 3]> {
    let mut pieces = read_pieces()?;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let methods = ["by content, 1 in 64", "by content, 1 in 16 and 1 in 64", "uniform, 1 in 64"];
    let mut results =
        methods.map(|method| Accuracy { method, errors: Vec::new(), within_margin: 0 });
    for pair in 0..PAIRS {
        pieces.shuffle(&mut random);
        let mut unused = pieces.iter();
        let common = grow(HashSet::new(), SET_BLOCKS * (2 * pair + 1) / (2 * PAIRS), &mut unused)?;
        let sets = [
            grow(common.clone(), SET_BLOCKS, &mut unused)?,
            grow(common, SET_BLOCKS, &mut unused)?,
        ];
        let common = sets[0].intersection(&sets[1]).count() as u64;
        let truth =
            Overlap { common, total: (sets[0].len() + sets[1].len()) as u64 - common }.similarity();

        let by_content = |set: &HashSet<Key>, rate: Level| {
            set.iter().copied().filter(|key| key.is_sampled_at(rate)).collect()
        };
        let mut uniform = |set: &HashSet<Key>| {
            set.iter().copied().filter(|_| random.random_ratio(1, 64)).collect()
        };
        let usual = Level::DEFAULT;
        let estimates = [
            estimate([by_content(&sets[0], usual), by_content(&sets[1], usual)], usual),
            estimate(
                [by_content(&sets[0], usual.denser().denser()), by_content(&sets[1], usual)],
                usual,
            ),
            estimate([uniform(&sets[0]), uniform(&sets[1])], Level::EVERY_BLOCK),
        ];
        for (result, samples) in results.iter_mut().zip(estimates) {
            let error = samples.similarity() - truth;
            let blocks = Overlap {
                common: samples.common * usual.one_in(),
                total: samples.total * usual.one_in(),
            };
            result.within_margin +=
                usize::from(error.abs() <= blocks.margin(usual.one_in() as f64));
            result.errors.push(error);
        }
    }
    Ok(results)
}

/// Estimates the overlap with the index that a node uses.
fn estimate(samples: [Vec<Key>; 2], rate: Level) -> Overlap {
    let mut index = SharingIndex::default();
    samples
        .iter()
        .zip(0..)
        .for_each(|(keys, vm)| keys.iter().for_each(|&key| index.insert(vm, key)));
    Classes::from(index.classes(rate, Some)).overlap(&[0], &[1])
}

fn grow<'a>(
    mut set: HashSet<Key>,
    blocks: usize,
    pieces: &mut impl Iterator<Item = &'a Vec<Key>>,
) -> Result<HashSet<Key>> {
    while set.len() < blocks {
        let piece = pieces.next();
        ensure!(
            piece.is_some(),
            "this machine has too few files for two sets of {SET_BLOCKS} blocks"
        );
        set.extend(piece.into_iter().flatten());
    }
    Ok(set)
}

/// The blocks of the files under /usr and of the Rust toolchain, padded with zeroes as on a disk.
fn read_pieces() -> Result<Vec<Vec<Key>>> {
    let mut roots = vec![PathBuf::from("/usr")];
    roots.extend(
        output(Command::new("rustc").args(["--print", "sysroot"]))
            .map(|path| PathBuf::from(path.trim())),
    );
    let (mut pieces, mut keys): (_, HashMap<Fingerprint, Option<Key>>) =
        (Vec::new(), HashMap::new());
    for (path, _) in files::under(&roots) {
        let Ok(mut content) = std::fs::read(path) else { continue };
        content.resize(content.len().next_multiple_of(BLOCK_SIZE), 0);
        for piece in content.as_chunks::<BLOCK_SIZE>().0.chunks(PIECE_BLOCKS) {
            let key = |block: &model::Block| {
                let fingerprint = Fingerprint::of(block);
                *keys.entry(fingerprint).or_insert_with(|| {
                    sampling::level_of(block).map(|level| Key::new(fingerprint, level))
                })
            };
            pieces.push(piece.iter().filter_map(key).collect());
        }
        if keys.len() >= MAX_BLOCKS {
            break;
        }
    }
    Ok(pieces)
}
