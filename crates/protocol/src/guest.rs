//! What a guest tells its host. It names neither itself nor any file.
//!
//! A migration can cut the stream anywhere. So a frame is COBS-encoded between zero bytes and ends in a CRC-32, and a
//! reader that starts in mid-frame loses that frame alone.

use model::io::IoCounts;
use model::sampling::{Level, Method, Sample};
use serde::{Deserialize, Serialize};

use crate::codec::{self, CodecError, Message};

pub const SAMPLES_PER_REPORT: usize = 256;
/// Further disks are not counted.
pub const MAX_DISKS: usize = 32;
/// What a sample takes in a frame, with its share of the rest.
const BYTES_PER_SAMPLE: usize = 23;

/// A Xen console has a ring of 2 KiB, and a guest that writes to a full one hangs until the host has emptied it. So the
/// agent writes no more than a slice for each prompt, which is any byte from the node and shows that the host is there.
pub mod console {
    use std::time::Duration;

    pub const SLICE: usize = 1000;
    /// The node prompts this long after a slice.
    pub const PAUSE: Duration = Duration::from_millis(40);

    /// As many samples as take half of `interval` to send.
    pub fn max_samples(interval: Duration) -> usize {
        interval.div_duration_f64(2 * PAUSE) as usize * SLICE / super::BYTES_PER_SAMPLE
    }
}

const MAX_FRAME: usize = cobs::max_encoding_length(Report::MAX_SIZE + size_of::<u32>());

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub sampling_version: u8,
    pub method: Method,
    /// The thinnest rate that was in force during the interval.
    pub rate: Level,
    /// Samples lost since the last report.
    pub dropped: u64,
    pub samples: Vec<Sample>,
    /// Since the last report, by the guest's name for each disk.
    pub disks: Vec<(String, IoCounts)>,
}

impl Message for Report {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 12 << 10;
}

impl Report {
    pub fn append_frame(&self, stream: &mut Vec<u8>) -> Result<(), CodecError> {
        let body = codec::encode_checked(self)?;
        stream.push(0);
        stream.extend(cobs::encode_vec(&body));
        stream.push(0);
        Ok(())
    }
}

/// Finds reports in a stream of any bytes, in bounded memory.
#[derive(Default)]
pub struct Deframer {
    frame: Vec<u8>,
}

impl Deframer {
    pub fn feed(&mut self, bytes: &[u8], mut deliver: impl FnMut(Result<Report, CodecError>)) {
        for piece in bytes.split_inclusive(|&byte| byte == 0) {
            let content = piece.strip_suffix(&[0]).unwrap_or(piece);
            let room = (MAX_FRAME + 1).saturating_sub(self.frame.len());
            self.frame.extend(&content[..content.len().min(room)]);
            if content.len() < piece.len() && !self.frame.is_empty() {
                deliver(decode_frame(&mut self.frame));
                self.frame.clear();
            }
        }
    }
}

fn decode_frame(frame: &mut [u8]) -> Result<Report, CodecError> {
    let length = cobs::decode_in_place(frame).unwrap_or(0);
    codec::decode_checked(&frame[..length])
}

#[cfg(test)]
mod tests {
    use model::{Direction, Fingerprint};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn report(samples: usize) -> Report {
        let sample = |n: usize| Sample {
            fingerprint: Fingerprint::of(&n.to_le_bytes()),
            direction: Direction::Read,
            level: Level::DEFAULT,
        };
        Report {
            sampling_version: 1,
            method: Method::Content,
            rate: Level::DEFAULT,
            dropped: 3,
            samples: (0..samples).map(sample).collect(),
            disks: vec![(
                "vda".to_owned(),
                IoCounts {
                    seeks: model::io::Seeks { requests: 9, random: 5 },
                    ..IoCounts::default()
                },
            )],
        }
    }

    fn frame(report: &Report) -> Vec<u8> {
        let mut stream = Vec::new();
        report.append_frame(&mut stream).unwrap();
        stream
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        let mut expected = b"\x01\x01\x07content\x06\x03\x01".to_vec();
        expected.extend(report(1).samples[0].fingerprint.0);
        expected.extend(b"\x00\x06\x01\x03vda\0\0\0\0\0\0\x09\x05");
        assert_eq!(codec::encode(&report(1)).unwrap(), expected);
        expected[0] = 2;
        assert_eq!(
            codec::decode::<Report>(&expected),
            Err(CodecError::Version { found: 2, spoken: 1 })
        );
    }

    #[test]
    fn a_full_report_is_as_long_as_a_console_is_told() {
        let length = frame(&report(SAMPLES_PER_REPORT)).len();
        assert_eq!(length.div_ceil(SAMPLES_PER_REPORT), BYTES_PER_SAMPLE);
    }

    #[test]
    fn an_endless_frame_takes_bounded_memory() {
        let mut deframer = Deframer::default();
        for _ in 0..100 {
            deframer.feed(&[7; 50_000], |_| panic!("the frame has not ended"));
        }
        assert!(deframer.frame.capacity() <= 2 * MAX_FRAME + 2);
    }

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

            #[test]
            fn garbage_and_a_cut_frame_cost_nothing_that_follows(garbage: Vec<u8>, cut in 2..5000usize, chunk in 1..9000usize) {
                let full = report(SAMPLES_PER_REPORT);
                let stream = [garbage, frame(&full)[cut..].to_vec(), frame(&full)[..cut].to_vec(), frame(&full), frame(&report(0))].concat();
    let mut deframer = Deframer::default();
    let mut reports = Vec::new();
                stream.chunks(chunk).for_each(|bytes| deframer.feed(bytes, |report| reports.extend(report)));
                prop_assert_eq!(reports, [full, report(0)]);
            }

            #[test]
            fn no_damaged_report_panics(index in 1..100usize, bytes: Vec<u8>) {
                let mut body = codec::encode(&report(4)).unwrap();
                body.splice(index..index, bytes.iter().copied());
                prop_assert_eq!(codec::decode::<Report>(&body) == Ok(report(4)), bytes.is_empty());
            }
        }
}
