//! Locks on ranges of blocks, so that data and digest change as one. They are granted in the order asked.

use std::ops::Range;

use parking_lot::{Condvar, Mutex};

use crate::blocks::overlap;

struct Claim {
    ticket: u64,
    blocks: Range<u64>,
    exclusive: bool,
}

#[derive(Default)]
pub(super) struct RangeLocks {
    /// The next ticket, and the claims that hold or wait, oldest first.
    queue: Mutex<(u64, Vec<Claim>)>,
    released: Condvar,
}

pub(super) struct RangeGuard<'a>(&'a RangeLocks, u64);

impl RangeLocks {
    pub(super) fn lock(&self, blocks: Range<u64>, exclusive: bool) -> RangeGuard<'_> {
        let mut queue = self.queue.lock();
        let ticket = queue.0;
        queue.0 += 1;
        queue.1.push(Claim { ticket, blocks: blocks.clone(), exclusive });
        let is_in_the_way = |claim: &Claim| {
            claim.ticket < ticket
                && (exclusive || claim.exclusive)
                && overlap(&claim.blocks, &blocks)
        };
        self.released.wait_while(&mut queue, |(_, claims)| claims.iter().any(is_in_the_way));
        RangeGuard(self, ticket)
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().1.retain(|claim| claim.ticket != self.1);
        self.0.released.notify_all();
    }
}
