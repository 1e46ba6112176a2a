use backing::FileVersion;
use backing::survey::{OverlaySize, SurveyedFile};
use model::Bytes;
use model::inventory::Domain;

use super::*;
use crate::config::Config;
use crate::records::examples::host;

/// A file whose name ends in `*` was written until a snapshot.
fn disk(vm: u128, files: &[&str]) -> DiskSurvey {
    let file = |name: &&str| SurveyedFile {
        path: name.trim_end_matches('*').into(),
        real_path: name.trim_end_matches('*').into(),
        is_raw: false,
        is_write_protected: false,
        was_written: name.ends_with('*'),
        version: None,
    };
    DiskSurvey {
        vm: vm.into(),
        target: "vda".to_owned(),
        is_writable: true,
        files: files.iter().map(file).collect(),
        route: Route::Direct,
        has_unused_relay: false,
        overlay: None,
        under_way: None,
        wait_cause: None,
        is_kept_out: false,
        obstacle: None,
        freeze_obstacle: None,
        fold_obstacle: None,
        digests: None,
    }
}

fn attached(disk: DiskSurvey) -> DiskSurvey {
    DiskSurvey { route: Route::Relay(1), ..disk }
}

fn frozen(vm: u128, image: &str, overlay_mib: u64) -> DiskSurvey {
    let overlay = OverlaySize {
        overlay_bytes: Bytes::mib(overlay_mib),
        image_bytes: Bytes::gib(1),
        is_written: overlay_mib > 0,
    };
    DiskSurvey { overlay: Some(overlay), ..attached(disk(vm, &[&format!("{image}.o"), image])) }
}

/// The VMs are called v1, v2 and so on, and run on h1. `other` is what h2 answers.
fn cluster(disks: Vec<DiskSurvey>, other: Option<Vec<DiskSurvey>>) -> (ClusterView, CacheSurvey) {
    let domains = disks.iter().zip(1..).map(|(disk, number)| Domain {
        is_cached: disk.route != Route::Direct,
        ..Domain::new(
            disk.vm,
            format!("v{number}").parse().unwrap(),
            Activity::Running,
            Bytes::gib(1),
            1,
        )
    });
    let mut hosts = [host("h1", &[]), host("h2", &[])];
    std::sync::Arc::make_mut(hosts[0].inventory.as_mut().unwrap()).domains = domains.collect();
    let view = crate::assemble::hosts_and_vms(&Config::default(), &hosts);
    let answer = |disks| HostSurvey { disks, ..HostSurvey::default() };
    let answers = [Ok(answer(disks)), other.map(answer).ok_or(RequestError::Unreachable)];
    let survey =
        CacheSurvey::new(&view, hosts.into_iter().map(|host| host.name).zip(answers).collect());
    (view, survey)
}

fn outcomes(survey: &CacheSurvey, action: CacheAction) -> Vec<String> {
    let outcome = |disk| match survey.prospect(disk, action) {
        Prospect::Change(order) => format!("{} {}", order.action, order.base.display()),
        Prospect::AlreadySo => "done".to_owned(),
        Prospect::Left(obstacle) => model::Code::of(&obstacle).as_str().to_owned(),
    };
    survey.disks.iter().map(outcome).collect()
}

#[test]
fn only_what_no_vm_will_write_again_goes_behind_the_cache() {
    let disks = vec![
        disk(1, &["a", "patch", "gold"]),
        disk(2, &["b", "patch", "gold"]),
        disk(3, &["snapshot", "c", "gold"]),
        disk(4, &["backup", "full*"]),
        disk(5, &["gold"]),
        disk(6, &["copy"]),
        attached(disk(7, &["d", "gold"])),
    ];
    let (_, survey) = cluster(disks, Some(Vec::new()));
    let expected = [
        "attach patch",
        "attach patch",
        "attach gold",
        "cache_under_snapshot",
        "cache_image_used_by_vm",
        "freeze copy",
        "done",
    ];
    assert_eq!(outcomes(&survey, CacheAction::Freeze), expected);
    assert_eq!(outcomes(&survey, CacheAction::Attach)[5], "cache_full_copy");
}

#[test]
fn nothing_is_folded_into_an_image_that_another_may_use() {
    let outcome =
        |other| outcomes(&cluster(vec![frozen(1, "f", 5)], other).1, CacheAction::Detach).remove(0);
    assert_eq!(outcome(Some(Vec::new())), "detach f");
    assert_eq!(outcome(Some(vec![disk(2, &["clone", "f"])])), "cache_image_used_by_vm");
    assert_eq!(outcome(Some(vec![frozen(1, "f", 5)])), "cache_defined_elsewhere");
    assert_eq!(outcome(None), "cache_users_unknown");
}

#[test]
fn digests_go_with_the_last_disk_that_leaves_their_base() {
    let clones = (1..=3).map(|vm| attached(disk(vm, &[&vm.to_string(), "gold"])));
    let (_, survey) = cluster(clones.collect(), Some(Vec::new()));
    let removals = |vms: &[u128]| {
        let mut orders: Vec<_> =
            vms.iter().flat_map(|&vm| survey.orders(vm.into(), CacheAction::Detach)).collect();
        survey.mark_last_detachments(&mut orders.iter_mut().collect::<Vec<_>>());
        orders.iter().map(|order| order.removes_digests).collect::<Vec<_>>()
    };
    assert_eq!(removals(&[1, 2]), [false, false]);
    assert_eq!(removals(&[1, 2, 3]), [false, false, true]);
}

#[test]
fn rules_and_plans_take_only_the_vms_that_the_configuration_names() {
    let disks = vec![
        attached(disk(1, &["a", "gold"])),
        disk(2, &["b", "gold"]),
        DiskSurvey { is_kept_out: true, ..disk(3, &["c", "gold"]) },
        disk(4, &["d", "other"]),
        disk(5, &["copy"]),
        frozen(6, "grown", 200),
        frozen(7, "fresh", 5),
    ];
    let (mut view, survey) = cluster(disks, Some(Vec::new()));
    let config = Config::with("cache = { plan = ['v*'], follow = ['*'], exclude = ['v1'] }").cache;
    let followers: Vec<_> =
        survey.followers(&config).iter().map(|(disk, _)| disk.vm.to_string()).collect();
    assert_eq!(followers, ["v2"]);

    survey.add_cache_actions(&mut view, &config, &[&Subject::Cache(4.into())].into());
    let actions: Vec<_> = view
        .snapshot
        .vms
        .iter()
        .map(|vm| vm.cache_action.map_or("", CacheAction::as_str))
        .collect();
    assert_eq!(actions, ["detach", "attach", "", "", "freeze", "refresh", ""]);
}

#[test]
fn a_refresh_counts_as_done_only_once_the_image_has_been_written() {
    let at = |second, mut disk: DiskSurvey| {
        disk.files[1].version = Some(FileVersion { inode: 1, size: 1, modified: (second, 0) });
        disk
    };
    let (_, survey) = cluster(vec![at(1, frozen(1, "a", 200))], Some(Vec::new()));
    let [order] = &survey.orders(1.into(), CacheAction::Refresh)[..] else { panic!() };
    assert!(!order.is_folded_in(&at(1, frozen(1, "a", 300))));
    assert!(order.is_folded_in(&at(2, frozen(1, "a", 300))));
    assert!(order.is_folded_in(&at(1, frozen(1, "a", 0))));
}

#[test]
fn a_busy_vm_whose_definition_names_a_relay_does_not_pass_for_detached() {
    let busy = |vm, has_unused_relay| DiskSurvey {
        has_unused_relay,
        obstacle: Some(CacheObstacle::Busy),
        ..disk(vm, &[&format!("clone{vm}"), "gold"])
    };
    let (_, survey) = cluster(vec![busy(1, true), busy(2, false)], Some(Vec::new()));
    assert_eq!(outcomes(&survey, CacheAction::Detach), ["cache_busy", "done"]);
}

#[test]
fn a_migrating_vm_that_was_not_read_is_busy_and_no_fault_of_libvirt() {
    let domain = |id: u128, activity| {
        Domain::new(id.into(), format!("v{id}").parse().unwrap(), activity, Bytes::gib(1), 1)
    };
    let mut host = host("h1", &[]);
    std::sync::Arc::make_mut(host.inventory.as_mut().unwrap()).domains =
        vec![domain(1, Activity::Migrating), domain(2, Activity::Running)];
    let view = crate::assemble::hosts_and_vms(&Config::default(), std::slice::from_ref(&host));
    let answer = HostSurvey { unread: vec![1.into(), 2.into()], ..HostSurvey::default() };
    let survey = CacheSurvey::new(&view, vec![(host.name, Ok(answer))]);
    let causes = Vec::from_iter(survey.unsurveyed.into_iter().map(|(_, _, cause)| cause));
    assert_eq!(causes, [CacheObstacle::Busy, CacheObstacle::Unresponsive]);
}
