//! Which digest lies at which address. It is remembered only for a read-only image, or under a lease.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use model::Block;
use parking_lot::Mutex;
use protocol::store::Digest;

use super::disk::Shared;
use crate::blocks::overlap;
use crate::content::Scope;

/// Digests are remembered, and asked for ahead, in pages of this many blocks.
pub(super) const PAGE: u64 = 16;
/// A page with its share of the table.
const PAGE_COST: usize = 640;

type Page = [Digest; PAGE as usize];

/// The pages of all maps, in bounded memory. Those of a map that is gone are evicted in time.
pub(super) struct Addresses(quick_cache::sync::Cache<(u64, u64), Page>);

impl Addresses {
    pub(super) fn new(cache_size: model::Bytes) -> Self {
        Self(quick_cache::sync::Cache::new(2 * Shared::allowance(cache_size) / PAGE_COST))
    }
}

struct Pending {
    ticket: u64,
    blocks: Range<u64>,
    is_write: bool,
    /// It overlapped a write, so its digests may be of data that is no longer there.
    spoilt: bool,
}

/// The addresses of one image for as long as nobody else can change it.
pub(super) struct AddressMap {
    id: u64,
    pending: Mutex<Vec<Pending>>,
}

/// A read or write that is on its way to storage.
pub(super) struct Operation<'a> {
    map: &'a AddressMap,
    addresses: &'a Addresses,
    ticket: u64,
}

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Each page that the blocks touch, with their places in it.
fn pages(blocks: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (blocks.start / PAGE..blocks.end.div_ceil(PAGE)).map(move |page| {
        let [start, end] = [blocks.start, blocks.end]
            .map(|block| (block.clamp(page * PAGE, (page + 1) * PAGE) - page * PAGE) as usize);
        (page, start..end)
    })
}

impl AddressMap {
    pub(super) fn new() -> Self {
        Self { id: unique(), pending: Mutex::default() }
    }

    /// Returns whether every address was known and every block was in the cache.
    pub(super) fn read(
        &self,
        shared: &Shared,
        scope: &Scope,
        first: u64,
        out: &mut [Block],
    ) -> bool {
        let (range, mut blocks) = (first..first + out.len() as u64, out.iter_mut());
        pages(range).all(|(page, places)| {
            shared.addresses.0.get(&(self.id, page)).is_some_and(|digests| {
                let mut pairs = digests[places].iter().zip(&mut blocks);
                pairs.all(|(digest, block)| {
                    *digest != Digest::UNKNOWN && shared.content.get(scope, digest, block)
                })
            })
        })
    }

    /// How many blocks before and after these are worth asking for too: the rest of any page that is new.
    pub(super) fn ahead(&self, addresses: &Addresses, blocks: &Range<u64>) -> [u16; 2] {
        let sides = [
            (blocks.start, blocks.start % PAGE),
            (blocks.end - 1, blocks.end.next_multiple_of(PAGE) - blocks.end),
        ];
        sides.map(
            |(block, rest)| {
                if addresses.0.contains_key(&(self.id, block / PAGE)) { 0 } else { rest as u16 }
            },
        )
    }

    /// A write forgets its addresses here, before it is sent.
    pub(super) fn begin<'a>(
        &'a self,
        addresses: &'a Addresses,
        blocks: Range<u64>,
        is_write: bool,
    ) -> Operation<'a> {
        let (mut pending, ticket, mut spoilt) = (self.pending.lock(), unique(), false);
        for other in pending.iter_mut().filter(|other| overlap(&other.blocks, &blocks)) {
            other.spoilt |= is_write;
            spoilt |= other.is_write;
        }
        for (page, places) in pages(blocks.clone()).filter(|_| is_write) {
            if let Some(mut digests) = addresses.0.peek(&(self.id, page)) {
                digests[places].fill(Digest::UNKNOWN);
                addresses.0.insert((self.id, page), digests);
            }
        }
        pending.push(Pending { ticket, blocks, is_write, spoilt });
        Operation { map: self, addresses, ticket }
    }
}

impl Operation<'_> {
    /// Takes the digests of blocks from `first` on, which must lie within the operation's.
    pub(super) fn remember(&self, first: u64, digests: &[Digest]) {
        let pending = self.map.pending.lock();
        if pending.iter().any(|operation| operation.ticket == self.ticket && operation.spoilt) {
            return;
        }
        let mut learnt = digests.iter();
        for (page, places) in pages(first..first + digests.len() as u64) {
            let mut known = self.addresses.0.peek(&(self.map.id, page)).unwrap_or_default();
            known[places]
                .iter_mut()
                .zip(&mut learnt)
                .filter(|(_, new)| **new != Digest::UNKNOWN)
                .for_each(|(old, new)| *old = *new);
            self.addresses.0.insert((self.map.id, page), known);
        }
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        self.map.pending.lock().retain(|operation| operation.ticket != self.ticket);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_crossed_a_write_is_not_remembered() {
        let (addresses, map) = (Addresses::new(model::Bytes::mib(1)), AddressMap::new());
        let known = || addresses.0.peek(&(map.id, 1)).unwrap_or_default()[1];
        let (old, new) = (Digest([1; 32]), Digest([2; 32]));
        map.begin(&addresses, 10..20, false).remember(10, &[old; 10]);
        assert_eq!(known(), old);

        let (early_read, write) =
            (map.begin(&addresses, 16..32, false), map.begin(&addresses, 17..18, true));
        let late_read = map.begin(&addresses, 17..19, false);
        assert_eq!(known(), Digest::UNKNOWN);
        write.remember(17, &[new]);
        drop(write);
        early_read.remember(16, &[old; 16]);
        late_read.remember(17, &[old; 2]);
        assert_eq!(known(), new);
    }
}
