//! A disk as one client has it open.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use model::{BLOCK_SIZE, Block, Direction};
use protocol::store::claims::FileId;
use protocol::store::{Extent, Fault, Owner};

use super::disks::Disk;
use super::monitor::VmMonitor;
use super::open_files::OpenFile;
use super::shared::SharedCache;
use super::store_client::claims::LocalClaim;
use crate::budget::Budget;
use crate::nbd::export::{Change, NbdExport, StillWanted, VmBudget};

pub(super) struct Export {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) size: u64,
    pub(super) read_only: bool,
    pub(super) shared: Arc<SharedCache>,
    /// `None` on the administrator's socket.
    pub(super) monitor: Option<Arc<VmMonitor>>,
    pub(super) file: FileId,
    /// Set if the disk is in a store.
    pub(super) claim: Option<Arc<LocalClaim>>,
    /// Kept for as long as a QEMU has the disk open.
    pub(super) open_file: Option<OpenFile>,
}

impl Export {
    /// Read-only, and for no VM.
    pub(super) fn new(
        disk: Arc<dyn Disk>,
        size: u64,
        file: FileId,
        shared: Arc<SharedCache>,
    ) -> Self {
        Self {
            disk,
            size,
            read_only: true,
            shared,
            monitor: None,
            file,
            claim: None,
            open_file: None,
        }
    }

    fn owner(&self) -> Owner {
        self.monitor.as_ref().map_or(Owner::NOBODY, |monitor| monitor.owner)
    }

    fn account(&self, blocks: &[Block], latency: Duration) {
        self.shared.read_bytes.fetch_add(size_of_val(blocks) as u64, Ordering::Relaxed);
        if let Some(monitor) = &self.monitor {
            monitor.observe(blocks, Direction::Read);
            monitor.count_read(size_of_val(blocks), latency);
        }
    }
}

impl NbdExport for Export {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn memory(&self) -> &Arc<Budget> {
        self.disk.memory()
    }

    fn vm_budget(&self) -> Option<VmBudget> {
        self.monitor.as_ref()?.vm_budget()
    }

    fn try_read(&self, first: u64, out: &mut [Block]) -> bool {
        let is_hit = self.disk.try_read(self.owner(), first, out);
        if is_hit {
            self.account(out, Duration::ZERO);
        }
        is_hit
    }

    fn read(
        &self,
        first: u64,
        out: &mut [Block],
        since: Instant,
        wanted: StillWanted,
    ) -> Result<(), Fault> {
        self.disk.read(self.owner(), first, out, wanted)?;
        self.account(out, since.elapsed());
        Ok(())
    }

    fn change(&self, change: Change, wanted: StillWanted) -> Result<(), Fault> {
        if let (Some(monitor), Change::Bytes { offset, data }) = (&self.monitor, &change) {
            let unaligned = (offset.next_multiple_of(BLOCK_SIZE as u64) - offset) as usize;
            let (whole_blocks, _) = data.get(unaligned..).unwrap_or_default().as_chunks();
            monitor.observe(whole_blocks, Direction::Write);
        }
        self.disk.change(self.owner(), change, wanted)
    }

    fn flush(&self, wanted: StillWanted) -> Result<(), Fault> {
        self.disk.flush(wanted)
    }

    fn extents(&self, offset: u64, length: u32, wanted: StillWanted) -> Result<Vec<Extent>, Fault> {
        self.disk.extents(offset, length, wanted)
    }
}
