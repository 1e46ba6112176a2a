//! The claims on one image, and the rules by which one keeps another out or takes its place.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use protocol::store::claims::{Arrival, CLAIM_GRACE, Claim, ClaimId, ImageRefusal};
use protocol::store::{Holder, Owner};
use serde::{Deserialize, Serialize};

use crate::files::Mtime;
use crate::store::render::OTHER_PROGRAM;

const MAX_FENCED: usize = 32;

/// When a cache's connection ended. It is empty while the cache is connected.
#[derive(Default)]
pub(crate) struct Liveness(OnceLock<Instant>);

impl Liveness {
    pub(crate) fn ended_at(moment: Instant) -> Arc<Self> {
        Arc::new(Self(moment.into()))
    }

    pub(crate) fn end(&self) {
        self.0.get_or_init(Instant::now);
    }

    pub(crate) fn disconnected_for(&self) -> Option<Duration> {
        self.0.get().map(Instant::elapsed)
    }
}

struct Entry {
    claim: Claim,
    /// `None` until the claim is resumed after a restart of the store.
    holder: Option<Holder>,
    liveness: Arc<Liveness>,
    /// The file's mtime when the claim lapsed and its lock was released.
    mtime_at_lapse: Option<Mtime>,
}

impl Entry {
    /// How long until the claim lapses. `None` while its cache is connected.
    fn time_left(&self) -> Option<Duration> {
        let grace = if self.claim.vm == Owner::NOBODY { Duration::ZERO } else { CLAIM_GRACE };
        Some(grace.saturating_sub(self.liveness.disconnected_for()?))
    }

    /// It keeps nobody out any more, but may be resumed until another takes the image.
    fn has_lapsed(&self) -> bool {
        self.time_left() == Some(Duration::ZERO)
    }

    fn refusal(&self) -> ImageRefusal {
        ImageRefusal::Held { by: self.claim.label.clone(), free_in: self.time_left() }
    }

    /// QEMU's locking rule: one of the two writes, and the other does not share.
    fn excludes(&self, other: &Claim) -> bool {
        let ours = &self.claim;
        ours.id != other.id
            && ((ours.writes && !other.is_shared) || (other.writes && !ours.is_shared))
    }

    /// As [`Self::excludes`], except that both ends of a migration may have the image open.
    fn conflicts_with(&self, new: &Claim) -> bool {
        let may_be_migrating = self.claim.vm == new.vm && new.arrival != Arrival::Start;
        self.excludes(new) && !may_be_migrating
    }

    /// Whether `new` may replace this claim. One host never runs a VM twice, so a start there need not wait for a claim
    /// from that host's last cache to lapse.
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
    writers: Vec<(Claim, Option<Mtime>)>,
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
    /// The grace period of each claim counts from `started`, the start of the store.
    pub(super) fn restore(saved: SavedClaims, started: Instant) -> Self {
        let entry = |(claim, mtime_at_lapse): (Claim, Option<Mtime>)| {
            let lapsed_before = mtime_at_lapse.and_then(|_| started.checked_sub(CLAIM_GRACE));
            let liveness = Liveness::ended_at(lapsed_before.unwrap_or(started));
            Entry { claim, holder: None, liveness, mtime_at_lapse }
        };
        Self { entries: saved.writers.into_iter().map(entry).collect(), fenced: saved.fenced }
    }

    pub(super) fn saved(&self) -> SavedClaims {
        let writers = self.entries.iter().filter(|entry| entry.claim.writes);
        let of_vms = writers.filter(|entry| entry.claim.vm != Owner::NOBODY);
        SavedClaims {
            writers: of_vms.map(|entry| (entry.claim.clone(), entry.mtime_at_lapse)).collect(),
            fenced: self.fenced.clone(),
        }
    }

    fn position(&self, id: ClaimId) -> Option<usize> {
        self.entries.iter().position(|entry| entry.claim.id == id)
    }

    pub(super) fn contains(&self, id: ClaimId) -> bool {
        self.position(id).is_some()
    }

    /// Whether the claim would be granted.
    pub(super) fn check(&self, claim: &Claim) -> Result<(), ImageRefusal> {
        if let Some((_, by)) = self.fenced.iter().find(|(id, _)| *id == claim.id) {
            return Err(ImageRefusal::Fenced { by: by.clone() });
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
        liveness: &Arc<Liveness>,
    ) -> Result<(), ImageRefusal> {
        let first = self.entries.iter().find(|entry| {
            let is_same_cache = Arc::ptr_eq(&entry.liveness, liveness);
            entry.claim.id == claim.id && is_same_cache && entry.holder != Some(holder)
        });
        let conflict = first.filter(|_| claim.writes && !claim.is_shared);
        conflict.map_or(Ok(()), |first| Err(first.refusal()))
    }

    /// For a migration's target: refuses while an earlier claim, that of the source, is in force.
    pub(super) fn check_source_has_left(&self, claim: &Claim) -> Result<(), ImageRefusal> {
        let mut earlier = self.entries.iter().take_while(|entry| entry.claim.id != claim.id);
        let source = earlier.find(|entry| entry.excludes(claim) && !entry.has_lapsed());
        source.map_or(Ok(()), |source| Err(source.refusal()))
    }

    /// The claim must have passed [`Self::check`]. Returns the holders whose claims it has fenced.
    pub(super) fn grant(
        &mut self,
        claim: Claim,
        holder: Holder,
        liveness: Arc<Liveness>,
        takes_over: bool,
    ) -> Vec<Holder> {
        let mut displaced: Vec<Entry> = Vec::new();
        let entry =
            Entry { claim: claim.clone(), holder: Some(holder), liveness, mtime_at_lapse: None };
        if let Some(index) = self.position(claim.id) {
            self.entries[index] = entry;
        } else {
            displaced.extend(self.entries.extract_if(.., |other| other.conflicts_with(&claim)));
            self.entries.push(entry);
        }
        // A later claim is the target of this VM's next migration, and stays.
        if let Some(index) = self.position(claim.id).filter(|_| takes_over) {
            displaced.extend(self.entries.extract_if(..index, |source| source.excludes(&claim)));
        }
        self.fence(&displaced, &claim.label);
        displaced.iter().filter_map(|entry| entry.holder).collect()
    }

    fn fence(&mut self, displaced: &[Entry], by: &str) {
        self.fenced.splice(..0, displaced.iter().map(|entry| (entry.claim.id, by.to_owned())));
        self.fenced.truncate(MAX_FENCED);
    }

    /// Fences the claims that have not been resumed since the store restarted. Call it when another program has written
    /// the file meanwhile.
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

    /// The claims that have not lapsed.
    pub(super) fn in_force(&self) -> impl Iterator<Item = &Claim> {
        self.entries.iter().filter(|entry| !entry.has_lapsed()).map(|entry| &entry.claim)
    }

    pub(super) fn has_lapsed_ones(&self) -> bool {
        self.entries.iter().any(Entry::has_lapsed)
    }

    /// Drops lapsed claims that are shared, and fences the other lapsed ones once the file's mtime shows that another
    /// program has written it.
    pub(super) fn review_lapsed(&mut self, modified: Mtime) {
        self.entries.retain(|entry| !(entry.has_lapsed() && entry.claim.is_shared));
        if self.in_force().any(|claim| claim.writes) {
            // These writes are by the other end of a migration, and its lock keeps all programs out.
            self.entries.iter_mut().for_each(|entry| entry.mtime_at_lapse = None);
            return;
        }
        // Only a later mtime counts, because a power loss may set it back.
        let is_overtaken = |entry: &mut Entry| {
            if !entry.has_lapsed() {
                return false;
            }
            let at_lapse = *entry.mtime_at_lapse.get_or_insert(modified);
            at_lapse < modified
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

    fn take(claims: &mut Claims, claim: &Claim, takes_over: bool) -> Result<(), ImageRefusal> {
        claims.check(claim)?;
        claims.grant(claim.clone(), Holder(claim.host), Arc::default(), takes_over);
        Ok(())
    }

    fn fenced_by(claim: &Claim) -> Result<(), ImageRefusal> {
        Err(ImageRefusal::Fenced { by: claim.label.clone() })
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
        let held_by_source = ImageRefusal::Held { by: source.label.clone(), free_in: None };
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
        let source = writer(1, 1, Arrival::Start);
        let target = writer(1, 2, Arrival::Migration);
        let mut claims = Claims::default();
        take(&mut claims, &source, false).unwrap();
        let away = Liveness::ended_at(Instant::now() - CLAIM_GRACE);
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
        assert!(matches!(recent.check(&second), Err(ImageRefusal::Held { free_in: Some(_), .. })));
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
        assert_eq!(
            lapsed.check(&first),
            Err(ImageRefusal::Fenced { by: OTHER_PROGRAM.to_owned() })
        );
    }
}
