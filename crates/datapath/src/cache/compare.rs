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

use super::disk::{Export, Wanted};
use super::origin::Origin;
use crate::blocks::BLOCK;
use crate::content::ZERO_BLOCK;
use crate::workers;

const BLOCKS_PER_READ: u64 = 256;
/// In bytes, for one question about holes.
const EXTENTS_SPAN: u64 = 1 << 30;
/// How long a request waits for the result.
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
/// A comparison that nobody has asked about for this long is given up, and its result forgotten.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

/// The image, its tenant and the original.
pub(super) type Subject = (String, Option<TenantName>, String);
/// Of the image, if it has one, and of the original.
type Stamps = (Option<Digest>, Digest);

struct Job {
    stamps: Stamps,
    done: AtomicU64,
    asked_at: Mutex<Instant>,
    outcome: Mutex<Option<Result<(), String>>>,
    ended: Condvar,
}

impl Job {
    fn is_wanted(&self) -> bool {
        self.asked_at.lock().elapsed() < IDLE_TIMEOUT
    }

    fn start(stamps: Stamps, export: Export, origin: Origin, original: String) -> Arc<Self> {
        let job = Arc::new(Self {
            stamps,
            done: 0.into(),
            asked_at: Instant::now().into(),
            outcome: Mutex::default(),
            ended: Condvar::new(),
        });
        let running = job.clone();
        workers::spawn(move || {
            let outcome = running.compare(&export, &origin, &original);
            drop(export);
            *running.outcome.lock() = Some(outcome.map_err(|error| format!("{error:#}")));
            running.ended.notify_all();
        });
        job
    }

    fn compare(&self, export: &Export, origin: &Origin, original: &str) -> Result<()> {
        let wanted = &|| self.is_wanted();
        let mut ours = vec![ZERO_BLOCK; BLOCKS_PER_READ as usize];
        let mut theirs = ours.clone();
        let (mut first, blocks) = (0, export.size.div_ceil(BLOCK));
        while first < blocks {
            ensure!(self.is_wanted(), "nobody waited for the comparison");
            self.done.store(first * BLOCK, Relaxed);
            let holes = holes_in_both(export, origin, first, wanted)?;
            if holes > 0 {
                first += holes;
                continue;
            }
            let count = BLOCKS_PER_READ.min(blocks - first) as usize;
            origin.read(first, &mut theirs[..count])?;
            export.disk.read(Owner::NOBODY, first, &mut ours[..count], wanted)?;
            if let Some(place) = (0..count).find(|&place| ours[place] != theirs[place]) {
                let pairs = ours[place].iter().zip(&theirs[place]);
                let equal_bytes = pairs.take_while(|(our, their)| our == their).count();
                let offset = (first + place as u64) * BLOCK + equal_bytes as u64;
                anyhow::bail!("{original} and that image differ at byte {offset}");
            }
            first += count as u64;
        }
        let is_unchanged = stamps(export, origin, wanted)? == self.stamps;
        ensure!(is_unchanged, "{original} or that image changed while they were compared");
        Ok(())
    }
}

/// How many whole blocks from `first` on are holes on both sides.
fn holes_in_both(export: &Export, origin: &Origin, first: u64, wanted: Wanted) -> Result<u64> {
    let hole = |extents: Vec<Extent>| {
        extents.first().filter(|extent| extent.is_hole).map_or(0, |extent| extent.length)
    };
    let offset = first * BLOCK;
    let length = hole(origin.extents(offset, EXTENTS_SPAN.min(export.size - offset) as u32));
    if length == 0 {
        return Ok(0);
    }
    Ok(u64::from(hole(export.disk.extents(offset, length, wanted)?)) / BLOCK)
}

fn stamps(export: &Export, origin: &Origin, wanted: Wanted) -> Result<Stamps> {
    Ok((export.disk.stamp(wanted)?, origin.stamp()?))
}

/// A large image takes longer than any request may, so the work goes on between requests.
#[derive(Default)]
pub(super) struct Comparisons(Mutex<HashMap<Subject, Arc<Job>>>);

impl Comparisons {
    /// `None` once the two are known to agree.
    pub(super) fn poll(
        &self,
        subject: Subject,
        export: Export,
    ) -> Result<Option<ComparisonProgress>> {
        let original = subject.2.clone();
        let origin = Origin::open(&original)
            .with_context(|| format!("the cache cannot read {original} to compare it"))?;
        let total = Bytes::new(export.size);
        let (theirs, ours) = (origin.size, export.size);
        ensure!(theirs == ours, "{original} has {theirs} bytes and that image has {ours}");
        let deadline = Instant::now() + STORE_TIMEOUT;
        let now = stamps(&export, &origin, &|| Instant::now() < deadline)?;
        if now.0 == Some(now.1) {
            return Ok(None);
        }

        let mut jobs = self.0.lock();
        jobs.retain(|_, job| job.is_wanted());
        let start = || Job::start(now, export, origin, original.clone());
        let job = jobs.entry(subject.clone()).or_insert_with(start).clone();
        drop(jobs);
        *job.asked_at.lock() = Instant::now();
        let mut outcome = job.outcome.lock();
        job.ended.wait_while_for(&mut outcome, |outcome| outcome.is_none(), POLL_TIMEOUT);
        let Some(outcome) = outcome.clone() else {
            return Ok(Some(ComparisonProgress {
                done: Bytes::new(job.done.load(Relaxed)),
                total,
            }));
        };
        self.0.lock().remove(&subject);
        ensure!(job.stamps == now, "{original} or that image changed while they were compared");
        outcome.map(|()| None).map_err(|cause| anyhow!(cause))
    }
}
