//! Guards against giving a VM the wrong image: is the export the VM's own file, or equal to it in every byte?

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use model::{Bytes, TenantName};
use parking_lot::{Condvar, Mutex};
use protocol::cache::ComparisonProgress;
use protocol::store::{Digest, Extent, Owner};

use super::disks::read_only::backing::BackingImage;
use super::export::Export;
use crate::blocks::BLOCK;
use crate::content::ZERO_BLOCK;
use crate::nbd::export::StillWanted;
use crate::workers;

const BLOCKS_PER_READ: u64 = 256;
/// How many bytes one query for holes covers.
const EXTENTS_SPAN: u64 = 1 << 30;
/// How long a request waits for the result.
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
/// A comparison that nobody has asked about for this long is given up, and its result forgotten.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

/// An image, and the file, device or NBD URI that it should equal.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ImagePair {
    pub(super) image: String,
    pub(super) tenant: Option<TenantName>,
    pub(super) original: String,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamps {
    /// A store of release 0.1.0 gives none.
    image: Option<Digest>,
    original: Digest,
}

struct Comparison {
    stamps: Stamps,
    done: AtomicU64,
    asked_at: Mutex<Instant>,
    outcome: Mutex<Option<Result<(), Arc<anyhow::Error>>>>,
    ended: Condvar,
}

impl Comparison {
    fn is_wanted(&self) -> bool {
        self.asked_at.lock().elapsed() < IDLE_TIMEOUT
    }

    fn start(stamps: Stamps, export: Export, backing: BackingImage, original: String) -> Arc<Self> {
        let comparison = Arc::new(Self {
            stamps,
            done: 0.into(),
            asked_at: Instant::now().into(),
            outcome: Mutex::default(),
            ended: Condvar::new(),
        });
        let running = comparison.clone();
        workers::spawn(move || {
            let outcome = running.compare(&export, &backing, &original);
            drop(export);
            *running.outcome.lock() = Some(outcome.map_err(Arc::new));
            running.ended.notify_all();
        });
        comparison
    }

    fn compare(&self, export: &Export, backing: &BackingImage, original: &str) -> Result<()> {
        let wanted = &|| self.is_wanted();
        let mut ours = vec![ZERO_BLOCK; BLOCKS_PER_READ as usize];
        let mut theirs = ours.clone();
        let mut first = 0;
        let blocks = export.size.div_ceil(BLOCK);
        while first < blocks {
            ensure!(self.is_wanted(), "nobody waited for the comparison");
            self.done.store(first * BLOCK, Relaxed);
            let holes = holes_in_both(export, backing, first, wanted)?;
            if holes > 0 {
                first += holes;
                continue;
            }
            let count = BLOCKS_PER_READ.min(blocks - first) as usize;
            backing.read(first, &mut theirs[..count])?;
            export.disk.read(Owner::NOBODY, first, &mut ours[..count], wanted)?;
            if let Some(index) = (0..count).find(|&index| ours[index] != theirs[index]) {
                let pairs = ours[index].iter().zip(&theirs[index]);
                let equal_bytes = pairs.take_while(|(our, their)| our == their).count();
                let offset = (first + index as u64) * BLOCK + equal_bytes as u64;
                anyhow::bail!("{original} and that image differ at byte {offset}");
            }
            first += count as u64;
        }
        let is_unchanged = stamps(export, backing, wanted)? == self.stamps;
        ensure!(is_unchanged, "{original} or that image changed while they were compared");
        Ok(())
    }
}

/// How many whole blocks from `first` on are holes on both sides.
fn holes_in_both(
    export: &Export,
    backing: &BackingImage,
    first: u64,
    wanted: StillWanted,
) -> Result<u64> {
    let hole = |extents: Vec<Extent>| {
        extents.first().filter(|extent| extent.is_hole).map_or(0, |extent| extent.length)
    };
    let offset = first * BLOCK;
    let length = hole(backing.extents(offset, EXTENTS_SPAN.min(export.size - offset) as u32));
    if length == 0 {
        return Ok(0);
    }
    Ok(u64::from(hole(export.disk.extents(offset, length, wanted)?)) / BLOCK)
}

fn stamps(export: &Export, backing: &BackingImage, wanted: StillWanted) -> Result<Stamps> {
    Ok(Stamps { image: export.disk.stamp(wanted)?, original: backing.stamp()? })
}

/// A large image takes longer than any request may, so the work goes on between requests.
#[derive(Default)]
pub(super) struct Comparisons(Mutex<HashMap<ImagePair, Arc<Comparison>>>);

impl Comparisons {
    /// Starts the comparison or waits a little for it. `None` once the two are known to be equal, and an error if they
    /// differ.
    pub(super) fn poll(
        &self,
        pair: ImagePair,
        export: Export,
    ) -> Result<Option<ComparisonProgress>> {
        let original = pair.original.clone();
        let backing = BackingImage::open(&original)
            .with_context(|| format!("the cache cannot read {original} to compare it"))?;
        let total = Bytes::new(export.size);
        let theirs = backing.size;
        let ours = export.size;
        ensure!(theirs == ours, "{original} has {theirs} bytes and that image has {ours}");
        let deadline = Instant::now() + STORE_TIMEOUT;
        let now = stamps(&export, &backing, &|| Instant::now() < deadline)?;
        let is_same_file = now.image == Some(now.original);
        if is_same_file {
            return Ok(None);
        }

        let mut comparisons = self.0.lock();
        comparisons.retain(|_, comparison| comparison.is_wanted());
        let start = || Comparison::start(now, export, backing, original.clone());
        let comparison = comparisons.entry(pair.clone()).or_insert_with(start).clone();
        drop(comparisons);
        *comparison.asked_at.lock() = Instant::now();
        let mut outcome = comparison.outcome.lock();
        comparison.ended.wait_while_for(&mut outcome, |outcome| outcome.is_none(), POLL_TIMEOUT);
        let Some(outcome) = outcome.clone() else {
            return Ok(Some(ComparisonProgress {
                done: Bytes::new(comparison.done.load(Relaxed)),
                total,
            }));
        };
        self.0.lock().remove(&pair);
        ensure!(
            comparison.stamps == now,
            "{original} or that image changed while they were compared"
        );
        outcome.map(|()| None).map_err(|cause| anyhow!("{cause:#}"))
    }
}
