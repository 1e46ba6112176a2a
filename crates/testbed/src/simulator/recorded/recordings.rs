//! Loads the recordings of real guests, and keeps a sample of their blocks.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use model::sampling::{self, Key, Level};
use model::{BLOCK_SIZE, Blocks, Bytes, Direction, Fingerprint};
use workload::Event;

use crate::simulator::traces;
use crate::simulator::workloads::synthetic_block;

/// No simulation looks at more blocks than this.
pub(super) const DENSEST_ONE_IN: u64 = 8;
/// A write moves a whole qcow2 cluster of 64 KiB into the VM's overlay.
const SECTORS_PER_CLUSTER: u64 = 128;
/// A storm must end before the VMs of a classroom are stopped.
const MAX_DURATION: Duration = Duration::from_secs(6 * 3600);
const MEMORY_COMMENT: &str = "# guest-memory ";

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Boot,
    Blast,
    Build,
}

impl Work {
    pub const ALL: [Self; 3] = [Self::Boot, Self::Blast, Self::Build];

    /// How the names of its recordings begin.
    fn prefix(self) -> &'static str {
        match self {
            Self::Boot => "boot-",
            Self::Blast => "blast-",
            Self::Build => "build-",
        }
    }
}

/// One content at one address. Guests that have the same content at the same address share it, as linked clones do.
pub(super) struct DiskBlock {
    /// Equal for equal content, wherever it lies.
    pub(super) content: u32,
    pub(super) key: Key,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    ReadImage,
    /// A read of a qcow2 cluster that the guest writes to. No other VM has it, and it passes no host cache.
    ReadOverlay,
    Write,
}

#[derive(Clone, Copy)]
pub(super) struct RecordedAccess {
    /// The time since the recording's first event.
    pub(super) millisecond: u32,
    pub(super) operation: Operation,
    /// Its index in [`Recordings::blocks`].
    pub(super) block: u32,
}

pub(super) struct Recording {
    /// `KIND-VARIANT`
    pub(super) name: String,
    pub(super) work: Work,
    pub(super) guest_memory: Bytes,
    /// Those that are sampled at 1 in [`DENSEST_ONE_IN`], in order of time.
    pub(super) accesses: Vec<RecordedAccess>,
    pub(super) totals: Totals,
}

/// The totals of the whole recording, before sampling.
pub(super) struct Totals {
    pub(super) duration: Duration,
    pub(super) read: Bytes,
    pub(super) read_from_overlay: Bytes,
    pub(super) distinct_in_image: Bytes,
}

#[derive(Default)]
pub struct Recordings {
    /// In order of name. Several may be runs of one variant.
    pub(super) all: Vec<Recording>,
    pub(super) blocks: Vec<DiskBlock>,
    contents: HashMap<Fingerprint, u32>,
    addresses: HashMap<(String, u64, Fingerprint), u32>,
}

impl Recordings {
    /// Reads every `KIND-VARIANT.*.gz` in the folder.
    pub fn load(folder: &Path) -> Result<Self> {
        let entries =
            fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
        let mut paths = Vec::new();
        for entry in entries {
            paths.push(entry?.path());
        }
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "gz"));
        paths.sort();
        let mut recordings = Self::default();
        for path in paths {
            recordings.add(&path).with_context(|| path.display().to_string())?;
        }
        Ok(recordings)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file_name.split('.').next().unwrap_or_default();
        let work = Work::ALL.into_iter().find(|work| name.starts_with(work.prefix()));
        let work = work.context("the name must begin with boot-, blast- or build-")?;

        let text = traces::read_text(path)?;
        let memory = text.lines().find_map(|line| line.strip_prefix(MEMORY_COMMENT));
        let memory = memory.with_context(|| format!("it has no line \"{MEMORY_COMMENT}SIZE\""))?;
        let guest_memory = memory.trim().parse()?;
        ensure!(
            (Bytes::mib(1)..=Bytes::gib(1024)).contains(&guest_memory),
            "a guest's memory must be from 1 MiB to 1 TiB"
        );

        let mut events = traces::parse(&text)?;
        // Zero blocks cost Kindred's cache nothing. They are left out so that they cost no baseline anything either.
        let zeroes = Fingerprint::of(&[0; BLOCK_SIZE]);
        events.retain(|event| event.length as usize == BLOCK_SIZE && event.fingerprint != zeroes);
        events.sort_by_key(|event| event.time);
        let (accesses, totals) = self.sample(&events)?;
        self.all.push(Recording { name: name.to_owned(), work, guest_memory, accesses, totals });
        Ok(())
    }

    fn sample(&mut self, events: &[Event]) -> Result<(Vec<RecordedAccess>, Totals)> {
        let (first, last) = events.first().zip(events.last()).context("it has no whole blocks")?;
        let duration = last.time - first.time;
        ensure!(duration <= MAX_DURATION, "it spans more than the limit of 6 hours");
        let rate = Level::from_one_in(DENSEST_ONE_IN)?;
        let writes = events.iter().filter(|event| event.direction == Direction::Write);
        let overlay: HashSet<_> = writes.map(cluster_of).collect();

        let mut accesses = Vec::new();
        let mut distinct = HashSet::default();
        let mut reads = 0;
        let mut overlay_reads = 0;
        for event in events {
            let operation = match event.direction {
                Direction::Write => Operation::Write,
                Direction::Read if overlay.contains(&cluster_of(event)) => Operation::ReadOverlay,
                Direction::Read => Operation::ReadImage,
            };
            reads += u64::from(operation != Operation::Write);
            overlay_reads += u64::from(operation == Operation::ReadOverlay);
            if operation == Operation::ReadImage {
                distinct.insert(event.fingerprint);
            }
            let content = Key::new(event.fingerprint, Level::EVERY_BLOCK).content();
            let level = sampling::level_of(&synthetic_block(content));
            if let Some(level) = level.filter(|&level| level >= rate) {
                let millisecond = (event.time - first.time).as_millis() as u32;
                accesses.push(RecordedAccess {
                    millisecond,
                    operation,
                    block: self.block_of(event, level),
                });
            }
        }
        ensure!(!distinct.is_empty(), "it reads nothing of its image");
        let totals = Totals {
            duration,
            read: Blocks::new(reads).bytes(),
            read_from_overlay: Blocks::new(overlay_reads).bytes(),
            distinct_in_image: Blocks::new(distinct.len() as u64).bytes(),
        };
        Ok((accesses, totals))
    }

    fn block_of(&mut self, event: &Event, level: Level) -> u32 {
        let address = (event.disk.clone(), event.sector, event.fingerprint);
        if let Some(&block) = self.addresses.get(&address) {
            return block;
        }
        let next_content = self.contents.len() as u32;
        let content = *self.contents.entry(event.fingerprint).or_insert(next_content);
        let key = Key::new(event.fingerprint, level);
        let block = self.blocks.len() as u32;
        self.blocks.push(DiskBlock { content, key });
        self.addresses.insert(address, block);
        block
    }

    /// The first run of each variant of this work, by its index in [`Self::all`]. There is at least one.
    pub(super) fn variants(&self, work: Work) -> Result<Vec<usize>> {
        let mut variants: Vec<usize> =
            (0..self.all.len()).filter(|&place| self.all[place].work == work).collect();
        variants.dedup_by_key(|place| &self.all[*place].name);
        ensure!(!variants.is_empty(), "there is no recording {}VARIANT.*.gz", work.prefix());
        Ok(variants)
    }

    /// Of the sampled content that either reads from its image, the share that both do.
    pub(super) fn similarity(&self, first: &Recording, second: &Recording) -> f64 {
        let contents = |recording: &Recording| -> HashSet<u32> {
            let accesses = recording.accesses.iter();
            let reads = accesses.filter(|access| access.operation == Operation::ReadImage);
            reads.map(|access| self.blocks[access.block as usize].content).collect()
        };
        let first = contents(first);
        let second = contents(second);
        first.intersection(&second).count() as f64 / first.union(&second).count().max(1) as f64
    }
}

fn cluster_of(event: &Event) -> (&str, u64) {
    (&event.disk, event.sector / SECTORS_PER_CLUSTER)
}
