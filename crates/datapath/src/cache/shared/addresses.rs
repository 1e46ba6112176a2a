//! Maps from a disk's block numbers to digests. Unlike content these can go stale, so they are kept only for a
//! read-only image, or under a lease.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use model::Block;
use parking_lot::Mutex;
use protocol::store::Digest;

use super::SharedCache;
use crate::blocks::overlap;
use crate::content::Scope;

/// Digests are remembered, and asked for ahead, in pages of this many blocks.
pub(crate) const PAGE: u64 = 16;
/// The bytes that a page takes, with its share of the table.
const PAGE_COST: usize = 640;

type Page = [Digest; PAGE as usize];

/// The pages of all maps, by map and page number, in bounded memory. Those of a dropped map are evicted in time.
pub(crate) struct Addresses(quick_cache::sync::Cache<(u64, u64), Page>);

impl Addresses {
    pub(crate) fn new(cache_size: model::Bytes) -> Self {
        Self(quick_cache::sync::Cache::new(2 * SharedCache::allowance(cache_size) / PAGE_COST))
    }
}

struct Pending {
    ticket: u64,
    blocks: Range<u64>,
    is_write: bool,
    /// It overlapped a write, so its digests may be of data that is no longer there.
    is_stale: bool,
}

/// The map of one image, for as long as nobody else can change that image.
pub(crate) struct AddressMap {
    id: u64,
    pending: Mutex<Vec<Pending>>,
}

/// A read or write that is on its way to storage.
pub(crate) struct PendingIo<'a> {
    map: &'a AddressMap,
    addresses: &'a Addresses,
    ticket: u64,
}

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Each page that the blocks touch, with their indices in it.
fn pages(blocks: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (blocks.start / PAGE..blocks.end.div_ceil(PAGE)).map(move |page| {
        let [start, end] = [blocks.start, blocks.end]
            .map(|block| (block.clamp(page * PAGE, (page + 1) * PAGE) - page * PAGE) as usize);
        (page, start..end)
    })
}

impl AddressMap {
    pub(crate) fn new() -> Self {
        Self { id: unique(), pending: Mutex::default() }
    }

    /// Returns whether every address was known and every block was in the cache.
    pub(crate) fn read(
        &self,
        shared: &SharedCache,
        scope: &Scope,
        first: u64,
        out: &mut [Block],
    ) -> bool {
        let range = first..first + out.len() as u64;
        let mut blocks = out.iter_mut();
        pages(range).all(|(page, indices)| {
            shared.addresses.0.get(&(self.id, page)).is_some_and(|digests| {
                let mut pairs = digests[indices].iter().zip(&mut blocks);
                pairs.all(|(digest, block)| {
                    *digest != Digest::UNKNOWN && shared.content.get(scope, digest, block)
                })
            })
        })
    }

    /// For how many blocks before and after these to ask for digests too: the rest of each page that is not known yet.
    pub(crate) fn ahead(&self, addresses: &Addresses, blocks: &Range<u64>) -> [u16; 2] {
        let unless_known = |block: u64, rest: u64| {
            let is_known = addresses.0.contains_key(&(self.id, block / PAGE));
            if is_known { 0 } else { rest as u16 }
        };
        let before = unless_known(blocks.start, blocks.start % PAGE);
        let after = unless_known(blocks.end - 1, blocks.end.next_multiple_of(PAGE) - blocks.end);
        [before, after]
    }

    /// Call before a read or write is sent. A write's addresses are forgotten here.
    pub(crate) fn begin<'a>(
        &'a self,
        addresses: &'a Addresses,
        blocks: Range<u64>,
        is_write: bool,
    ) -> PendingIo<'a> {
        let mut pending = self.pending.lock();
        let ticket = unique();
        let mut is_stale = false;
        for other in pending.iter_mut().filter(|other| overlap(&other.blocks, &blocks)) {
            other.is_stale |= is_write;
            is_stale |= other.is_write;
        }
        for (page, indices) in pages(blocks.clone()).filter(|_| is_write) {
            if let Some(mut digests) = addresses.0.peek(&(self.id, page)) {
                digests[indices].fill(Digest::UNKNOWN);
                addresses.0.insert((self.id, page), digests);
            }
        }
        pending.push(Pending { ticket, blocks, is_write, is_stale });
        PendingIo { map: self, addresses, ticket }
    }
}

impl PendingIo<'_> {
    /// Takes the digests of blocks from `first` on, which must lie within the operation's.
    pub(crate) fn remember(&self, first: u64, digests: &[Digest]) {
        let pending = self.map.pending.lock();
        if pending.iter().any(|operation| operation.ticket == self.ticket && operation.is_stale) {
            return;
        }
        let mut learnt = digests.iter();
        for (page, indices) in pages(first..first + digests.len() as u64) {
            let mut known = self.addresses.0.peek(&(self.map.id, page)).unwrap_or_default();
            for (old, new) in known[indices].iter_mut().zip(&mut learnt) {
                if *new != Digest::UNKNOWN {
                    *old = *new;
                }
            }
            self.addresses.0.insert((self.map.id, page), known);
        }
    }
}

impl Drop for PendingIo<'_> {
    fn drop(&mut self) {
        self.map.pending.lock().retain(|operation| operation.ticket != self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_crossed_a_write_is_not_remembered() {
        let addresses = Addresses::new(model::Bytes::mib(1));
        let map = AddressMap::new();
        let known = || addresses.0.peek(&(map.id, 1)).unwrap_or_default()[1];
        let old = Digest([1; 32]);
        let new = Digest([2; 32]);
        map.begin(&addresses, 10..20, false).remember(10, &[old; 10]);
        assert_eq!(known(), old);

        let early_read = map.begin(&addresses, 16..32, false);
        let write = map.begin(&addresses, 17..18, true);
        let late_read = map.begin(&addresses, 17..19, false);
        assert_eq!(known(), Digest::UNKNOWN);
        write.remember(17, &[new]);
        drop(write);
        early_read.remember(16, &[old; 16]);
        late_read.remember(17, &[old; 2]);
        assert_eq!(known(), new);
    }
}
