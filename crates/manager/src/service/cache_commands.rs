//! Answers `kindred cache attach`, `refresh`, `detach` and `status` for many disks at once.

use std::sync::Arc;

use backing::survey::{CacheObstacle, Route, SwitchState};
use model::{CacheAction, Code, HostName, HostState, VmName};

use super::Wiring;
use super::cache_surveys::CacheSurveys;
use crate::api::{CacheDisk, CacheProspect, DiskOutcome, Error, SurveyCache, SwitchDisk};
use crate::assemble::{ClusterView, Prospect, SurveyedDisk};
use crate::config::Config;
use crate::fleet::Fleet;
use crate::reasons::NameKind;
use crate::records::Actor;

pub(super) struct CacheCommands {
    config: Arc<Config>,
    fleet: Arc<Fleet>,
    surveys: Arc<CacheSurveys>,
}

/// A word that is exactly a VM's name stands for that one alone, even if it has a wildcard in it.
fn selection<'v>(view: &'v ClusterView, words: &[VmName]) -> Result<Vec<&'v VmName>, Error> {
    let all = || view.snapshot.vms.iter().map(|vm| &vm.name);
    let mut selected: Vec<&VmName> = all().filter(|_| words.is_empty()).collect();
    for word in words {
        let mut matching: Vec<&VmName> = all().filter(|vm| *vm == word).collect();
        if matching.is_empty() {
            matching.extend(all().filter(|vm| word.matches(vm)));
        }
        if matching.is_empty() {
            let is_any_offline =
                view.snapshot.hosts.iter().any(|host| host.state == HostState::Offline);
            let kind = if is_any_offline { NameKind::VmWithHostsOffline } else { NameKind::Vm };
            return Err(Error::unknown(kind, word.as_str(), all().map(VmName::as_str)));
        }
        selected.extend(matching);
    }
    Ok(selected)
}

fn unknown_disks(vm: &VmName, host: &HostName) -> CacheDisk {
    CacheDisk {
        vm: vm.clone(),
        host: host.clone(),
        disk: None,
        cached: false,
        full_copy: false,
        base: None,
        digests: None,
        overlay_bytes: None,
        refresh_is_worth_it: false,
        under_way: None,
        wait_cause: None,
        outcome: DiskOutcome::Unchanged,
        reason: None,
        code: None,
    }
}

fn described(disk: &SurveyedDisk) -> CacheDisk {
    let survey = &disk.survey;
    // Of a chain that cannot be followed, only the top is known.
    let is_whole = !matches!(survey.obstacle, Some(CacheObstacle::UnreadableChain { .. }));
    CacheDisk {
        disk: Some(survey.target.clone()),
        cached: survey.route != Route::Direct,
        full_copy: survey.overlay.is_some()
            || is_whole && survey.files.len() == 1 && survey.route == Route::Direct,
        base: disk.base().map(Into::into),
        digests: survey.digests.clone(),
        overlay_bytes: survey.overlay.map(|overlay| overlay.overlay_bytes),
        refresh_is_worth_it: survey.overlay.is_some_and(|overlay| overlay.is_worth_refreshing()),
        under_way: survey.under_way,
        wait_cause: survey.wait_cause.clone(),
        ..unknown_disks(&disk.vm, &disk.host)
    }
}

fn with_prospect(
    mut disk: CacheDisk,
    prospect: Prospect,
    takes_named_image: bool,
) -> CacheProspect {
    let mut order = None;
    match prospect {
        Prospect::AlreadySo => {}
        Prospect::Left(obstacle) => {
            disk.outcome = DiskOutcome::Skipped;
            disk.reason = Some(obstacle.to_string());
            disk.code = Some(Code::of(&obstacle));
        }
        Prospect::Change(change) => {
            disk.outcome = DiskOutcome::Planned;
            disk.base = Some(change.base.clone());
            order = Some(change);
        }
    }
    CacheProspect { disk, order, takes_named_image }
}

impl CacheCommands {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            config: wiring.config.clone(),
            fleet: wiring.fleet.clone(),
            surveys: wiring.surveys.clone(),
        }
    }

    pub(super) async fn survey(&self, call: SurveyCache) -> Result<Vec<CacheProspect>, Error> {
        let SurveyCache { action, vms, disk: target } = call;
        let (hosts, view, survey) = self.surveys.survey(action != CacheAction::Attach).await?;
        let selected = selection(&view, &vms)?;
        let of_vms = || survey.disks.iter().filter(|disk| selected.contains(&&disk.vm));
        let mut prospects = Vec::new();
        for disk in
            of_vms().filter(|disk| target.as_ref().is_none_or(|it| *it == disk.survey.target))
        {
            let mut prospect = survey.prospect(disk, action);
            if let Prospect::Change(order) = &mut prospect {
                let rules = &self.config.cache;
                order.keeps_out = action == CacheAction::Detach
                    && (rules.follows(&disk.vm) || rules.plans(&disk.vm));
                if action != CacheAction::Detach && rules.excludes(&disk.vm) {
                    prospect = Prospect::Left(CacheObstacle::Excluded);
                }
            }
            let host = hosts.iter().find(|host| host.name == disk.host);
            let takes_named_image = host.is_some_and(|host| disk.takes_named_image(host));
            prospects.push(with_prospect(described(disk), prospect, takes_named_image));
        }
        for (vm, host, obstacle) in
            survey.unsurveyed.iter().filter(|(vm, ..)| selected.contains(&vm))
        {
            prospects.push(with_prospect(
                unknown_disks(vm, host),
                Prospect::Left(obstacle.clone()),
                true,
            ));
        }
        if let Some(target) = target.filter(|_| prospects.is_empty()) {
            return Err(Error::unknown(
                NameKind::Disk,
                &target,
                of_vms().map(|disk| &*disk.survey.target),
            ));
        }
        let mut orders: Vec<_> = prospects.iter_mut().filter_map(|it| it.order.as_mut()).collect();
        survey.mark_last_detachments(&mut orders);
        Ok(prospects)
    }

    pub(super) async fn switch(&self, call: SwitchDisk, by: &Actor) -> (HostName, SwitchState) {
        let SwitchDisk { mut host, order, watches } = call;
        if !watches {
            tracing::info!(%by, vm = %order.vm, disk = order.target, action = %order.action, "a change of the cache was asked for");
        }
        let state = match self.fleet.follow_switch(&mut host, order, watches).await {
            Ok(state) => state,
            Err(error) if error.is_final() && !watches => SwitchState::Failed(error.to_string()),
            Err(error) => SwitchState::Waiting(format!("{host}: {error}")),
        };
        (host, state)
    }
}
