//! Counting semaphores that bound how much work is in flight.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// A semaphore over some amount, such as bytes in flight.
pub(crate) struct Budget {
    total: usize,
    taken: Mutex<usize>,
    returned: Condvar,
    shared_limit: Option<SharedLimit>,
}

/// The budget that several clients draw on, and how much this client may take even when that is used up.
struct SharedLimit {
    budget: Arc<Budget>,
    guaranteed: usize,
}

/// An amount that was taken from a budget. Dropping it gives the amount back.
pub(crate) struct Permit(Arc<Budget>, usize);

impl Budget {
    pub(crate) fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, taken: Mutex::new(0), returned: Condvar::new(), shared_limit: None })
    }

    /// A budget for one client, drawn from this one. The client can always take `guaranteed`, so it only ever waits for
    /// its own requests.
    pub(crate) fn part(self: &Arc<Self>, guaranteed: usize, total: usize) -> Arc<Self> {
        let shared_limit = Some(SharedLimit { budget: self.clone(), guaranteed });
        Arc::new(Self { total, taken: Mutex::new(0), returned: Condvar::new(), shared_limit })
    }

    fn is_used_up(&self, taken: usize) -> bool {
        let is_limit_reached = |shared_limit: &SharedLimit| {
            taken >= shared_limit.guaranteed
                && *shared_limit.budget.taken.lock() >= shared_limit.budget.total
        };
        taken >= self.total || self.shared_limit.as_ref().is_some_and(is_limit_reached)
    }

    /// Waits until anything is left, and then takes all of `amount`, even past the total. That way small requests
    /// cannot starve a large one.
    pub(crate) fn take(self: &Arc<Self>, amount: usize) -> Permit {
        let mut taken = self.taken.lock();
        self.returned.wait_while(&mut taken, |taken| self.is_used_up(*taken));
        self.grant(&mut taken, amount)
    }

    /// For optional work such as read-ahead. It leaves a quarter of the budget to real requests.
    pub(crate) fn try_take(self: &Arc<Self>, amount: usize) -> Option<Permit> {
        let mut taken = self.taken.lock();
        (*taken + amount <= self.total / 4 * 3).then(|| self.grant(&mut taken, amount))
    }

    fn grant(self: &Arc<Self>, taken: &mut usize, amount: usize) -> Permit {
        *taken += amount;
        if let Some(shared_limit) = &self.shared_limit {
            *shared_limit.budget.taken.lock() += amount;
        }
        Permit(self.clone(), amount)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Self(budget, amount) = self;
        if let Some(shared_limit) = &budget.shared_limit {
            *shared_limit.budget.taken.lock() -= *amount;
        }
        *budget.taken.lock() -= *amount;
        budget.returned.notify_all();
    }
}
