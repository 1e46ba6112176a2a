//! The blocks of one shard that VMs hold under their quotas, each VM's in the order of its last use.
//!
//! A shared block is stored once, and up to four VMs are charged equal parts of it. If more VMs read it, a hash picks
//! the four, so that over many blocks each still pays an equal part.

use std::hash::BuildHasher;

use foldhash::HashMap;
use lru::LruCache;
use protocol::store::Owner;

use super::ContentKey;

const MAX_HOLDERS: usize = 4;
/// The charge for a whole block. It divides evenly among one to four holders.
const WHOLE: usize = 12;

/// How a VM's partition works with the other cache level, the host's or the store's.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Plain,
    /// What it evicts goes down to the store.
    Demoting,
    /// It holds only blocks that the host's cache has demoted, and drops each when it is read.
    Exclusive,
}

struct Partition {
    recency: LruCache<ContentKey, ()>,
    charged: usize,
    quota: usize,
    role: Role,
}

struct Held {
    slot: u32,
    /// Padded at the end with `Owner::NOBODY`.
    holders: [Owner; MAX_HOLDERS],
    /// A VM without a quota may read it too.
    is_common: bool,
}

impl Held {
    fn holders(&self) -> &[Owner] {
        &self.holders[..self.holders.partition_point(|holder| *holder != Owner::NOBODY)]
    }
}

/// A block that nobody holds any more.
pub(super) struct Released {
    pub(super) key: ContentKey,
    pub(super) slot: u32,
    pub(super) is_common: bool,
    pub(super) demoted_by: Option<Owner>,
}

#[derive(Default)]
pub(super) struct Partitions {
    partitions: HashMap<Owner, Partition>,
    held: HashMap<ContentKey, Held>,
    /// VMs whose charge has risen since the last trim, and that may be over their quota.
    to_trim: Vec<Owner>,
    released: Vec<Released>,
}

impl Partitions {
    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &ContentKey> {
        self.held.keys()
    }

    pub(super) fn slot(&self, key: &ContentKey) -> Option<u32> {
        self.held.get(key).map(|held| held.slot)
    }

    /// `None` for a VM without a quota.
    pub(super) fn role(&self, owner: Owner) -> Option<Role> {
        self.partitions.get(&owner).map(|partition| partition.role)
    }

    /// In blocks.
    pub(super) fn charged(&self, owner: Owner) -> f64 {
        self.partitions.get(&owner).map_or(0.0, |partition| partition.charged as f64 / WHOLE as f64)
    }

    /// Each quota is in blocks. What a VM without one held becomes common.
    pub(super) fn set(&mut self, quotas: impl Iterator<Item = (Owner, usize, Role)>) {
        let quotas: HashMap<Owner, _> =
            quotas.map(|(owner, blocks, role)| (owner, (blocks * WHOLE, role))).collect();
        let gone: Vec<Owner> =
            self.partitions.keys().filter(|owner| !quotas.contains_key(owner)).copied().collect();
        for owner in gone {
            while let Some(key) = self.oldest(owner) {
                self.held.entry(key).and_modify(|held| held.is_common = true);
                self.release(key, owner);
            }
            self.partitions.remove(&owner);
        }
        for (owner, (quota, role)) in
            quotas.into_iter().filter(|(owner, _)| *owner != Owner::NOBODY)
        {
            let fresh = || Partition { recency: LruCache::unbounded(), charged: 0, quota, role };
            let partition = self.partitions.entry(owner).or_insert_with(fresh);
            partition.quota = quota;
            partition.role = role;
            self.to_trim.push(owner);
        }
    }

    pub(super) fn clear(&mut self) {
        self.held.clear();
        for partition in self.partitions.values_mut() {
            partition.recency.clear();
            partition.charged = 0;
        }
    }

    /// Adds a block that no partition has. `owner` must have a quota.
    pub(super) fn admit(&mut self, key: ContentKey, slot: u32, owner: Owner, is_common: bool) {
        self.held.insert(key, Held { slot, holders: [Owner::NOBODY; MAX_HOLDERS], is_common });
        self.hold(key, owner);
    }

    /// Notes that `owner` has used a block that some partition has, and charges it a part.
    pub(super) fn hold(&mut self, key: ContentKey, owner: Owner) {
        let Some(held) = self.held.get_mut(&key) else { return };
        let Some(partition) = self.partitions.get_mut(&owner) else {
            held.is_common = true;
            return;
        };
        if partition.recency.get(&key).is_some() {
            return;
        }
        let mut holders = [held.holders(), &[owner]].concat();
        holders.sort_by_key(|holder| {
            foldhash::quality::FixedState::default().hash_one((key.tag(), holder))
        });
        holders.truncate(MAX_HOLDERS);
        self.set_holders(key, &holders);
    }

    pub(super) fn release(&mut self, key: ContentKey, owner: Owner) {
        let Some(held) = self.held.get(&key).filter(|held| held.holders().contains(&owner)) else {
            return;
        };
        let others: Vec<Owner> =
            held.holders().iter().copied().filter(|holder| *holder != owner).collect();
        self.set_holders(key, &others);
        if others.is_empty()
            && let Some(Held { slot, is_common, .. }) = self.held.remove(&key)
        {
            let demoted_by = (self.role(owner) == Some(Role::Demoting)).then_some(owner);
            self.released.push(Released { key, slot, is_common, demoted_by });
        }
    }

    fn set_holders(&mut self, key: ContentKey, holders: &[Owner]) {
        let Some(held) = self.held.get_mut(&key) else { return };
        for holder in held.holders() {
            self.partitions.entry(*holder).and_modify(|partition| {
                partition.charged -= WHOLE / held.holders().len();
                if !holders.contains(holder) {
                    partition.recency.pop(&key);
                }
            });
        }
        for holder in holders {
            self.partitions.entry(*holder).and_modify(|partition| {
                partition.charged += WHOLE / holders.len();
                if !held.holders().contains(holder) {
                    partition.recency.put(key, ());
                }
            });
        }
        held.holders =
            std::array::from_fn(|index| holders.get(index).copied().unwrap_or(Owner::NOBODY));
        self.to_trim.extend(holders);
    }

    fn oldest(&self, owner: Owner) -> Option<ContentKey> {
        self.partitions.get(&owner)?.recency.peek_lru().map(|(key, ())| *key)
    }

    /// Brings every VM within its quota, and returns all that was released since the last call.
    pub(super) fn trim(&mut self) -> Vec<Released> {
        while let Some(owner) = self.to_trim.pop() {
            while self
                .partitions
                .get(&owner)
                .is_some_and(|partition| partition.charged > partition.quota)
                && let Some(key) = self.oldest(owner)
            {
                self.release(key, owner);
            }
        }
        std::mem::take(&mut self.released)
    }
}
