//! The claims on one image, and the rules by which one keeps another out or takes its place.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use protocol::claims::{Arrival, CLAIM_GRACE, Claim, ClaimId, Refusal};
use protocol::store::{Holder, Owner};
use serde::{Deserialize, Serialize};

const MAX_FENCED: usize = 32;
/// How a refusal names what changed the file while it was not locked.
const OTHER_PROGRAM: &str = "a program that wrote to its file";

/// When a file was last written.
pub(super) type Modified = (i64, u32);

/// Whether a cache's connection lasts, and when it ended.
#[derive(Default)]
pub(super) struct Presence(OnceLock<Instant>);

impl Presence {
    pub(super) fn ended_at(moment: Instant) -> Arc<Self> {
        Arc::new(Self(moment.into()))
    }

    pub(super) fn end(&self) {
        self.0.get_or_init(Instant::now);
    }

    pub(super) fn absent_for(&self) -> Option<Duration> {
        self.0.get().map(Instant::elapsed)
    }
}

struct Entry {
    claim: Claim,
    /// `None` until the claim is resumed after a restart of the store.
    holder: Option<Holder>,
    presence: Arc<Presence>,
    /// The file as it was when the claim lapsed and its lock went.
    left: Option<Modified>,
}

impl Entry {
    /// `None` while its cache is connected.
    fn time_left(&self) -> Option<Duration> {
        let grace = if self.claim.vm == Owner::NOBODY { Duration::ZERO } else { CLAIM_GRACE };
        Some(grace.saturating_sub(self.presence.absent_for()?))
    }

    /// It keeps nobody out any more, but may be resumed until another takes the image.
    fn has_lapsed(&self) -> bool {
        self.time_left() == Some(Duration::ZERO)
    }

    fn refusal(&self) -> Refusal {
        Refusal::Held { by: self.claim.label.clone(), free_in: self.time_left() }
    }

    fn excludes(&self, other: &Claim) -> bool {
        let ours = &self.claim;
        ours.id != other.id
            && ((ours.writes && !other.is_shared) || (other.writes && !ours.is_shared))
    }

    /// Both ends of a migration have the image open.
    fn conflicts_with(&self, new: &Claim) -> bool {
        let may_be_migrating = self.claim.vm == new.vm && new.arrival != Arrival::Start;
        self.excludes(new) && !may_be_migrating
    }

    /// One host never runs a VM twice, so a start there need not wait for what its last cache has left.
    fn gives_way_to(&self, new: &Claim) -> bool {
        // A cache of release 0.1.0 does not name its host, and must give way to its own upgrade.
        let may_be_same_host =
            self.claim.host == new.host || self.claim.arrival == Arrival::Unknown;
        let is_restart = self.claim.vm == new.vm && may_be_same_host;
        self.has_lapsed() || (is_restart && self.time_left().is_some())
    }
}

/// What must outlast a restart of the store.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SavedClaims {
    writers: Vec<(Claim, Option<Modified>)>,
    fenced: Vec<(ClaimId, String)>,
}

#[derive(Default)]
pub(super) struct Claims {
    /// Oldest first.
    entries: Vec<Entry>,
    /// Newest first, each with the label of the claim that took its place.
    fenced: Vec<(ClaimId, String)>,
}

impl Claims {
    /// Each cache has its grace from `started`, the start of the store.
    pub(super) fn restore(saved: SavedClaims, started: Instant) -> Self {
        let entry = |(claim, left): (Claim, Option<Modified>)| {
            let lapsed_before = left.and_then(|_| started.checked_sub(CLAIM_GRACE));
            let presence = Presence::ended_at(lapsed_before.unwrap_or(started));
            Entry { claim, holder: None, presence, left }
        };
        Self { entries: saved.writers.into_iter().map(entry).collect(), fenced: saved.fenced }
    }

    pub(super) fn saved(&self) -> SavedClaims {
        let writers = self.entries.iter().filter(|entry| entry.claim.writes);
        let of_vms = writers.filter(|entry| entry.claim.vm != Owner::NOBODY);
        SavedClaims {
            writers: of_vms.map(|entry| (entry.claim.clone(), entry.left)).collect(),
            fenced: self.fenced.clone(),
        }
    }

    fn position(&self, id: ClaimId) -> Option<usize> {
        self.entries.iter().position(|entry| entry.claim.id == id)
    }

    pub(super) fn contains(&self, id: ClaimId) -> bool {
        self.position(id).is_some()
    }

    pub(super) fn check(&self, claim: &Claim) -> Result<(), Refusal> {
        if let Some((_, by)) = self.fenced.iter().find(|(id, _)| *id == claim.id) {
            return Err(Refusal::Fenced { by: by.clone() });
        }
        if self.contains(claim.id) {
            return Ok(());
        }
        let in_the_way = self
            .entries
            .iter()
            .filter(|entry| entry.conflicts_with(claim) && !entry.gives_way_to(claim));
        // Of a migration's two ends it names the source, where the VM still runs.
        let longest =
            in_the_way.rev().max_by_key(|entry| entry.time_left().unwrap_or(Duration::MAX));
        longest.map_or(Ok(()), |entry| Err(entry.refusal()))
    }

    /// Refuses a process that writes the file already, under another of its names.
    pub(super) fn check_second_name(
        &self,
        claim: &Claim,
        holder: Holder,
        presence: &Arc<Presence>,
    ) -> Result<(), Refusal> {
        let first = self.entries.iter().find(|entry| {
            let is_same_cache = Arc::ptr_eq(&entry.presence, presence);
            entry.claim.id == claim.id && is_same_cache && entry.holder != Some(holder)
        });
        let conflict = first.filter(|_| claim.writes && !claim.is_shared);
        conflict.map_or(Ok(()), |first| Err(first.refusal()))
    }

    pub(super) fn check_source_has_left(&self, claim: &Claim) -> Result<(), Refusal> {
        let mut earlier = self.entries.iter().take_while(|entry| entry.claim.id != claim.id);
        let source = earlier.find(|entry| entry.excludes(claim) && !entry.has_lapsed());
        source.map_or(Ok(()), |source| Err(source.refusal()))
    }

    /// The claim must have passed [`Self::check`]. Returns the holders whose claims it has fenced.
    pub(super) fn grant(
        &mut self,
        claim: Claim,
        holder: Holder,
        presence: Arc<Presence>,
        takes_over: bool,
    ) -> Vec<Holder> {
        let mut displaced: Vec<Entry> = Vec::new();
        let entry = Entry { claim: claim.clone(), holder: Some(holder), presence, left: None };
        if let Some(place) = self.position(claim.id) {
            self.entries[place] = entry;
        } else {
            displaced.extend(self.entries.extract_if(.., |other| other.conflicts_with(&claim)));
            self.entries.push(entry);
        }
        // A later claim is the target of this VM's next migration, and stays.
        if let Some(place) = self.position(claim.id).filter(|_| takes_over) {
            displaced.extend(self.entries.extract_if(..place, |source| source.excludes(&claim)));
        }
        self.fence(&displaced, &claim.label);
        displaced.iter().filter_map(|entry| entry.holder).collect()
    }

    fn fence(&mut self, displaced: &[Entry], by: &str) {
        self.fenced.splice(..0, displaced.iter().map(|entry| (entry.claim.id, by.to_owned())));
        self.fenced.truncate(MAX_FENCED);
    }

    /// For a file that another program has written since the store last had it locked.
    pub(super) fn fence_unresumed(&mut self) {
        let is_overtaken = |entry: &mut Entry| entry.holder.is_none() && !entry.claim.is_shared;
        let overtaken: Vec<Entry> = self.entries.extract_if(.., is_overtaken).collect();
        self.fence(&overtaken, OTHER_PROGRAM);
    }

    pub(super) fn release(&mut self, id: ClaimId) {
        self.entries.retain(|entry| entry.claim.id != id);
        self.fenced.retain(|(fenced, _)| *fenced != id);
    }

    pub(super) fn release_all_of(&mut self, holder: Holder) {
        self.entries.retain(|entry| entry.holder != Some(holder));
    }

    pub(super) fn lets_write(&self, holder: Holder) -> bool {
        self.entries.iter().any(|entry| entry.holder == Some(holder) && entry.claim.writes)
    }

    /// Those that have not lapsed.
    pub(super) fn in_force(&self) -> impl Iterator<Item = &Claim> {
        self.entries.iter().filter(|entry| !entry.has_lapsed()).map(|entry| &entry.claim)
    }

    pub(super) fn has_lapsed_ones(&self) -> bool {
        self.entries.iter().any(Entry::has_lapsed)
    }

    /// A lapsed claim is kept only for a VM that does not share the image, and only until another program writes it.
    pub(super) fn review_lapsed(&mut self, modified: Modified) {
        self.entries.retain(|entry| !(entry.has_lapsed() && entry.claim.is_shared));
        if self.in_force().any(|claim| claim.writes) {
            // These writes are by the other end of a migration, and its lock keeps all programs out.
            self.entries.iter_mut().for_each(|entry| entry.left = None);
            return;
        }
        // A power loss may set the time back.
        let is_overtaken = |entry: &mut Entry| {
            entry.has_lapsed() && *entry.left.get_or_insert(modified) < modified
        };
        let overtaken: Vec<Entry> = self.entries.extract_if(.., is_overtaken).collect();
        self.fence(&overtaken, OTHER_PROGRAM);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writer(vm: u64, host: u64, arrival: Arrival) -> Claim {
        Claim {
            id: ClaimId(100 * vm + host),
            vm: Owner(vm),
            host,
            writes: true,
            is_shared: false,
            arrival,
            label: format!("vm{vm} on h{host}"),
        }
    }

    fn take(claims: &mut Claims, claim: &Claim, takes_over: bool) -> Result<(), Refusal> {
        claims.check(claim)?;
        claims.grant(claim.clone(), Holder(claim.host), Arc::default(), takes_over);
        Ok(())
    }

    fn fenced_by(claim: &Claim) -> Result<(), Refusal> {
        Err(Refusal::Fenced { by: claim.label.clone() })
    }

    fn after_restart(claims: &Claims, ago: Duration) -> Claims {
        Claims::restore(claims.saved(), Instant::now() - ago)
    }

    #[test]
    fn claims_exclude_each_other_as_qemus_locks_do() {
        let kinds = [(true, false), (true, true), (false, false), (false, true)];
        let granted = kinds.map(|(writes, is_shared)| {
            let first = Claim { writes, is_shared, ..writer(1, 1, Arrival::Start) };
            kinds.map(|(writes, is_shared)| {
                let mut claims = Claims::default();
                take(&mut claims, &first, false).unwrap();
                let second = Claim { writes, is_shared, ..writer(2, 2, Arrival::Migration) };
                u8::from(claims.check(&second).is_ok())
            })
        });
        // As two QEMUs 7.2 answer on one raw file, with `read-only` and `share-rw` set each way.
        assert_eq!(granted, [[0, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]]);
    }

    #[test]
    fn a_first_write_fences_the_source_of_a_migration_and_never_the_next_target() {
        let source = writer(1, 1, Arrival::Start);
        let [middle, target] = [2, 3].map(|host| writer(1, host, Arrival::Migration));
        let mut claims = Claims::default();
        for claim in [&source, &middle, &target] {
            take(&mut claims, claim, false).unwrap();
        }
        assert!(claims.check_source_has_left(&middle).is_err());
        let held_by_source = Refusal::Held { by: source.label.clone(), free_in: None };
        assert_eq!(claims.check(&writer(1, 4, Arrival::Start)), Err(held_by_source));
        take(&mut claims, &middle, true).unwrap();
        assert_eq!(claims.check_source_has_left(&middle), Ok(()));
        assert_eq!([&source, &target].map(|it| claims.check(it)), [fenced_by(&middle), Ok(())]);
        take(&mut claims, &target, true).unwrap();
        assert_eq!(after_restart(&claims, Duration::ZERO).check(&middle), fenced_by(&target));
        assert!(!claims.lets_write(Holder(2)) && claims.lets_write(Holder(3)));
    }

    #[test]
    fn a_target_whose_cache_is_long_away_is_not_fenced_by_its_sources_writes() {
        let (source, target) = (writer(1, 1, Arrival::Start), writer(1, 2, Arrival::Migration));
        let mut claims = Claims::default();
        take(&mut claims, &source, false).unwrap();
        let away = Presence::ended_at(Instant::now() - CLAIM_GRACE);
        claims.grant(target.clone(), Holder(2), away, false);
        (1..4).for_each(|second| claims.review_lapsed((second, 0)));
        claims.release(source.id);
        claims.review_lapsed((4, 0));
        assert!(claims.contains(target.id) && claims.check(&target).is_ok());
    }

    #[test]
    fn a_silent_holder_keeps_the_image_for_its_grace_and_never_gets_it_back_from_another() {
        let [first, second] = [1, 2].map(|host| writer(1, host, Arrival::Start));
        let mut claims = Claims::default();
        take(&mut claims, &first, false).unwrap();
        let recent = after_restart(&claims, CLAIM_GRACE / 2);
        assert!(matches!(recent.check(&second), Err(Refusal::Held { free_in: Some(_), .. })));
        assert_eq!(recent.check(&Claim { id: ClaimId(7), ..first.clone() }), Ok(()));

        let mut lapsed = after_restart(&claims, CLAIM_GRACE);
        assert_eq!(lapsed.check(&first), Ok(()));
        take(&mut lapsed, &second, false).unwrap();
        lapsed.release(second.id);
        assert_eq!(lapsed.check(&first), fenced_by(&second));

        let mut lapsed = after_restart(&claims, CLAIM_GRACE);
        lapsed.review_lapsed((1, 0));
        let mut lapsed = after_restart(&lapsed, Duration::ZERO);
        lapsed.review_lapsed((1, 0));
        assert_eq!(lapsed.check(&first), Ok(()));
        lapsed.review_lapsed((2, 0));
        assert_eq!(lapsed.check(&first), Err(Refusal::Fenced { by: OTHER_PROGRAM.to_owned() }));
    }
}
