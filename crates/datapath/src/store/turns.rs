//! Shares out the disk's time. Once any VM has a share, one VM at a time has the disk, for a quantum.
//!
//! Each VM has a clock, which runs while it has the disk, and the faster the smaller its share. A turn ends when that
//! clock is a set time ahead of a waiting VM's, or the VM has nothing more to ask. So a VM that is alone never waits.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use model::Bytes;
use parking_lot::{Condvar, Mutex};
use protocol::store::{DiskUsage, Owner};

/// In seconds. A quantum is a VM's share of twice this.
const LEAD: f64 = 0.05;
/// A VM that asks for one thing after another keeps its turn over a pause, or it would get one request a round.
/// The pause may take as long as two of its requests, within these bounds.
const PATIENCE: [Duration; 2] = [Duration::from_millis(3), Duration::from_millis(30)];
/// That of a VM without a quota, where the others' leave less.
const MIN_SHARE: f64 = 0.05;

#[derive(Default)]
struct Account {
    waiting: usize,
    in_flight: usize,
    clock: f64,
    idle_since: Option<Instant>,
    /// These two are moving means.
    pause: Duration,
    request: Duration,
    /// The disk's work for it since its last request ended.
    worked: Duration,
    used: DiskUsage,
}

impl Account {
    fn patience(&self) -> Duration {
        (2 * self.request).clamp(PATIENCE[0], PATIENCE[1])
    }
}

#[derive(Default)]
struct State {
    shares: HashMap<Owner, f64>,
    spare_share: f64,
    accounts: HashMap<Owner, Account>,
    /// Those that wait or have requests in flight.
    active: Vec<Owner>,
    in_flight: usize,
    turn: Option<Owner>,
    booked_until: Option<Instant>,
}

enum Verdict {
    Go,
    /// The turn has passed to another.
    Passed,
    Wait(Option<Instant>),
}

impl State {
    fn account(&mut self, owner: Owner) -> &mut Account {
        self.accounts.entry(owner).or_default()
    }

    /// Requests in flight together share the time. A disk that is kept for a VM while others wait is that VM's.
    fn book(&mut self, now: Instant) {
        let time = now.saturating_duration_since(self.booked_until.replace(now).unwrap_or(now));
        let kept_for = self.turn.filter(|turn| {
            self.in_flight == 0 && !self.active.is_empty() && !self.active.contains(turn)
        });
        for owner in self.active.iter().chain(&kept_for) {
            let Some(account) = self.accounts.get_mut(owner) else { continue };
            let held = match self.in_flight {
                0 if self.turn == Some(*owner) => time,
                all => time.mul_f64(account.in_flight as f64 / all.max(1) as f64),
            };
            account.worked += if account.in_flight > 0 { held } else { Duration::ZERO };
            account.clock += held.as_secs_f64()
                / self.shares.get(owner).copied().unwrap_or(self.spare_share).max(0.001);
            (account.used.held, account.used.wanted) =
                (account.used.held + held, account.used.wanted + time);
        }
    }

    fn arrive(&mut self, owner: Owner, now: Instant) {
        self.book(now);
        let present = self
            .turn
            .and_then(|turn| self.accounts.get(&turn))
            .map_or(0.0, |account| account.clock);
        if !self.active.contains(&owner) {
            self.active.push(owner);
            let account = self.account(owner);
            // Time that it did not want is not owed to it, beyond one quantum.
            account.clock = account.clock.clamp(present - 2.0 * LEAD, present + 200.0 * LEAD);
            let pause = account
                .idle_since
                .map_or(PATIENCE[0], |since| (now - since).min(2 * account.patience()));
            account.pause = (3 * account.pause + pause) / 4;
        }
        self.account(owner).waiting += 1;
    }

    fn judge(&mut self, owner: Owner, now: Instant) -> Verdict {
        if self.shares.is_empty() {
            return Verdict::Go;
        }
        self.book(now);
        let turn = *self.turn.get_or_insert(owner);
        let rivals = self.active.iter().filter(|rival| **rival != turn).filter_map(|rival| {
            self.accounts
                .get(rival)
                .filter(|account| account.waiting > 0)
                .map(|account| (account.clock, *rival))
        });
        let Some((behind, next)) = rivals.min_by(|a, b| a.0.total_cmp(&b.0)) else {
            return Verdict::Go;
        };
        let (is_active, account) = (self.active.contains(&turn), self.account(turn));
        let awaited_until = account
            .idle_since
            .filter(|_| account.pause < account.patience() / 2)
            .map(|since| since + account.patience());
        let goes_on = account.clock <= behind + LEAD && (is_active || awaited_until > Some(now));
        match (goes_on, self.in_flight) {
            (true, _) if owner == turn => Verdict::Go,
            (true, _) => Verdict::Wait(awaited_until.filter(|_| !is_active)),
            (false, 0) => {
                self.turn = Some(next);
                Verdict::Passed
            }
            (false, _) => Verdict::Wait(None),
        }
    }

    fn start(&mut self, owner: Owner) {
        self.in_flight += 1;
        let account = self.account(owner);
        (account.waiting, account.in_flight) = (account.waiting - 1, account.in_flight + 1);
    }

    fn finish(&mut self, owner: Owner, read: Bytes, now: Instant) {
        self.book(now);
        self.in_flight -= 1;
        let account = self.account(owner);
        (account.in_flight, account.used.read) = (account.in_flight - 1, account.used.read + read);
        account.request = (3 * account.request + std::mem::take(&mut account.worked)) / 4;
        if account.waiting + account.in_flight == 0 {
            account.idle_since = Some(now);
            self.active.retain(|other| *other != owner);
        }
    }
}

#[derive(Default)]
pub(super) struct Turns {
    state: Mutex<State>,
    changed: Condvar,
}

impl Turns {
    /// In place of all earlier ones. They need not add up to 1.
    pub(super) fn set_shares(&self, shares: HashMap<Owner, f64>) {
        let mut state = self.state.lock();
        state.spare_share = (1.0 - shares.values().sum::<f64>()).max(MIN_SHARE);
        if state.shares != shares {
            state.accounts.values_mut().for_each(|account| account.clock = 0.0);
            state.shares = shares;
            self.changed.notify_all();
        }
    }

    /// Does `work`, which reads so much of the disk, in the VM's turn. It must wait for nothing but the disk.
    pub(super) fn take<T>(&self, owner: Owner, read: Bytes, work: impl FnOnce() -> T) -> T {
        let mut state = self.state.lock();
        state.arrive(owner, Instant::now());
        loop {
            match state.judge(owner, Instant::now()) {
                Verdict::Go => break,
                Verdict::Passed => _ = self.changed.notify_all(),
                Verdict::Wait(Some(deadline)) => _ = self.changed.wait_until(&mut state, deadline),
                Verdict::Wait(None) => self.changed.wait(&mut state),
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

    /// Since the last call for this VM.
    pub(super) fn take_use(&self, owner: Owner) -> DiskUsage {
        let mut state = self.state.lock();
        state.book(Instant::now());
        state
            .accounts
            .get_mut(&owner)
            .map(|account| std::mem::take(&mut account.used))
            .unwrap_or_default()
    }

    /// Forgets the VMs that have long been idle.
    pub(super) fn tidy(&self) {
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

    /// A disk that serves one request at a time in so many `ticks`, for as long as 4,000 take. Each VM has a share, a number of requests that it
    /// keeps outstanding, and a pause before each in ticks. Returns the requests that each got.
    fn served<const N: usize>(ticks: u32, vms: [(f64, usize, u32); N]) -> [u32; N] {
        let mut state = State {
            shares: (1..).map(Owner).zip(vms.map(|vm| vm.0)).collect(),
            ..State::default()
        };
        let mut due: Vec<(u32, usize)> = (0..N).flat_map(|vm| vec![(0, vm); vms[vm].1]).collect();
        let (start, owner) = (Instant::now(), |vm: usize| Owner(vm as u64 + 1));
        let (mut waiting, mut queue, mut worked, mut served) =
            (Vec::new(), VecDeque::new(), 0, [0; N]);
        for tick in 0..4000 * ticks {
            let now = start + tick * TICK;
            if worked == ticks
                && let Some(vm) = queue.pop_front()
            {
                state.finish(owner(vm), Bytes::ZERO, now);
                (served[vm], worked) = (served[vm] + 1, 0);
                due.push((tick + vms[vm].2, vm));
            }
            for (_, vm) in due.extract_if(.., |(then, _)| *then <= tick) {
                state.arrive(owner(vm), now);
                waiting.push(vm);
            }
            for _ in 0..2 {
                queue.extend(waiting.extract_if(.., |&mut vm| {
                    matches!(state.judge(owner(vm), now), Verdict::Go)
                        .then(|| state.start(owner(vm)))
                        .is_some()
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
