//! One shard of a cache, under one lock. Its memory is divided between the VMs with a quota and a common pool for the
//! rest.

use std::sync::Arc;

use anyhow::Context;
use memmap2::{Advice, MmapMut};
use model::{BLOCK_SIZE, Block};
use protocol::store::Owner;

use super::partitions::{Partitions, Released, Role};
use super::{ContentKey, Evictions};
use crate::replacement::BlockPool;

/// The common pool shrinks in steps of 1/64 of the shard, and always keeps one step.
const STEPS: usize = 64;

pub(super) struct Shard {
    blocks: usize,
    /// Each block with its slot.
    pub(super) pool: BlockPool<ContentKey, u32>,
    pub(super) partitions: Partitions,
    /// A mapping of its own, because the heap would fragment. It has one spare slot, for the block being inserted.
    pub(super) memory: MmapMut,
    /// Slots that were used and are free again. If there is none, the next unused slot is number `len()`.
    free_slots: Vec<u32>,
    /// For each slot, whether it was loaded ahead and not read since. Its first read must not count as a second.
    is_unread: Vec<bool>,
    evictions: Arc<Evictions>,
}

impl Shard {
    pub(super) fn new(blocks: usize, evictions: Arc<Evictions>) -> anyhow::Result<Self> {
        let memory = MmapMut::map_anon((blocks + 1) * BLOCK_SIZE)
            .context("this machine cannot give a cache of that size")?;
        memory.advise(Advice::HugePage).ok();
        Ok(Self {
            blocks,
            pool: BlockPool::new(blocks)?,
            partitions: Partitions::default(),
            memory,
            free_slots: Vec::new(),
            is_unread: vec![false; blocks + 1],
            evictions,
        })
    }

    fn block(&mut self, slot: u32) -> &mut Block {
        &mut self.memory.as_chunks_mut().0[slot as usize]
    }

    pub(super) fn len(&self) -> usize {
        self.pool.len() + self.partitions.len()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &ContentKey> {
        self.pool.keys().chain(self.partitions.keys())
    }

    pub(super) fn has(&self, key: &ContentKey) -> bool {
        self.pool.peek(key).is_some() || self.partitions.slot(key).is_some()
    }

    pub(super) fn clear(&mut self) {
        self.pool.clear();
        self.partitions.clear();
        self.free_slots.clear();
    }

    pub(super) fn get(&mut self, key: ContentKey, reader: Owner, out: &mut Block) -> bool {
        let pooled = self.pool.peek(&key);
        let Some(slot) = pooled.or_else(|| self.partitions.slot(&key)) else { return false };
        *out = *self.block(slot);
        let is_first_read = std::mem::take(&mut self.is_unread[slot as usize]);
        match (pooled, self.partitions.role(reader)) {
            (Some(_), None | Some(Role::Exclusive)) => {
                if is_first_read {
                    self.pool.add_reader(&key, reader);
                } else {
                    self.pool.touch(&key, reader);
                }
                return true;
            }
            (Some(_), Some(_)) => {
                self.pool.remove(&key);
                self.partitions.admit(key, slot, reader, true);
            }
            (None, Some(Role::Exclusive)) => self.partitions.release(key, reader),
            (None, _) => self.partitions.hold(key, reader),
        }
        self.enforce_quotas();
        true
    }

    /// Returns whether the block was new.
    pub(super) fn insert(
        &mut self,
        key: ContentKey,
        owner: Owner,
        block: &Block,
        is_unread: bool,
    ) -> bool {
        if self.has(&key) {
            return false;
        }
        let slot = self.free_slots.pop().unwrap_or(self.len() as u32);
        *self.block(slot) = *block;
        self.is_unread[slot as usize] = is_unread;
        match self.partitions.role(owner) {
            Some(_) => self.partitions.admit(key, slot, owner, false),
            None => self.pool.insert(key, slot, owner),
        }
        self.enforce_quotas();
        true
    }

    /// Each quota is a share of the whole. Those that ask for too much together get less, in proportion.
    pub(super) fn set_quotas(&mut self, quotas: &[(Owner, f64, Role)]) {
        let blocks = self.blocks as f64;
        let asked = quotas.iter().map(|(_, share, _)| share).sum::<f64>();
        let scale = blocks.min((self.blocks - self.step()) as f64 / asked);
        self.partitions.set(
            quotas.iter().map(|&(owner, share, role)| (owner, (share * scale) as usize, role)),
        );
        let released = self.partitions.trim();
        let room = self.blocks - self.partitions.len();
        if room > self.pool.capacity() {
            self.pool.grow(room);
        }
        self.dispose_of(released);
    }

    fn step(&self) -> usize {
        self.blocks.div_ceil(STEPS)
    }

    fn enforce_quotas(&mut self) {
        let released = self.partitions.trim();
        self.dispose_of(released);
    }

    fn dispose_of(&mut self, released: Vec<Released>) {
        let room = self.blocks - self.partitions.len();
        if self.pool.capacity() > room {
            self.pool.shrink(room - room % self.step());
        }
        for Released { key, slot, is_common, demoted_by } in released {
            if let Some(owner) = demoted_by {
                self.evictions.demote(owner, &self.memory.as_chunks().0[slot as usize]);
            }
            if is_common {
                self.pool.insert(key, slot, Owner::NOBODY);
            } else {
                self.free_slots.push(slot);
                (self.evictions.on_evict)(key);
            }
        }
        for (key, slot) in self.pool.take_evicted() {
            self.free_slots.push(slot);
            (self.evictions.on_evict)(key);
        }
    }
}
