//! Bottom-up clustering (thesis 4.3.4). Each round merges disjoint pairs, best first.

use model::sharing::Overlap;

use super::Group;
use crate::vms::cluster::reads::classes_read;
use crate::vms::placement::VmPlacement;

/// A group weighs this many partners in a round, which bounds the memory when thousands read one image.
const MAX_PARTNERS: usize = 64;

struct Pair {
    first: usize,
    second: usize,
    similarity: f64,
    /// The thesis's mcost.
    cost: f64,
}

/// `vacated` holds only the VMs that cannot move. `observe` is told the round and the members of each merge.
pub(super) fn cluster(
    start: &VmPlacement,
    vacated: &VmPlacement,
    mut groups: Vec<Group>,
    threshold: f64,
    mut observe: impl FnMut(usize, &[usize]),
) -> Vec<Group> {
    for round in 1.. {
        let mut waiting: Vec<Option<Group>> = groups.iter().cloned().map(Some).collect();
        let mut merged = Vec::new();
        for Pair { first, second, .. } in ranked_pairs(start, &groups, threshold) {
            if let (Some(a), Some(b)) = (&waiting[first], &waiting[second])
                && let Some(group) = merge(vacated, a, b)
            {
                observe(round, &group.vms);
                merged.push(group);
                waiting[first] = None;
                waiting[second] = None;
            }
        }
        if merged.is_empty() {
            break;
        }
        groups = merged.into_iter().chain(waiting.into_iter().flatten()).collect();
    }
    groups
}

/// The two as one group, if some host could hold it.
fn merge(vacated: &VmPlacement, first: &Group, second: &Group) -> Option<Group> {
    if first.anchor.zip(second.anchor).is_some_and(|(a, b)| a != b) {
        return None;
    }
    let mut vms = [&first.vms[..], &second.vms].concat();
    vms.sort_unstable();
    let anchor = first.anchor.or(second.anchor);
    let fits = match anchor {
        Some(host) => vacated.refusal(&vms, host).is_none(),
        None => vacated.hosts_with_room(&vms).next().is_some(),
    };
    fits.then_some(Group { vms, anchor })
}

/// The pairs that are similar enough, by falling γ.
///
/// The threshold applies to similarity alone: γ is never positive for equal VMs on two hosts of one rack.
fn ranked_pairs(start: &VmPlacement, groups: &[Group], threshold: f64) -> Vec<Pair> {
    let cluster = start.cluster;
    let reads: Vec<Vec<usize>> =
        groups.iter().map(|group| classes_read(cluster, &group.vms)).collect();
    let sizes: Vec<u64> = reads
        .iter()
        .map(|classes| classes.iter().map(|&c| cluster.classes[c].count).sum())
        .collect();
    let mut readers = vec![Vec::new(); cluster.classes.len()];
    for (group, classes) in reads.iter().enumerate() {
        for &class in classes {
            readers[class].push(group);
        }
    }

    let mut pairs = Vec::new();
    let mut common_blocks = vec![0; groups.len()];
    for (first, classes) in reads.iter().enumerate() {
        let mut partners = Vec::new();
        for &class in classes {
            for &second in readers[class].iter().rev().take_while(|&&second| second > first) {
                if common_blocks[second] == 0 {
                    partners.push(second);
                }
                common_blocks[second] += cluster.classes[class].count;
            }
        }
        let mut similar: Vec<(f64, usize)> = Vec::new();
        for second in partners {
            let common = std::mem::take(&mut common_blocks[second]);
            let similarity =
                Overlap { common, total: sizes[first] + sizes[second] - common }.similarity();
            if similarity > threshold {
                similar.push((similarity, second));
            }
        }
        if similar.len() > MAX_PARTNERS {
            similar.select_nth_unstable_by(MAX_PARTNERS, |a, b| {
                b.0.total_cmp(&a.0).then(a.1.cmp(&b.1))
            });
            similar.truncate(MAX_PARTNERS);
        }
        for (similarity, second) in similar {
            pairs.push(Pair {
                first,
                second,
                similarity,
                cost: joining_cost(start, &groups[first], &groups[second]),
            });
        }
    }

    let highest_cost = pairs.iter().map(|pair| pair.cost).fold(1.0, f64::max);
    let gamma = |pair: &Pair| pair.similarity - pair.cost / highest_cost;
    pairs.sort_by(|a, b| {
        gamma(b).total_cmp(&gamma(a)).then((a.first, a.second).cmp(&(b.first, b.second)))
    });
    pairs
}

/// The smaller group's memory times the least distance between any two members.
fn joining_cost(start: &VmPlacement, first: &Group, second: &Group) -> f64 {
    let cluster = start.cluster;
    let hosts =
        |group: &Group| group.vms.iter().filter_map(|&vm| start.host_of(vm)).collect::<Vec<_>>();
    let near = hosts(first);
    let far = hosts(second);
    let distance = near
        .iter()
        .flat_map(|&a| far.iter().map(move |&b| cluster.distance(a, b)))
        .fold(2.0, f64::min);
    cluster.memory(&first.vms).min(cluster.memory(&second.vms)) as f64 * distance
}

#[cfg(test)]
mod tests {
    use model::Snapshot;

    use super::*;
    use crate::vms::cluster::Cluster;
    use crate::vms::stages::sharing::smio::assignment::vacate;

    fn merges(snapshot: &Snapshot) -> Vec<String> {
        let cluster = Cluster::new(snapshot);
        let start = VmPlacement::current(&cluster);
        let units: Vec<Group> =
            cluster.units.iter().map(|vms| Group { vms: vms.clone(), anchor: None }).collect();
        let mut merges = Vec::new();
        super::cluster(&start, &vacate(&start, &units), units, 0.2, |round, vms| {
            let names: Vec<&str> = vms.iter().map(|&vm| snapshot.vms[vm].name.as_str()).collect();
            merges.push(format!("{round}: {}", names.join(" ")));
        });
        merges
    }

    fn six_vms() -> Snapshot {
        Snapshot::read(
            include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/six-vms.toml")).as_slice(),
        )
        .unwrap()
    }

    #[test]
    fn six_vms_merge_as_in_the_thesis_figure_4_2() {
        assert_eq!(
            merges(&six_vms()),
            ["1: vm1 vm3", "1: vm2 vm5", "2: vm1 vm3 vm6", "2: vm2 vm4 vm5"]
        );
    }

    #[test]
    fn only_the_size_of_the_hosts_keeps_the_last_two_groups_apart() {
        let mut snapshot = six_vms();
        snapshot.hosts[0].memory = model::Bytes::gib(64);
        assert_eq!(merges(&snapshot).last().unwrap(), "3: vm1 vm2 vm3 vm4 vm5 vm6");
    }

    #[test]
    fn of_two_equally_similar_partners_the_nearer_is_taken() {
        let mut snapshot = six_vms();
        let readers = ["vm1", "vm2", "vm4"].map(|name| name.parse().unwrap());
        snapshot.sharing =
            vec![model::SharingClass { vms: readers.into(), blocks: model::Blocks::new(10) }];
        assert_eq!(merges(&snapshot)[0], "1: vm1 vm4");
    }
}
