//! The quotas that the hosts' caches have passed on. A cache's quotas hold for as long as its connection does.

use std::collections::BTreeMap;

use model::CacheLevels;
use parking_lot::Mutex;
use protocol::store::{Owner, StoreQuota};

use super::io_scheduler::IoScheduler;
use crate::content::{ContentCache, Role};

#[derive(Default)]
pub(super) struct Quotas(Mutex<BTreeMap<u64, Vec<StoreQuota>>>);

impl Quotas {
    pub(super) fn set(
        &self,
        connection: u64,
        quotas: Vec<StoreQuota>,
        content: &ContentCache,
        scheduler: &IoScheduler,
    ) {
        let mut by_connection = self.0.lock();
        by_connection.insert(connection, quotas);
        by_connection.retain(|_, quotas| !quotas.is_empty());
        // Two hosts name a VM that has just migrated.
        let all: BTreeMap<Owner, &StoreQuota> =
            by_connection.values().flatten().map(|quota| (quota.owner, quota)).collect();
        content.set_quotas(all.values().map(|quota| {
            let is_demoted_to = quota.levels == CacheLevels::Demote;
            let role = if is_demoted_to { Role::Exclusive } else { Role::Plain };
            (quota.owner, quota.cache, role)
        }));
        let with_share = all.values().filter(|quota| quota.disk_percent > 0.0);
        scheduler.set_shares(
            with_share.map(|quota| (quota.owner, quota.disk_percent.min(100.0) / 100.0)).collect(),
        );
    }
}
