//! The I/O scheduler: weighted fair sharing of the disk's time. Once any VM has a share, VMs take turns at the disk. A
//! VM with a 25% share gets 25 ms of every 100 ms.
//!
//! Each VM has a virtual time, which advances while it has the disk, at a speed of 1 / share. Its turn ends when that
//! is [`MAX_LEAD`] ahead of a waiting VM's, or when it has no more requests. So a VM that is alone never waits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use model::Bytes;
use parking_lot::{Condvar, Mutex};
use protocol::store::{DiskUsage, Owner};

/// In seconds of virtual time. A turn runs from this far behind to this far ahead, so it lasts a VM's share of twice
/// this.
const MAX_LEAD: f64 = 0.05;
/// Bounds on the idle window: how long the disk is kept idle for a VM's next request, as Linux's BFQ does. Without it,
/// a VM that sends one request at a time would get only one in each round.
const MIN_IDLE_WINDOW: Duration = Duration::from_millis(3);
const MAX_IDLE_WINDOW: Duration = Duration::from_millis(30);
/// The least share of a VM without a quota, however much the quotas add up to.
const MIN_SHARE: f64 = 0.05;

#[derive(Default)]
struct Account {
    waiting: usize,
    in_flight: usize,
    virtual_time: f64,
    idle_since: Option<Instant>,
    /// Moving means: the time between its requests, and the time that the disk takes for one.
    think_time: Duration,
    service_time: Duration,
    /// The disk's work for it since its last request ended.
    worked: Duration,
    used: DiskUsage,
}

impl Account {
    fn idle_window(&self) -> Duration {
        (2 * self.service_time).clamp(MIN_IDLE_WINDOW, MAX_IDLE_WINDOW)
    }
}

#[derive(Default)]
struct State {
    shares: HashMap<Owner, f64>,
    /// The share of each VM without a quota.
    spare_share: f64,
    accounts: HashMap<Owner, Account>,
    /// The VMs that wait or have requests in flight.
    active: Vec<Owner>,
    in_flight: usize,
    /// The VM whose turn it is.
    turn: Option<Owner>,
    charged_until: Option<Instant>,
}

enum Dispatch {
    Now,
    /// The turn has passed to another.
    TurnPassed,
    /// Ask again after a change, or at this time.
    Wait(Option<Instant>),
}

impl State {
    fn account(&mut self, owner: Owner) -> &mut Account {
        self.accounts.entry(owner).or_default()
    }

    /// Charges the time since the last call. Requests in flight together split it. Time in which the disk is kept idle
    /// for a VM while others wait is charged to that VM.
    fn charge_time(&mut self, now: Instant) {
        let since = self.charged_until.replace(now).unwrap_or(now);
        let time = now.saturating_duration_since(since);
        let kept_for = self.turn.filter(|turn| {
            self.in_flight == 0 && !self.active.is_empty() && !self.active.contains(turn)
        });
        for owner in self.active.iter().chain(&kept_for) {
            let Some(account) = self.accounts.get_mut(owner) else { continue };
            let held = match self.in_flight {
                0 if self.turn == Some(*owner) => time,
                all => time.mul_f64(account.in_flight as f64 / all.max(1) as f64),
            };
            if account.in_flight > 0 {
                account.worked += held;
            }
            let share = self.shares.get(owner).copied().unwrap_or(self.spare_share);
            account.virtual_time += held.as_secs_f64() / share.max(0.001);
            account.used.held += held;
            account.used.wanted += time;
        }
    }

    fn arrive(&mut self, owner: Owner, now: Instant) {
        self.charge_time(now);
        let present = self
            .turn
            .and_then(|turn| self.accounts.get(&turn))
            .map_or(0.0, |account| account.virtual_time);
        if !self.active.contains(&owner) {
            self.active.push(owner);
            let account = self.account(owner);
            // A VM that was idle gets credit for at most one turn.
            account.virtual_time =
                account.virtual_time.clamp(present - 2.0 * MAX_LEAD, present + 200.0 * MAX_LEAD);
            let think_time = account
                .idle_since
                .map_or(MIN_IDLE_WINDOW, |since| (now - since).min(2 * account.idle_window()));
            account.think_time = (3 * account.think_time + think_time) / 4;
        }
        self.account(owner).waiting += 1;
    }

    /// Whether a waiting request of this VM may start now.
    fn dispatch(&mut self, owner: Owner, now: Instant) -> Dispatch {
        if self.shares.is_empty() {
            return Dispatch::Now;
        }
        self.charge_time(now);
        let turn = *self.turn.get_or_insert(owner);
        let rivals = self.active.iter().filter(|rival| **rival != turn).filter_map(|rival| {
            self.accounts
                .get(rival)
                .filter(|account| account.waiting > 0)
                .map(|account| (account.virtual_time, *rival))
        });
        let Some((behind, next)) = rivals.min_by(|a, b| a.0.total_cmp(&b.0)) else {
            return Dispatch::Now;
        };
        let is_active = self.active.contains(&turn);
        let account = self.account(turn);
        let idle_until = account
            .idle_since
            .filter(|_| account.think_time < account.idle_window() / 2)
            .map(|since| since + account.idle_window());
        let keeps_turn =
            account.virtual_time <= behind + MAX_LEAD && (is_active || idle_until > Some(now));
        match (keeps_turn, self.in_flight) {
            (true, _) if owner == turn => Dispatch::Now,
            (true, _) => Dispatch::Wait(idle_until.filter(|_| !is_active)),
            (false, 0) => {
                self.turn = Some(next);
                Dispatch::TurnPassed
            }
            (false, _) => Dispatch::Wait(None),
        }
    }

    fn start(&mut self, owner: Owner) {
        self.in_flight += 1;
        let account = self.account(owner);
        account.waiting -= 1;
        account.in_flight += 1;
    }

    fn finish(&mut self, owner: Owner, read: Bytes, now: Instant) {
        self.charge_time(now);
        self.in_flight -= 1;
        let account = self.account(owner);
        account.in_flight -= 1;
        account.used.read += read;
        account.service_time = (3 * account.service_time + std::mem::take(&mut account.worked)) / 4;
        if account.waiting + account.in_flight == 0 {
            account.idle_since = Some(now);
            self.active.retain(|other| *other != owner);
        }
    }
}

#[derive(Default)]
pub(crate) struct IoScheduler {
    state: Mutex<State>,
    changed: Condvar,
}

impl IoScheduler {
    /// Replaces all shares. They need not add up to 1.
    pub(crate) fn set_shares(&self, shares: HashMap<Owner, f64>) {
        let mut state = self.state.lock();
        state.spare_share = (1.0 - shares.values().sum::<f64>()).max(MIN_SHARE);
        if state.shares != shares {
            state.accounts.values_mut().for_each(|account| account.virtual_time = 0.0);
            state.shares = shares;
            self.changed.notify_all();
        }
    }

    /// Waits for the VM's turn and runs `work`, which reads `read` bytes. `work` must block on nothing but the disk.
    pub(crate) fn run<T>(&self, owner: Owner, read: Bytes, work: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        state.arrive(owner, Instant::now());
        loop {
            match state.dispatch(owner, Instant::now()) {
                Dispatch::Now => break,
                Dispatch::TurnPassed => {
                    self.changed.notify_all();
                }
                Dispatch::Wait(Some(deadline)) => {
                    self.changed.wait_until(&mut state, deadline);
                }
                Dispatch::Wait(None) => self.changed.wait(&mut state),
            }
        }
        state.start(owner);
        drop(state);
        let outcome = work();
        let mut state = self.state.lock();
        state.finish(owner, read, Instant::now());
        if state.in_flight == 0 {
            self.changed.notify_all();
        }
        outcome
    }

    /// What this VM has had of the disk since the last call.
    pub(crate) fn take_usage(&self, owner: Owner) -> DiskUsage {
        let mut state = self.state.lock();
        state.charge_time(Instant::now());
        state
            .accounts
            .get_mut(&owner)
            .map(|account| std::mem::take(&mut account.used))
            .unwrap_or_default()
    }

    /// Forgets the VMs that have long been idle.
    pub(crate) fn forget_idle_vms(&self) {
        let is_recent = |since: Instant| since.elapsed() < Duration::from_secs(86_400);
        self.state.lock().accounts.retain(|_, account| {
            account.waiting + account.in_flight > 0 || account.idle_since.is_some_and(is_recent)
        });
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const TICK: Duration = Duration::from_micros(100);

    /// Simulates a disk that serves one request at a time in `ticks`, for as long as 4,000 take. Each VM has a share, a
    /// number of requests that it keeps outstanding, and a pause before each in ticks. Returns how many requests each
    /// VM got.
    fn served<const N: usize>(ticks: u32, vms: [(f64, usize, u32); N]) -> [u32; N] {
        let mut state = State {
            shares: (1..).map(Owner).zip(vms.map(|vm| vm.0)).collect(),
            ..State::default()
        };
        let mut due: Vec<(u32, usize)> = (0..N).flat_map(|vm| vec![(0, vm); vms[vm].1]).collect();
        let start = Instant::now();
        let owner = |vm: usize| Owner(vm as u64 + 1);
        let mut waiting = Vec::new();
        let mut queue = VecDeque::new();
        let mut worked = 0;
        let mut served = [0; N];
        for tick in 0..4000 * ticks {
            let now = start + tick * TICK;
            if worked == ticks
                && let Some(vm) = queue.pop_front()
            {
                state.finish(owner(vm), Bytes::ZERO, now);
                served[vm] += 1;
                worked = 0;
                due.push((tick + vms[vm].2, vm));
            }
            for (_, vm) in due.extract_if(.., |(then, _)| *then <= tick) {
                state.arrive(owner(vm), now);
                waiting.push(vm);
            }
            for _ in 0..2 {
                queue.extend(waiting.extract_if(.., |&mut vm| {
                    let may_start = matches!(state.dispatch(owner(vm), now), Dispatch::Now);
                    if may_start {
                        state.start(owner(vm));
                    }
                    may_start
                }));
            }
            worked += u32::from(!queue.is_empty());
        }
        served
    }

    #[test]
    fn each_vm_gets_its_share_of_the_time_however_deep_its_queue() {
        let near = |served: u32, expected: u32| {
            assert!(served.abs_diff(expected) < 100, "{served} for {expected}")
        };
        served(10, [(0.6, 2, 1), (0.3, 32, 1), (0.1, 16, 1)])
            .into_iter()
            .zip([2400, 1200, 400])
            .for_each(|(served, expected)| near(served, expected));
        // Its pauses are a sixth of its time.
        let [one_by_one, deep] = served(10, [(0.75, 1, 2), (0.25, 32, 1)]);
        near(one_by_one, 2500);
        near(deep, 1000);
        // On a slow disk a longer pause is worth waiting out.
        let [one_by_one, deep] = served(100, [(0.5, 1, 50), (0.5, 16, 1)]);
        near(one_by_one, 1333);
        near(deep, 2000);
    }

    #[test]
    fn a_vm_gets_all_the_time_that_others_do_not_want() {
        assert_eq!(served(10, [(0.1, 4, 1), (0.9, 0, 0)]), [3999, 0]);
        let [busy, seldom] = served(10, [(0.1, 4, 1), (0.9, 1, 500)]);
        assert!(busy + seldom > 3980 && seldom > 70, "{busy} and {seldom}");
    }
}
