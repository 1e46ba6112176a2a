//! Which of the manager's orders a node obeys.

use std::collections::HashMap;
use std::sync::Arc;

use model::VmId;
use parking_lot::Mutex;

use crate::peer::{NodeRefusal, OrderStamp, Term};

/// A VM is forgotten once so many others have had orders since. No message is under way for that long.
const REMEMBERED_VMS: usize = 4096;

/// An order's term and number.
type Place = (u64, u64);
/// That of a VM's last order.
type Last = Arc<Mutex<Place>>;

pub struct Fence {
    term: Mutex<Term>,
    save: Box<dyn Fn(Term) + Send + Sync>,
    /// Each with the term and number by which it is forgotten.
    vms: Mutex<HashMap<VmId, (Place, Last)>>,
}

impl Fence {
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
        let place = (stamp.term.count, stamp.number);
        let last = subject.map(|vm| self.last_of(vm, place));
        let mut last = last.as_deref().map(Mutex::lock);
        {
            let mut term = self.term.lock();
            if stamp.term.count > term.count {
                (self.save)(stamp.term);
                *term = stamp.term;
            } else if stamp.term != *term {
                return Err(NodeRefusal::StaleManager);
            }
        }
        match &mut last {
            Some(last) if **last >= place => return Err(NodeRefusal::LateOrder),
            Some(last) => **last = place,
            None => {}
        }
        Ok(act())
    }

    fn last_of(&self, vm: VmId, place: Place) -> Last {
        let mut vms = self.vms.lock();
        if vms.len() >= REMEMBERED_VMS
            && let Some(oldest) = vms
                .iter()
                .min_by_key(|(_, (place, _))| *place)
                .map(|(vm, _)| *vm)
                .filter(|&oldest| oldest != vm)
        {
            vms.remove(&oldest);
        }
        let (newest, last) = vms.entry(vm).or_default();
        *newest = place.max(*newest);
        last.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_manager_a_twin_and_a_late_or_doubled_order_are_refused() {
        let fence = Fence::new(Term { count: 5, run: 1 }, drop);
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
