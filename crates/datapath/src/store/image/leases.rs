//! The leases on one image. A lease lets a cache remember which digest lies at which address.
//!
//! Any number of holders may have a lease while nobody writes. A write needs a lease too, and waits until every other
//! one has been given back or has run out.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use protocol::store::{Fault, Holder, LEASE_TERM, ToCache};

/// A new lease is left alone this long, so that a busy writer cannot starve another.
const MIN_TENURE: Duration = Duration::from_millis(10);

static NEXT_LEASE: AtomicU64 = AtomicU64::new(1);

struct Lease {
    holder: Holder,
    id: u64,
    granted: Instant,
    expires: Instant,
    revoked: bool,
    cache: Sender<ToCache>,
}

impl Lease {
    fn revoke(&mut self) {
        if !self.revoked {
            self.revoked = true;
            // If the cache cannot be told, the writer waits for the lease to expire.
            self.cache.send(ToCache::Revoke { holder: self.holder, lease: self.id }).ok();
        }
    }
}

#[derive(Default)]
struct Table {
    leases: Vec<Lease>,
    writes: usize,
    waiting_grants: usize,
}

impl Table {
    fn current(&mut self, holder: Holder, id: u64) -> Option<&mut Lease> {
        self.leases
            .iter_mut()
            .find(|lease| (lease.holder, lease.id, lease.revoked) == (holder, id, false))
    }
}

pub(crate) struct Leases {
    table: Mutex<Table>,
    changed: Condvar,
    writable_from: Instant,
}

/// While it lives, no other holder has or gets a lease.
pub(crate) struct WritePermit<'a>(&'a Leases);

impl Leases {
    pub(crate) fn new(writable_from: Instant) -> Self {
        Self { table: Mutex::default(), changed: Condvar::new(), writable_from }
    }

    /// Returns `held` if nobody else can have written since it was granted, and otherwise a new lease.
    pub(crate) fn grant(&self, holder: Holder, held: Option<u64>, cache: &Sender<ToCache>) -> u64 {
        let mut table = self.table.lock();
        if let Some(lease) = held.and_then(|id| table.current(holder, id)) {
            lease.expires = Instant::now() + LEASE_TERM;
            return lease.id;
        }
        table.waiting_grants += 1;
        self.changed.wait_while(&mut table, |table| table.writes > 0);
        table.waiting_grants -= 1;
        self.changed.notify_all();
        let id = NEXT_LEASE.fetch_add(1, Ordering::Relaxed);
        let now = Instant::now();
        // From here on, a late write under any lease that goes is refused.
        table.leases.retain(|lease| lease.holder != holder && lease.expires > now);
        table.leases.push(Lease {
            holder,
            id,
            granted: now,
            expires: now + LEASE_TERM,
            revoked: false,
            cache: cache.clone(),
        });
        id
    }

    /// Revokes every other holder's lease, and waits until each is given back or has expired.
    pub(crate) fn begin_write(&self, holder: Holder, id: u64) -> Result<WritePermit<'_>, Fault> {
        let mut table = self.table.lock();
        loop {
            self.changed.wait_while(&mut table, |table| table.waiting_grants > 0);
            // A long run of writes keeps its lease without asking.
            let lease = table.current(holder, id).ok_or(Fault::StaleLease)?;
            lease.expires = Instant::now() + LEASE_TERM;
            let newest_other = table
                .leases
                .iter()
                .filter(|lease| lease.holder != holder)
                .map(|lease| lease.granted)
                .max();
            // Every new lease gets its minimum tenure before it is revoked.
            let earliest = newest_other
                .map_or(self.writable_from, |granted| self.writable_from.max(granted + MIN_TENURE));
            if earliest <= Instant::now() {
                break;
            }
            self.changed.wait_until(&mut table, earliest);
        }
        table.writes += 1;
        loop {
            let now = Instant::now();
            let others = table.leases.iter_mut().filter(|lease| lease.holder != holder);
            let mut last_expiry = None;
            for lease in others {
                lease.revoke();
                last_expiry = last_expiry.max(Some(lease.expires));
            }
            match last_expiry.filter(|&expiry| expiry > now) {
                Some(expiry) => {
                    self.changed.wait_until(&mut table, expiry);
                }
                None => break,
            }
        }
        table.leases.retain(|lease| lease.holder == holder);
        Ok(WritePermit(self))
    }

    /// Gives back the lease `id`, or with `None` whichever the holder has.
    pub(crate) fn release(&self, holder: Holder, id: Option<u64>) {
        self.table
            .lock()
            .leases
            .retain(|lease| lease.holder != holder || id.is_some_and(|id| id != lease.id));
        self.changed.notify_all();
    }

    pub(crate) fn revoke(&self, holders: &[Holder]) {
        let mut table = self.table.lock();
        let theirs = table.leases.iter_mut().filter(|lease| holders.contains(&lease.holder));
        theirs.for_each(Lease::revoke);
    }

    pub(crate) fn revoke_all(&self) {
        self.table.lock().leases.iter_mut().for_each(Lease::revoke);
    }

    pub(crate) fn have_all_expired(&self) -> bool {
        self.table.lock().leases.iter().all(|lease| lease.expires <= Instant::now())
    }
}

impl Drop for WritePermit<'_> {
    fn drop(&mut self) {
        self.0.table.lock().writes -= 1;
        self.0.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    const OLD: Holder = Holder(1);
    const NEW: Holder = Holder(2);

    #[test]
    fn a_silent_holder_is_outwaited_and_its_late_write_refused() {
        let leases = Leases::new(Instant::now());
        let (cache, told) = channel();
        let began = Instant::now();
        let old = leases.grant(OLD, None, &cache);
        assert_eq!(leases.grant(OLD, Some(old), &cache), old);
        let new = leases.grant(NEW, None, &cache);
        drop(leases.begin_write(NEW, new).unwrap());
        assert!(began.elapsed() >= LEASE_TERM);
        assert_eq!(
            told.try_iter().collect::<Vec<_>>(),
            [ToCache::Revoke { holder: OLD, lease: old }]
        );
        assert_eq!(leases.begin_write(OLD, old).err(), Some(Fault::StaleLease));
        assert_ne!(leases.grant(OLD, Some(old), &cache), old);
    }

    #[test]
    fn a_holder_that_reconnects_fences_its_own_earlier_writes() {
        let leases = Leases::new(Instant::now());
        let (cache, _told) = channel();
        let [before, after] = [0; 2].map(|_| leases.grant(OLD, None, &cache));
        assert_eq!(leases.begin_write(OLD, before).err(), Some(Fault::StaleLease));
        assert!(leases.begin_write(OLD, after).is_ok());
    }

    #[test]
    fn a_store_that_has_just_started_outwaits_the_leases_that_it_has_forgotten() {
        let writable_from = Instant::now() + LEASE_TERM;
        let leases = Leases::new(writable_from);
        let (cache, _told) = channel();
        drop(leases.begin_write(NEW, leases.grant(NEW, None, &cache)).unwrap());
        assert!(Instant::now() >= writable_from);
    }
}
