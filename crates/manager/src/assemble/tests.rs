use std::sync::Arc;

use model::images::{HostDatastore, HostDisk, Image, Space};
use model::inventory::Activity::{Migrating, Running, Stopped};
use model::inventory::{Inventory, Obstacle};
use model::{Bytes, Code, HostState, Need};

use super::*;
use crate::reasons::HostProblem;
use crate::records::examples::{hold, host, migration};
use crate::records::{HoldCause, Holds, Subject};

fn view_with(config: &str, hosts: &[HostInventory], duplicates: Vec<DuplicateVm>) -> ClusterView {
    let view = cluster_view(Inputs {
        config: &Config::with(config),
        hosts,
        duplicates,
        drained_datastores: &HashSet::new(),
        old_images: &[],
        io: &IoHistory::new(10, Vec::new(), Vec::new()),
        grants: &HashMap::new(),
    });
    let view = view.unwrap();
    view.snapshot.validate().unwrap();
    view
}

fn view(hosts: &[HostInventory]) -> ClusterView {
    view_with("", hosts, Vec::new())
}

fn inventory(host: &mut HostInventory) -> &mut Inventory {
    Arc::make_mut(host.inventory.as_mut().unwrap())
}

/// Each VM gets the disk /vms/`file`, on storage that is shared or the host's own.
fn with_disks(mut host: HostInventory, file: &str, is_shared: bool) -> HostInventory {
    let inventory = inventory(&mut host);
    let image = Image { location: "/vms".parse().unwrap(), name: file.to_owned() };
    inventory.storage.datastores.push(HostDatastore {
        location: image.location.clone(),
        shared_as: is_shared.then(String::new),
        pool: None,
        space: Some(Space { capacity: Bytes::gib(100), free: Bytes::gib(90) }),
    });
    for domain in &inventory.domains {
        inventory.storage.in_use.push((domain.id, image.clone()));
        inventory.storage.disks.push(HostDisk {
            vm: domain.id,
            target: "vda".to_owned(),
            image: image.clone(),
            size: Bytes::gib(1),
            filled_size: None,
            is_writable: true,
            obstacle: None,
            immovable: None,
            is_movable_by_hand: false,
            takes_limits: false,
        });
    }
    host
}

fn codes(codes: &[Code]) -> Vec<&str> {
    codes.iter().map(Code::as_str).collect()
}

#[test]
fn a_vm_in_mid_migration_is_on_its_source_though_that_is_out_of_reach() {
    let mut source = host("h1", &[(1, "moving", Running)]);
    source.problem = Some(HostProblem::NotAnsweredYet);
    let target = host("h2", &[(1, "moving", Migrating)]);
    let snapshot = view(&[source, target]).snapshot;
    assert_eq!(snapshot.vms[0].host, "h1".parse().ok());
    assert_eq!(snapshot.vms[0].moving_to, "h2".parse().ok());
    assert_eq!(snapshot.hosts[0].state, HostState::Offline);
}

#[test]
fn a_vm_that_is_paused_at_both_ends_is_still_on_its_source() {
    let host_of = |ends: &[HostInventory]| view(ends).snapshot.vms.remove(0).host.unwrap();
    let paused = || ["h1", "h2"].map(|name| host(name, &[(1, "a", Migrating)]));
    for (source, target) in [(0, 1), (1, 0)] {
        let mut ends = paused();
        inventory(&mut ends[target]).domains[0].is_incoming = true;
        ends[target].drained = true;
        assert_eq!(host_of(&ends), ends[source].name);

        let mut ends = paused();
        ends[source].drained = true;
        assert_eq!(host_of(&ends), ends[source].name);
    }
}

#[test]
fn a_vm_that_two_hosts_list_counts_once_and_two_vms_of_one_name_twice() {
    let first =
        host("h1", &[(1, "defined", Stopped), (2, "moving", Running), (3, "twin", Running)]);
    let second =
        host("h2", &[(1, "defined", Running), (2, "moving", Migrating), (4, "twin", Running)]);
    let snapshot = view(&[first, second]).snapshot;
    assert_eq!(snapshot.vms[1].moving_to.as_ref().unwrap().as_str(), "h2");
    let vms = snapshot.vms.iter();
    let seen: Vec<_> =
        vms.map(|vm| (vm.host.as_ref().unwrap().as_str(), codes(&vm.immovable_codes))).collect();
    let twin = vec!["duplicate_name"];
    assert_eq!(
        seen,
        [("h2", vec![]), ("h1", vec!["migrating"]), ("h1", twin.clone()), ("h2", twin)]
    );
}

#[test]
fn a_host_meets_a_need_by_its_value_and_not_by_its_words() {
    let cpu = |digest: &str| Need::SameCpu { model: "kvm64".to_owned(), digest: digest.to_owned() };
    let (one, other) = (cpu("0123456789abcdef0"), cpu("0123456789abcdef1"));
    let mut hosts = [host("h1", &[(1, "a", Running)]), host("h2", &[])];
    inventory(&mut hosts[0]).domains[0].add_requirements([one.clone()]);
    inventory(&mut hosts[0]).add_capabilities([one]);
    inventory(&mut hosts[1]).add_capabilities([other]);
    inventory(&mut hosts[1]).provides = hosts[0].domains()[0].needs.clone();
    let snapshot = view(&hosts).snapshot;
    let lacks = |host: &model::Host| snapshot.missing_need(&snapshot.vms[0], host).is_some();
    assert_eq!(snapshot.hosts.iter().map(lacks).collect::<Vec<_>>(), [false, true]);
}

#[test]
fn one_path_is_one_datastore_if_it_is_shared_and_one_for_each_host_if_not() {
    let snapshot = |is_shared| {
        let hosts = [host("h1", &[(1, "a", Running)]), host("h2", &[(2, "b", Running)])];
        view(&hosts.map(|host| with_disks(host, "same.img", is_shared))).snapshot
    };
    let shared = snapshot(true);
    assert_eq!(shared.datastores.len(), 1);
    assert_eq!(
        (shared.datastores[0].other_used, &shared.datastores[0].closed),
        (Bytes::gib(8), &None)
    );
    assert_eq!(codes(&shared.disks[0].immovable_codes), ["shared_image"]);

    let local = snapshot(false);
    let names: Vec<_> = local.datastores.iter().map(|store| store.name.as_str()).collect();
    assert_eq!(names, ["/vms@h1", "/vms@h2"]);
    let closed = local.datastores[0].closed_code.as_ref().unwrap();
    assert_eq!(closed.as_str(), "local_and_not_configured");
    assert_eq!(local.disks[0].immovable, None);
}

#[test]
fn names_that_kindred_toml_has_and_the_cluster_lacks_get_notes_and_break_no_rule() {
    let config = r#"
        hosts.h9 = {}
        datastores.gone = {}
        rules = [{ kind = "apart", vms = ["a", "b", "zz"] }]
        disk_rules = [{ kind = "ignore", disks = ["a/vdz"] }]
    "#;
    let view = view_with(config, &[host("h1", &[(1, "a", Running), (2, "b", Running)])], vec![]);
    assert_eq!(view.snapshot.rules[0].vms.len(), 2);
    let notes = [view.config_notes(&Config::with(config)), view.storage_notes()];
    assert_eq!(
        codes(&notes.iter().flatten().map(Code::of).collect::<Vec<_>>()),
        [
            "unknown_host_in_config",
            "unknown_vm_in_rule",
            "unknown_datastore_in_config",
            "unknown_disk_in_rule"
        ]
    );
}

#[test]
fn a_rejected_move_is_held_and_its_substitutes_go_into_cooldown() {
    let mut view = view(&[host("h1", &[(1, "a", Running)]), host("h2", &[(2, "b", Running)])]);
    add_holds(&mut view, &Holds(vec![hold(migration("a", "h1", "h2"), HoldCause::Rejected)]));
    let [a, b] = &view.snapshot.vms[..] else { panic!() };
    assert_eq!(codes(&a.immovable_codes), ["move_rejected"]);
    assert!(b.resting && b.immovable.is_none() && !a.resting);
}

#[test]
fn a_hold_hides_no_other_obstacle_and_goes_by_name_where_its_id_is_lost() {
    let mut hosts = [host("h1", &[(1, "a", Running), (2, "b", Running)])];
    inventory(&mut hosts[0]).domains[0].add_obstacles([Obstacle::Snapshots]);
    let mut holds = ["a", "b"].map(|vm| hold(migration(vm, "h1", "h2"), HoldCause::Failed));
    holds[1].subject = Subject::Vm(Subject::unknown_vm());
    let mut view = view(&hosts);
    add_holds(&mut view, &Holds(holds.into()));
    assert_eq!(codes(&view.snapshot.vms[0].immovable_codes), ["snapshots"]);
    assert_eq!(codes(&view.snapshot.vms[1].immovable_codes), ["move_failed"]);
}

#[test]
fn an_unsettled_migration_holds_the_disks_of_its_vm_too() {
    let mut view = view(&[with_disks(host("h1", &[(1, "a", Running)]), "a.img", true)]);
    add_holds(&mut view, &Holds(vec![hold(migration("a", "h1", "h2"), HoldCause::Unsettled)]));
    assert_eq!(codes(&view.snapshot.disks[0].immovable_codes), ["move_unsettled"]);
}

#[test]
fn a_vm_that_runs_twice_moves_nowhere_and_takes_memory_on_both_hosts() {
    let hosts =
        ["h1", "h2"].map(|name| with_disks(host(name, &[(1, "a", Running)]), "a.img", true));
    let names = hosts.iter().map(|host| host.name.clone()).collect();
    let duplicate = DuplicateVm { vm: 1.into(), name: "a".parse().unwrap(), hosts: names };
    let snapshot = view_with("", &hosts, vec![duplicate]).snapshot;
    assert_eq!(codes(&snapshot.vms[0].immovable_codes), ["runs_twice"]);
    assert_eq!(codes(&snapshot.disks[0].immovable_codes), ["vm_runs_twice"]);
    assert_eq!(snapshot.vms[0].moving_to, None);
    assert_eq!(snapshot.hosts[1].reserved_memory, Bytes::gib(2));
}

#[test]
fn what_caches_fetched_is_reused_only_while_no_vm_has_moved() {
    let before = [host("h1", &[(1, "a", Running)]), host("h2", &[])];
    let after = [host("h1", &[]), host("h2", &[(1, "a", Running)])];
    let mut measured = view(&before).snapshot;
    measured.hosts[0].fetched = Some(Bytes::mib(7));
    let fetched = |hosts: &[HostInventory]| {
        let mut view = view(hosts);
        view.reuse_measurements(&measured);
        view.snapshot.hosts[0].fetched
    };
    assert_eq!([fetched(&before), fetched(&after)], [Some(Bytes::mib(7)), None]);
}
