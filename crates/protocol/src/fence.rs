//! Which of the manager's orders a node obeys.

use std::collections::HashMap;
use std::sync::Arc;

use model::VmId;
use parking_lot::Mutex;

use crate::peer::{NodeRefusal, OrderStamp, Term};

/// A VM is forgotten once so many others have had orders since. No message is under way for that long.
const REMEMBERED_VMS: usize = 4096;

/// An order's term and number. A later order has a greater one.
type Sequence = (u64, u64);

#[derive(Default)]
struct VmOrders {
    /// The newest order that has arrived, obeyed or not. The VM with the oldest one is forgotten first.
    newest_seen: Sequence,
    /// Locked while an order acts.
    last_obeyed: Arc<Mutex<Sequence>>,
}

pub struct OrderFence {
    term: Mutex<Term>,
    save: Box<dyn Fn(Term) + Send + Sync>,
    vms: Mutex<HashMap<VmId, VmOrders>>,
}

impl OrderFence {
    /// `save` is to keep each new term for the node's next start.
    pub fn new(term: Term, save: impl Fn(Term) + Send + Sync + 'static) -> Self {
        Self { term: term.into(), save: Box::new(save), vms: Mutex::default() }
    }

    /// Calls `act` if the order is to be obeyed. One VM's orders act one at a time.
    pub fn pass<T>(
        &self,
        stamp: OrderStamp,
        subject: Option<VmId>,
        act: impl FnOnce() -> T,
    ) -> Result<T, NodeRefusal> {
        let Some(vm) = subject else {
            self.check_term(stamp.term)?;
            return Ok(act());
        };
        let sequence = (stamp.term.count, stamp.number);
        let last_obeyed = self.note_order(vm, sequence);
        let mut last_obeyed = last_obeyed.lock();
        // The term is checked under the VM's lock, since a new manager may have come while this order waited for it.
        self.check_term(stamp.term)?;
        if *last_obeyed >= sequence {
            return Err(NodeRefusal::LateOrder);
        }
        *last_obeyed = sequence;
        Ok(act())
    }

    /// Adopts a later term, and refuses any other than the present one.
    fn check_term(&self, term: Term) -> Result<(), NodeRefusal> {
        let mut present = self.term.lock();
        if term.count > present.count {
            (self.save)(term);
            *present = term;
        }
        if term == *present { Ok(()) } else { Err(NodeRefusal::StaleManager) }
    }

    /// Returns the VM's [`VmOrders::last_obeyed`].
    fn note_order(&self, vm: VmId, sequence: Sequence) -> Arc<Mutex<Sequence>> {
        let mut vms = self.vms.lock();
        if vms.len() >= REMEMBERED_VMS
            && let Some((&oldest, _)) = vms.iter().min_by_key(|(_, orders)| orders.newest_seen)
            && oldest != vm
        {
            vms.remove(&oldest);
        }
        let orders = vms.entry(vm).or_default();
        orders.newest_seen = orders.newest_seen.max(sequence);
        orders.last_obeyed.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_manager_a_twin_and_a_late_or_doubled_order_are_refused() {
        let fence = OrderFence::new(Term { count: 5, run: 1 }, drop);
        let pass = |count, run, number, vm: u128| {
            fence.pass(OrderStamp { term: Term { count, run }, number }, Some(vm.into()), || ())
        };
        assert_eq!(
            [pass(4, 1, 9, 1), pass(5, 2, 9, 1)],
            [Err(NodeRefusal::StaleManager), Err(NodeRefusal::StaleManager)]
        );
        assert_eq!([pass(5, 1, 9, 1), pass(5, 1, 8, 2)], [Ok(()), Ok(())]);
        assert_eq!(
            [pass(5, 1, 9, 1), pass(5, 1, 8, 1)],
            [Err(NodeRefusal::LateOrder), Err(NodeRefusal::LateOrder)]
        );
        assert_eq!([pass(6, 7, 1, 1), pass(5, 1, 10, 2)], [Ok(()), Err(NodeRefusal::StaleManager)]);
    }
}
