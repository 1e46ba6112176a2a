//! The distinct samples of one interval, in bounded memory.

use std::collections::HashSet;

use model::sampling::{self, Level, Method, Sample};
use model::{Block, Direction, Fingerprint};

use crate::guest::{Report, SAMPLES_PER_REPORT};

pub struct SampleSet {
    method: Method,
    rate: Level,
    max_samples: usize,
    samples: HashSet<Sample>,
}

impl SampleSet {
    pub fn new(method: Method, rate: Level, max_samples: usize) -> Self {
        Self { method, rate, max_samples, samples: HashSet::new() }
    }

    pub fn rate(&self) -> Level {
        self.rate
    }

    pub fn count(&self) -> usize {
        self.samples.len()
    }

    /// `chosen_at` is the rate at which the probe picked the block.
    pub fn add(&mut self, block: &Block, direction: Direction, chosen_at: Level) {
        let Some(content_level) = sampling::level_of(block) else { return };
        let fingerprint = Fingerprint::of(block);
        let level = match self.method {
            Method::Content => content_level,
            Method::Uniform => sampling::uniform_level(fingerprint, chosen_at),
        };
        // Thinning a full set keeps it a fair sample, which dropping the latecomers would not.
        while self.samples.len() >= self.max_samples && self.rate < Level::THINNEST {
            self.thin_to(self.rate.thinner(1));
        }
        if level >= self.rate && self.samples.len() < self.max_samples {
            self.samples.insert(Sample { fingerprint, direction, level });
        }
    }

    /// Drops the samples below `rate`. A whole interval counts at the thinnest rate that held during it.
    pub fn thin_to(&mut self, rate: Level) {
        if rate > self.rate {
            self.rate = rate;
            self.samples.retain(|sample| sample.level >= rate);
        }
    }

    /// At least one report, so that the host hears from an idle guest too.
    pub fn into_reports(self, mut dropped: u64) -> impl Iterator<Item = Report> {
        let reports = self.samples.len().div_ceil(SAMPLES_PER_REPORT).max(1);
        let mut samples = self.samples.into_iter();
        (0..reports).map(move |_| Report {
            sampling_version: sampling::VERSION,
            method: self.method,
            rate: self.rate,
            dropped: std::mem::take(&mut dropped),
            samples: samples.by_ref().take(SAMPLES_PER_REPORT).collect(),
            disks: Vec::new(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(number: u32) -> Block {
        let mut block = [0; model::BLOCK_SIZE];
        block[..4].copy_from_slice(&number.to_le_bytes());
        block
    }

    #[test]
    fn too_many_blocks_thin_the_sample_and_keep_it_whole() {
        let mut samples = SampleSet::new(Method::Content, Level::EVERY_BLOCK, 50_000);
        for number in (0..130_000).chain(0..1000) {
            samples.add(&block(number), Direction::Read, Level::EVERY_BLOCK);
        }
        let reports: Vec<Report> = samples.into_reports(7).collect();
        let rate = reports[0].rate;
        let expected =
            (0..130_000).filter(|&number| sampling::level_of(&block(number)) >= Some(rate)).count();
        assert_eq!(rate.one_in(), 4);
        assert_eq!(reports.iter().map(|report| report.samples.len()).sum::<usize>(), expected);
        assert_eq!(reports.iter().map(|report| report.dropped).sum::<u64>(), 7);
    }
}
