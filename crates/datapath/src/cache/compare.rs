//! Guards against giving a VM the wrong image: does the export hold what the VM's disk holds now?

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::{BLOCK_SIZE, Bytes};

use super::disk::Export;
use super::origin::Origin;
use crate::content::ZERO_BLOCK;

/// The start, where partition tables and file systems keep their unique names, and then places spread over the rest.
const FIRST_BLOCKS: u64 = 512;
const SPREAD_BLOCKS: u64 = 256;
/// A running VM may write between the two reads.
const TRIES: usize = 3;
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) fn compare(export: &Export, original: &str) -> Result<()> {
    let origin = Origin::open(original)
        .with_context(|| format!("the cache cannot read {original} to compare it"))?;
    ensure!(
        origin.size == export.size,
        "{original} has {} and that image has {}",
        Bytes::new(origin.size),
        Bytes::new(export.size)
    );
    let deadline = Instant::now() + PATIENCE;
    let blocks = export.size.div_ceil(BLOCK_SIZE as u64);
    for block in (0..blocks.min(FIRST_BLOCKS))
        .chain((0..blocks).step_by(blocks.div_ceil(SPREAD_BLOCKS).max(1) as usize))
    {
        let agree = || -> Result<bool> {
            let (mut theirs, mut ours) = ([ZERO_BLOCK], [ZERO_BLOCK]);
            origin.read(block, &mut theirs)?;
            export.disk.read(protocol::store::Owner::NOBODY, block, &mut ours, &|| {
                Instant::now() < deadline
            })?;
            Ok(theirs == ours)
        };
        let mut tries = 1;
        while !agree()? {
            ensure!(
                tries < TRIES,
                "{original} and that image differ at byte {}",
                block * BLOCK_SIZE as u64
            );
            tries += 1;
            std::thread::sleep(protocol::store::LEASE_TERM);
        }
    }
    Ok(())
}
