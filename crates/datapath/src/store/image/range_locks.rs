//! Locks on ranges of blocks, so that data and digest change as one. They are granted in the order asked.

use std::ops::Range;

use parking_lot::{Condvar, Mutex};

use crate::blocks::overlap;

struct LockRequest {
    ticket: u64,
    blocks: Range<u64>,
    exclusive: bool,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    /// Both granted and waiting, oldest first.
    requests: Vec<LockRequest>,
}

#[derive(Default)]
pub(super) struct RangeLocks {
    queue: Mutex<Queue>,
    released: Condvar,
}

pub(super) struct RangeGuard<'a>(&'a RangeLocks, u64);

impl RangeLocks {
    pub(super) fn lock(&self, blocks: Range<u64>, exclusive: bool) -> RangeGuard<'_> {
        let mut queue = self.queue.lock();
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.requests.push(LockRequest { ticket, blocks: blocks.clone(), exclusive });
        let is_in_the_way = |request: &LockRequest| {
            request.ticket < ticket
                && (exclusive || request.exclusive)
                && overlap(&request.blocks, &blocks)
        };
        self.released.wait_while(&mut queue, |queue| queue.requests.iter().any(is_in_the_way));
        RangeGuard(self, ticket)
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        self.0.queue.lock().requests.retain(|request| request.ticket != self.1);
        self.0.released.notify_all();
    }
}
