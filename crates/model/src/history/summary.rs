//! Joins the patterns of single VMs into the storms of a snapshot.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::pattern::{KEPT_SAMPLES, Pattern};
use super::uptime::{self, Uptime};
use super::{DAY, History};
use crate::sampling::{ContentSample, Level};
use crate::sharing::{ClassCounter, Classes, RangeClasses, max_readers};
use crate::{
    Blocks, Bytes, HostName, SharingClass, SharingHistory, Snapshot, Storm, StormFetch, VmName,
};

/// Single bursts are reported for so long, and only the largest of them.
const SINGLE_BURST_SECONDS: u64 = 2 * DAY;
const MAX_SINGLE_BURSTS: usize = 3;
/// Samples more than 2⁴ times as thin as the median are compared only with each other, or they would coarsen all.
const MAX_THINNER: u32 = 4;

/// One VM's part in a storm.
struct Participant<'a> {
    /// Its position in the snapshot.
    vm: u32,
    name: &'a VmName,
    uptime: Uptime,
    pattern: &'a Pattern,
    content: ContentSample,
}

/// Participants by the storms in which they took part, oldest first.
type ByStorms<'a> = BTreeMap<Vec<u64>, Vec<Participant<'a>>>;

pub(super) fn of(history: &History, snapshot: &Snapshot) -> SharingHistory {
    let now = history.clock;
    let mut summary = SharingHistory::default();
    let mut recurring = ByStorms::new();
    let mut single = ByStorms::new();
    for (vm, number) in snapshot.vms.iter().zip(0..) {
        let Some(known) = history.vms.get(&vm.name) else { continue };
        if known.is_bursting(snapshot.policy.storm_gap_epochs) {
            summary.bursting.push(vm.name.clone());
        }
        if vm.host.as_ref().is_some_and(|host| known.is_placed_on(host, now)) {
            summary.placed.push(vm.name.clone());
        }
        for pattern in &known.patterns {
            let kind = if pattern.comes_back(now) {
                &mut recurring
            } else if !pattern.has_come_back() && pattern.age(now) <= SINGLE_BURST_SECONDS {
                &mut single
            } else {
                continue;
            };
            let Some(content) = pattern.content() else { continue };
            let storms = pattern.occurrences.iter().map(|occurrence| occurrence.storm).collect();
            let participant =
                Participant { vm: number, name: &vm.name, uptime: known.uptime, pattern, content };
            kind.entry(storms).or_default().push(participant);
        }
    }

    let mut groups = coinciding(recurring);
    groups.sort_by_cached_key(|participants| Reverse(bytes_per_day(participants, now)));
    groups.truncate(SharingHistory::MAX_STORMS - MAX_SINGLE_BURSTS);
    let mut classifier = Classifier { snapshot, blocks_per_sample: 1 };
    summary
        .storms
        .extend(groups.iter().map(|participants| storm(history, &mut classifier, participants)));
    if groups.len() > 1 {
        summary.footprint = classifier.classes(&groups.iter().flatten().collect::<Vec<_>>());
    }
    let waiting = groups.iter().flat_map(|participants| awaiting_stop(participants, now));
    summary.awaiting_stop = waiting.collect::<BTreeSet<_>>().into_iter().collect();
    let mut bursts: Vec<Vec<Participant>> =
        single.into_values().filter(|vms| vms.len() > 1).collect();
    bursts.sort_by_cached_key(|participants| Reverse(content_bytes(participants)));
    let bursts = bursts.iter().map(|participants| storm(history, &mut classifier, participants));
    let shared = bursts.filter(|burst| burst.sharing.iter().any(|class| class.vms.len() > 1));
    summary.storms.extend(shared.take(MAX_SINGLE_BURSTS));
    if !summary.storms.is_empty() {
        summary.blocks_per_sample = Some(classifier.blocks_per_sample as f64);
    }
    summary
}

fn awaiting_stop(participants: &[Participant], now: u64) -> Vec<VmName> {
    let uptimes: Vec<Uptime> = participants.iter().map(|participant| participant.uptime).collect();
    let waits = uptime::awaiting_stop(&uptimes, interval(participants, now), now);
    let waiting = participants.iter().zip(waits).filter(|&(_, waits)| waits);
    waiting.map(|(participant, _)| participant.name.clone()).collect()
}

fn content_bytes(participants: &[Participant]) -> Bytes {
    participants.iter().map(|participant| participant.content.bytes()).sum()
}

fn bytes_per_day(participants: &[Participant], now: u64) -> Bytes {
    content_bytes(participants).scaled(DAY as f64 / interval(participants, now) as f64)
}

fn interval(participants: &[Participant], now: u64) -> u64 {
    median(participants.iter().map(|participant| participant.pattern.interval(now))).unwrap_or(1)
}

fn median<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    let middle = values.len().saturating_sub(1) / 2;
    values.into_iter().nth(middle)
}

/// Groups the patterns that mostly come at the same times. So a VM that missed a day stays with its group.
fn coinciding(patterns: ByStorms<'_>) -> Vec<Vec<Participant<'_>>> {
    let mut patterns: Vec<_> = patterns.into_iter().collect();
    patterns.sort_by_key(|(storms, participants)| Reverse((storms.len(), participants.len())));
    let mut groups: Vec<(Vec<u64>, Vec<Participant>)> = Vec::new();
    for (storms, participants) in patterns {
        match groups.iter_mut().find(|(leading, _)| coincide(leading, &storms)) {
            Some((_, group)) => group.extend(participants),
            None => groups.push((storms, participants)),
        }
    }
    groups.into_iter().map(|(_, participants)| participants).collect()
}

/// Whether both took part in half of the storms that either did, since the younger pattern began.
fn coincide(first: &[u64], second: &[u64]) -> bool {
    let since = first.first().max(second.first());
    let count = |storms: &[u64]| storms.iter().filter(|&storm| Some(storm) >= since).count();
    let both = first.iter().filter(|storm| second.binary_search(storm).is_ok()).count();
    3 * both >= count(first) + count(second)
}

fn storm(history: &History, classifier: &mut Classifier, participants: &[Participant]) -> Storm {
    let now = history.clock;
    let patterns = || participants.iter().map(|participant| participant.pattern);
    let recurring = patterns().filter(|pattern| pattern.has_come_back());
    let times_seen = recurring.map(|pattern| pattern.occurrences.len()).max().unwrap_or(1) as u32;
    let comes_back = times_seen > 1;
    Storm {
        times_seen,
        every_seconds: comes_back.then(|| interval(participants, now)),
        age_seconds: patterns().map(|pattern| pattern.age(now)).min().unwrap_or(0),
        sharing: classifier.classes(&participants.iter().collect::<Vec<_>>()),
        fresh: participants
            .iter()
            .map(|participant| participant.pattern.fresh(&participant.content))
            .sum(),
        agents_only: !patterns().any(Pattern::was_cached),
        partly_seen: patterns().any(Pattern::is_partly_seen),
        fetches: if comes_back {
            fetches(history, classifier.snapshot, participants)
        } else {
            Vec::new()
        },
    }
}

/// Turns samples into classes, and keeps track of the coarsest.
struct Classifier<'a> {
    snapshot: &'a Snapshot,
    blocks_per_sample: u64,
}

impl Classifier<'_> {
    fn classes(&mut self, participants: &[&Participant]) -> Vec<SharingClass> {
        let rates = || participants.iter().map(|participant| participant.content.rate());
        let Some(median) = median(rates()) else { return Vec::new() };
        let rate =
            rates().filter(|&rate| rate <= median.thinner(MAX_THINNER)).max().unwrap_or(median);
        let (comparable, thinner): (Vec<&Participant>, Vec<&Participant>) =
            participants.iter().partition(|participant| participant.content.rate() <= rate);
        let mut all = self.classes_at(&comparable, rate);
        all.extend(self.classes(&thinner));
        all
    }

    fn classes_at(&mut self, participants: &[&Participant], rate: Level) -> Vec<SharingClass> {
        let mut counter = ClassCounter::default();
        let mut reads: Vec<(u64, u32)> = Vec::new();
        for participant in participants {
            reads.extend(
                participant.content.keys_at(rate).map(|key| (key.content(), participant.vm)),
            );
        }
        reads.sort_unstable();
        reads.dedup();
        let mut readers = Vec::new();
        for same in reads.chunk_by(|a, b| a.0 == b.0) {
            readers.clear();
            readers.extend(same.iter().map(|&(_, vm)| vm));
            counter.add(&readers, 1);
        }
        // The seed is fixed, so that a plan holds still from one quiet epoch to the next.
        let thinned =
            Classes::from(RangeClasses::from(counter)).thinned(max_readers(participants.len()), 0);
        self.blocks_per_sample =
            self.blocks_per_sample.max(rate.one_in().saturating_mul(thinned.thinning));
        let named = thinned.classes.into_iter().map(|class| SharingClass {
            vms: class
                .readers
                .iter()
                .map(|&vm| self.snapshot.vms[vm as usize].name.clone())
                .collect(),
            blocks: Blocks::new(class.count.saturating_mul(rate.one_in())),
        });
        named.collect()
    }
}

/// What the caches fetched in the best of the last storms. The best one counts because a one-time burst may have emptied
/// the caches, and they take two storms to recover. A storm from cold caches says less, and is taken only if
/// there is no other.
fn fetches(
    history: &History,
    snapshot: &Snapshot,
    participants: &[Participant],
) -> Vec<StormFetch> {
    let occurrences = participants.iter().flat_map(|participant| &participant.pattern.occurrences);
    let storms: BTreeSet<u64> = occurrences.map(|occurrence| occurrence.storm).collect();
    let recent = storms.into_iter().rev().take(KEPT_SAMPLES);
    let mut measured: Vec<Vec<StormFetch>> =
        recent.filter_map(|storm| fetches_in(history, participants, storm)).collect();
    measured.retain(|fetches| !fetches.is_empty());
    let is_warm = |fetches: &Vec<StormFetch>| fetches.iter().any(|fetch| !fetch.cold);
    if measured.iter().any(is_warm) {
        measured.retain(is_warm);
    }
    let total =
        |fetches: &Vec<StormFetch>| fetches.iter().map(|fetch| fetch.fetched).sum::<Bytes>();
    let mut fetches = measured.into_iter().min_by_key(total).unwrap_or_default();
    let hosts = snapshot.host_numbers();
    fetches.retain(|fetch| hosts.contains_key(&fetch.host));
    fetches
}

/// `None` just after moves, when the caches held some of the data and not the rest.
fn fetches_in(
    history: &History,
    participants: &[Participant],
    storm: u64,
) -> Option<Vec<StormFetch>> {
    let totals = history.totals.get(&storm)?;
    let mut by_host: BTreeMap<&HostName, (Bytes, StormFetch)> = BTreeMap::new();
    for participant in participants {
        let occurrences = &participant.pattern.occurrences;
        let Some(place) = occurrences.iter().position(|o| o.storm == storm) else { continue };
        let Some(host) = &occurrences[place].cache else { continue };
        let cache_before = occurrences[..place].last().and_then(|before| before.cache.as_ref());
        if cache_before.is_some_and(|before| before != host) {
            return None;
        }
        let (read, fetch) = by_host.entry(host).or_insert_with(|| {
            let fetched = Bytes::ZERO;
            let fresh = Bytes::ZERO;
            let fetch =
                StormFetch { host: host.clone(), vms: Vec::new(), fetched, fresh, cold: true };
            (Bytes::ZERO, fetch)
        });
        *read += occurrences[place].read;
        fetch.vms.push(participant.name.clone());
        fetch.fresh += occurrences[place].read - participant.content.bytes();
        fetch.cold &= cache_before.is_none();
    }
    let measured = by_host.into_iter().filter_map(|(host, (read, mut fetch))| {
        fetch.fetched = totals.get(host)?.fetched_for(read)?;
        fetch.vms.sort_unstable();
        fetch.vms.dedup();
        Some(fetch)
    });
    Some(measured.collect())
}
