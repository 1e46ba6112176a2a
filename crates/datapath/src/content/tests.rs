use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

fn block(number: u32) -> Block {
    let mut block = ZERO_BLOCK;
    block[..4].copy_from_slice(&(number + 1).to_le_bytes());
    block
}

/// Reads the blocks, and returns how many missed.
fn read(cache: &ContentCache, numbers: std::ops::Range<u32>) -> usize {
    let scope = Scope::of(None);
    let mut out = ZERO_BLOCK;
    numbers
        .map(block)
        .filter(|block| {
            !cache.get(&scope, &digest_of(block), &mut out)
                && cache.insert(&scope, &digest_of(block), block)
        })
        .count()
}

#[test]
fn a_scan_leaves_the_working_set_and_a_new_working_set_displaces_it() {
    let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
    assert_eq!([read(&cache, 0..800), read(&cache, 0..800)], [800, 0]);
    read(&cache, 10_000..20_000);
    assert_eq!((read(&cache, 0..800), cache.len()), (0, 1000));
    let passes = [0; 6].map(|_| read(&cache, 1000..1800));
    assert_eq!(passes[5], 0, "{passes:?}");
}

#[test]
fn a_scan_that_is_loaded_ahead_leaves_the_working_set_too() {
    let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
    assert_eq!([read(&cache, 0..800), read(&cache, 0..800)], [800, 0]);
    for number in 10_000..20_000 {
        let load = |_, out: &mut [Block]| {
            out[0] = block(number);
            Ok::<_, ()>(())
        };
        assert!(cache.load_ahead(&Scope::of(None), &[digest_of(&block(number))], load).is_ok());
        assert_eq!(read(&cache, number..number + 1), 0);
    }
    assert_eq!(read(&cache, 0..800), 0);
}

#[test]
fn under_any_churn_a_hit_is_the_right_block_and_every_eviction_is_told() {
    use rand::{RngExt, SeedableRng};
    let scope = Scope::of(None);
    let evictions = std::sync::Arc::new(AtomicUsize::new(0));
    let told = evictions.clone();
    let cache =
        ContentCache::new(Bytes::kib(256), move |_| _ = told.fetch_add(1, Ordering::Relaxed))
            .unwrap();
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut inserted = 0;
    let mut out = ZERO_BLOCK;
    for step in 0..30_000 {
        let block = block(random.random_range(0..40 + step % 300));
        if cache.get(&scope, &digest_of(&block), &mut out) {
            assert!(out == block);
        } else {
            inserted += usize::from(cache.insert(&scope, &digest_of(&block), &block));
        }
    }
    assert_eq!(inserted - evictions.load(Ordering::Relaxed), cache.len());
}

#[test]
fn content_does_not_cross_tenants() {
    let cache = ContentCache::new(Bytes::mib(1), drop).unwrap();
    let digest = digest_of(&block(1));
    let mut out = ZERO_BLOCK;
    let [ours, theirs] = ["ours", "theirs"].map(|name| Scope::of(name.parse().ok().as_ref()));
    cache.insert(&ours, &digest, &block(1));
    assert_eq!(
        [ours, theirs, Scope::of(None)].map(|scope| cache.get(&scope, &digest, &mut out)),
        [true, false, false]
    );
}

#[test]
fn many_readers_load_a_block_once_and_wrong_data_is_not_kept() {
    let cache = ContentCache::new(Bytes::mib(1), drop).unwrap();
    let scope = Scope::of(None);
    let loads = AtomicUsize::new(0);
    let digests = [1, 2, 1].map(|number| digest_of(&block(number)));
    let wrong =
        cache.read_through(&scope, &digests, vec![0], &mut [ZERO_BLOCK; 3], |_, _| Ok::<_, ()>(()));
    assert!(matches!(wrong, Err(LoadError::Mismatch)) && cache.len() == 0);
    let read = || {
        let mut out = [ZERO_BLOCK; 3];
        let outcome =
            cache.read_through(&scope, &digests, vec![0, 1, 2], &mut out, |first, blocks| {
                std::thread::sleep(std::time::Duration::from_millis(20));
                loads.fetch_add(blocks.len(), Ordering::Relaxed);
                blocks.copy_from_slice(&[1, 2, 1].map(block)[first..][..blocks.len()]);
                Ok::<_, ()>(())
            });
        assert!(outcome.is_ok() && out == [1, 2, 1].map(block));
    };
    std::thread::scope(|threads| (0..8).for_each(|_| drop(threads.spawn(read))));
    assert_eq!(loads.into_inner(), 2);
}

/// Reads the blocks for that VM, and returns how many missed.
fn read_as(cache: &ContentCache, vm: u64, numbers: std::ops::Range<u32>) -> usize {
    let scope = Scope::of(None).on_behalf_of(Owner(vm));
    let mut out = ZERO_BLOCK;
    let misses = numbers.map(block).filter(|block| {
        let is_hit = cache.get(&scope, &digest_of(block), &mut out);
        assert!(!is_hit || out == *block);
        cache.insert(&scope, &digest_of(block), block);
        !is_hit
    });
    misses.count()
}

/// VM 1 gets the first quota, which is in blocks.
fn give(cache: &ContentCache, quotas: &[u64], role: Role) {
    cache.set_quotas(
        quotas.iter().zip(1..).map(|(blocks, vm)| (Owner(vm), Bytes::kib(4 * blocks), role)),
    );
}

fn charged(cache: &ContentCache, vm: u64) -> u64 {
    cache.charged(Owner(vm)).blocks().get()
}

#[test]
fn under_a_quota_no_loop_evicts_a_neighbours_blocks_though_it_reads_them_too() {
    let cache = ContentCache::new(Bytes::kib(4096), drop).unwrap();
    give(&cache, &[512, 128], Role::Plain);
    assert_eq!([read_as(&cache, 1, 0..500), read_as(&cache, 0, 500..800)], [500, 300]);
    (0..5).for_each(|_| _ = read_as(&cache, 2, 0..900));
    assert_eq!([read_as(&cache, 1, 0..500), read_as(&cache, 0, 500..800)], [0, 0]);
    assert_eq!(charged(&cache, 2), 128);

    // Lifting the quotas loses nothing, and setting them anew takes over what is there.
    give(&cache, &[], Role::Plain);
    give(&cache, &[128, 512], Role::Plain);
    assert_eq!((read_as(&cache, 2, 0..500), charged(&cache, 2)), (0, 500));
}

#[test]
fn a_block_is_held_once_and_its_readers_pay_equal_parts() {
    for readers in [2, 3, 10] {
        let cache = ContentCache::new(Bytes::kib(8000), drop).unwrap();
        give(&cache, &vec![1800 / readers; readers as usize], Role::Plain);
        for number in 0..1500 {
            (1..=readers).for_each(|vm| _ = read_as(&cache, vm, number..number + 1));
        }
        assert_eq!(cache.len(), 1500);
        for vm in 1..=readers {
            assert!(charged(&cache, vm).abs_diff(1500 / readers) <= 15, "{}", charged(&cache, vm));
            assert_eq!(read_as(&cache, vm, 0..1500), 0);
        }
    }
}

#[test]
fn two_levels_add_up_only_with_demotion() {
    let disk_reads = |roles: [Role; 2]| {
        let [host, store] = roles.map(|role| {
            let cache = ContentCache::new(Bytes::kib(1024), drop).unwrap();
            give(&cache, &[128], role);
            cache
        });
        let is_from_disk = |&number: &u32| {
            let misses = read_as(&host, 1, number..number + 1) > 0
                && read_as(&store, 1, number..number + 1) > 0;
            let scope = Scope::of(None).on_behalf_of(Owner(1));
            host.take_demoted(Owner(1))
                .iter()
                .for_each(|block| store.accept_demoted(&scope, block));
            misses
        };
        (0..1000).map(|step| step % 250).filter(is_from_disk).count()
    };
    assert_eq!([[Role::Plain; 2], [Role::Demoting, Role::Exclusive]].map(disk_reads), [1000, 250]);
}

#[test]
fn under_any_changes_of_quota_a_hit_is_the_right_block_and_nobody_is_over() {
    use rand::{RngExt, SeedableRng};
    let cache = ContentCache::new(Bytes::kib(1024), drop).unwrap();
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    for round in 0..200 {
        let quotas: Vec<u64> =
            (0..random.random_range(0..7)).map(|_| random.random_range(0..150)).collect();
        give(&cache, &quotas, [Role::Plain, Role::Demoting, Role::Exclusive][round % 3]);
        for _ in 0..30 {
            let first = random.random_range(0..400);
            read_as(&cache, random.random_range(0..8), first..first + 10);
        }
        assert!(
            cache.len() <= 256
                && quotas.iter().zip(1..).all(|(&quota, vm)| charged(&cache, vm) <= quota)
        );
    }
}

fn held_for(cache: &ContentCache, vm: u64) -> Option<u64> {
    cache.held_for(Owner(vm)).map(|size| size.blocks().get())
}

#[test]
fn what_only_a_departed_vm_read_makes_room_first_however_often_it_was_read() {
    let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
    for _ in 0..3 {
        read_as(&cache, 1, 0..600);
        read_as(&cache, 2, 500..850);
    }
    assert_eq!([1, 2].map(|vm| held_for(&cache, vm)), [Some(600), Some(350)]);
    cache.note_departure(Owner(1));
    assert_eq!([0; 2].map(|_| read_as(&cache, 3, 1000..1600)), [600, 0]);
    assert_eq!(read_as(&cache, 2, 500..850), 0);
    assert_eq!([1, 2, 3].map(|vm| held_for(&cache, vm)), [Some(0), Some(350), Some(600)]);
}

#[test]
fn a_vm_that_comes_back_finds_its_data_and_keeps_it() {
    let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
    read_as(&cache, 1, 0..800);
    cache.note_departure(Owner(1));
    assert_eq!(read_as(&cache, 1, 0..800), 0);
    read_as(&cache, 2, 10_000..20_000);
    assert_eq!(read_as(&cache, 1, 0..800), 0);
}

#[test]
fn past_63_vms_the_cache_does_not_guess_whose_a_block_is() {
    let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
    for vm in 1..=70 {
        read_as(&cache, vm, 10 * vm as u32..10 * vm as u32 + 10);
    }
    assert_eq!([63, 64].map(|vm| held_for(&cache, vm)), [Some(10), None]);
    (1..=64).for_each(|vm| cache.note_departure(Owner(vm)));
    read_as(&cache, 80, 10_000..10_930);
    assert_eq!(read_as(&cache, 70, 640..710), 0);
}

#[test]
fn under_any_comings_and_goings_what_is_held_for_a_vm_is_what_it_has_read_and_would_hit() {
    use rand::{RngExt, SeedableRng};
    let evicted = Arc::new(Mutex::new(Vec::new()));
    let told = evicted.clone();
    let cache = ContentCache::new(Bytes::kib(256), move |key| told.lock().push(key)).unwrap();
    let mut random = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut expected: [HashSet<ContentKey>; 5] = Default::default();
    for _ in 0..20_000 {
        let vm = random.random_range(1..5);
        if random.random_ratio(1, 200) {
            cache.note_departure(Owner(vm));
            expected[vm as usize].clear();
        }
        let number = random.random_range(0..150);
        read_as(&cache, vm, number..number + 1);
        expected[vm as usize].insert(Scope::of(None).key(&digest_of(&block(number))));
        for key in evicted.lock().drain(..) {
            expected.iter_mut().for_each(|keys| _ = keys.remove(&key));
        }
        assert_eq!(held_for(&cache, vm), Some(expected[vm as usize].len() as u64));
        assert!(cache.len() <= 64);
    }
}
