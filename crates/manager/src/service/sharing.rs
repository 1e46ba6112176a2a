//! What the last epoch found of sharing.

use std::sync::Arc;

use tokio::task::block_in_place;

use super::Wiring;
use crate::api::{Error, HeatMap, Sharing, SnapshotDocument};
use crate::db::Epochs;
use crate::matrix::{MAX_ROWS, Matrix, default_period};
use crate::records::EpochRecord;

pub(super) struct SharingReports {
    epoch_seconds: u64,
    epochs: Epochs,
    /// It is worked out once in each epoch, for all viewers.
    heat_map: tokio::sync::Mutex<Option<Arc<HeatMap>>>,
}

impl SharingReports {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            epoch_seconds: wiring.config.epoch().as_secs(),
            epochs: wiring.database.epochs(),
            heat_map: Default::default(),
        }
    }

    fn last_epoch(&self) -> Result<Arc<EpochRecord>, Error> {
        self.epochs.last()?.ok_or(Error::NoEpochYet { epoch_seconds: self.epoch_seconds })
    }

    pub(super) fn snapshot(&self, with_codes: bool) -> Result<SnapshotDocument, Error> {
        let mut snapshot = self.last_epoch()?.snapshot.clone();
        if !with_codes {
            snapshot.remove_codes();
        }
        Ok(SnapshotDocument(snapshot))
    }

    pub(super) fn pairs(&self, max_vms: usize) -> Result<Sharing, Error> {
        let epoch = self.last_epoch()?;
        block_in_place(|| Ok(matrix(&epoch, max_vms)?.sharing()))
    }

    pub(super) async fn heat_map(&self) -> Result<Arc<HeatMap>, Error> {
        let mut cached = self.heat_map.lock().await;
        let epoch = self.last_epoch()?;
        if let Some(current) = cached.as_ref().filter(|map| map.groups.epoch == epoch.number) {
            return Ok(current.clone());
        }
        let map = block_in_place(|| matrix(&epoch, MAX_ROWS).map(|it| it.heat_map(epoch.number)))?;
        Ok(cached.insert(Arc::new(map)).clone())
    }
}

fn matrix(epoch: &EpochRecord, max_vms: usize) -> Result<Matrix<'_>, Error> {
    Matrix::new(&epoch.snapshot, default_period(&epoch.snapshot), &[], max_vms.min(MAX_ROWS))
}
