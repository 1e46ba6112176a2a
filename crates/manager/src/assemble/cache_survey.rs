//! What attaching, refreshing or detaching would do to each disk, given all hosts' surveys.
//!
//! Only the whole cluster tells whether a backing file is a golden image, and whether anything else uses an image.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use backing::survey::{CacheObstacle, DiskSurvey, HostSurvey, Route, SwitchOrder};
use model::inventory::Activity;
use model::{CacheAction, HostName, Need, VmId, VmName};
use protocol::peer::RequestError;

use super::view::ClusterView;
use crate::config::CacheConfig;
use crate::records::{HostInventory, Subject};

/// A disk that its guest writes, as the host of its VM has described it.
pub(crate) struct SurveyedDisk {
    pub(crate) vm: VmName,
    pub(crate) host: HostName,
    pub(crate) survey: DiskSurvey,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Prospect {
    Change(SwitchOrder),
    /// It is as the action would leave it.
    AlreadySo,
    Left(CacheObstacle),
}

pub(crate) struct CacheSurvey {
    /// By VM and target.
    pub(crate) disks: Vec<SurveyedDisk>,
    /// The VMs of which nothing is known, each with its host and the cause.
    pub(crate) unsurveyed: Vec<(VmName, HostName, CacheObstacle)>,
    host_obstacles: HashMap<HostName, CacheObstacle>,
    /// By a file's real path, every drive in any definition that has it.
    users: HashMap<PathBuf, Vec<(VmId, String)>>,
    names: HashMap<VmId, VmName>,
    /// All hosts on which a VM is defined.
    hosts_of: HashMap<VmId, Vec<HostName>>,
    /// A host that has not told of all its VMs.
    silent_host: Option<HostName>,
}

impl SurveyedDisk {
    /// The top file of its base, if that is behind the cache or frozen.
    pub(crate) fn base(&self) -> Option<&Path> {
        let file = match self.survey.route {
            Route::Relay(position) => self.survey.files.get(position),
            _ => self.survey.files.last().filter(|_| self.survey.overlay.is_some()),
        };
        file.map(|file| file.path.as_path())
    }

    pub(crate) fn is_attached(&self) -> bool {
        matches!(self.survey.route, Route::Relay(_))
    }

    /// Whether `kindred cache attach VM DISK` puts it on one of the cache's named images, as it can only a raw one.
    pub(crate) fn takes_named_image(&self, host: &HostInventory) -> bool {
        let offers = |name: &std::ffi::OsStr| {
            host.inventory.iter().flat_map(|it| &it.capabilities).any(|need| match need {
                Need::CacheImage { name: offered, .. } => name == offered.as_str(),
                need => matches!(need, Need::FirstStore { .. }),
            })
        };
        let raw_bottom = self.survey.files.last().filter(|file| file.is_raw);
        let is_beyond_relays = matches!(
            self.survey.obstacle,
            Some(
                CacheObstacle::NamedImage
                    | CacheObstacle::NotAFile
                    | CacheObstacle::Xen
                    | CacheObstacle::Unsurveyed { .. }
            )
        );
        let is_offered = raw_bottom.and_then(|file| file.path.file_name()).is_some_and(offers);
        self.base().is_none() && (is_beyond_relays || is_offered || self.survey.files.is_empty())
    }
}

impl CacheSurvey {
    pub(crate) fn new(
        view: &ClusterView,
        answers: Vec<(HostName, Result<HostSurvey, RequestError>)>,
    ) -> Self {
        let placed: HashMap<VmId, (&VmName, &HostName)> = view
            .vms()
            .filter_map(|(vm, domain)| Some((domain.id, (&vm.name, vm.host.as_ref()?))))
            .collect();
        let migrating = view.vms().filter(|(_, domain)| domain.activity == Activity::Migrating);
        let migrating: HashSet<VmId> = migrating.map(|(_, domain)| domain.id).collect();
        let mut all = Self {
            disks: Vec::new(),
            unsurveyed: Vec::new(),
            host_obstacles: HashMap::new(),
            users: HashMap::new(),
            names: placed.iter().map(|(id, (name, _))| (*id, (*name).clone())).collect(),
            hosts_of: HashMap::new(),
            silent_host: None,
        };
        for (host, answer) in answers {
            let here = placed.iter().filter(|(_, (_, its))| **its == host);
            let unread = here.filter_map(|(id, (name, _))| {
                let obstacle = match &answer {
                    Ok(survey) if !survey.unread.contains(id) => return None,
                    // libvirt 11 is not asked for the definition of such a VM.
                    Ok(_) if migrating.contains(id) => CacheObstacle::Busy,
                    Ok(_) => CacheObstacle::Unresponsive,
                    Err(error) => CacheObstacle::Unsurveyed { cause: error.to_string() },
                };
                Some(((*name).clone(), host.clone(), obstacle))
            });
            all.unsurveyed.extend(unread);
            if !answer.as_ref().is_ok_and(|survey| survey.unread.is_empty()) {
                all.silent_host.get_or_insert(host.clone());
            }
            let Ok(HostSurvey { disks, obstacle, .. }) = answer else { continue };
            all.host_obstacles.extend(obstacle.map(|obstacle| (host.clone(), obstacle)));
            for survey in disks {
                all.note_user(&host, &survey);
                if let Some((vm, _)) = placed.get(&survey.vm).filter(|(_, its)| **its == host)
                    && survey.is_writable
                {
                    all.disks.push(SurveyedDisk { vm: (*vm).clone(), host: host.clone(), survey });
                }
            }
        }
        all.disks.sort_by(|a, b| (&a.vm, &a.survey.target).cmp(&(&b.vm, &b.survey.target)));
        all.unsurveyed.sort_by(|a, b| a.0.cmp(&b.0));
        all
    }

    fn note_user(&mut self, host: &HostName, survey: &DiskSurvey) {
        self.hosts_of.entry(survey.vm).or_default().push(host.clone());
        for file in &survey.files {
            let users = self.users.entry(file.real_path.clone()).or_default();
            users.push((survey.vm, survey.target.clone()));
        }
    }

    /// A VM that has this file in another drive than this one.
    fn other_user(&self, disk: &DiskSurvey, real_path: &Path) -> Option<VmId> {
        let mut users = self.users.get(real_path)?.iter();
        users.find(|(vm, target)| (*vm, target) != (disk.vm, &disk.target)).map(|(vm, _)| *vm)
    }

    /// What speaks against changing the role of a full copy's files.
    fn claim_of_others(&self, disk: &SurveyedDisk) -> Option<CacheObstacle> {
        let survey = &disk.survey;
        let user = survey.files.iter().find_map(|file| self.other_user(survey, &file.real_path));
        if let Some(user) = user {
            let vm = self.names.get(&user).cloned().or_else(|| user.to_string().parse().ok())?;
            return Some(CacheObstacle::ImageUsedByVm { vm });
        }
        let host = self.hosts_of.get(&survey.vm)?.iter().find(|host| **host != disk.host)?;
        Some(CacheObstacle::DefinedElsewhere { host: host.clone() })
    }

    /// The first of a linked clone's backing files that its VM will never commit into.
    fn golden_image<'d>(&self, disk: &'d DiskSurvey) -> Option<&'d Path> {
        let backing = disk.files.iter().enumerate().skip(1);
        let mut golden = backing.filter(|(position, file)| {
            let is_bottom = position + 1 == disk.files.len();
            file.is_write_protected
                || self.other_user(disk, &file.real_path).is_some()
                || is_bottom && !file.was_written
        });
        golden.next().map(|(_, file)| file.path.as_path())
    }

    /// With `Attach`, a full copy is left. With `Freeze`, a linked clone is attached.
    pub(crate) fn prospect(&self, disk: &SurveyedDisk, action: CacheAction) -> Prospect {
        let survey = &disk.survey;
        let is_done = match action {
            CacheAction::Attach | CacheAction::Freeze => survey.route != Route::Direct,
            CacheAction::Refresh => survey.overlay.is_none_or(|overlay| overlay.is_empty()),
            CacheAction::Detach => {
                survey.route == Route::Direct
                    && survey.overlay.is_none()
                    && !survey.has_unused_relay
            }
        };
        let must_be_told = matches!(survey.obstacle, Some(CacheObstacle::NewerData { .. }));
        if is_done && survey.under_way.is_none() && !must_be_told {
            return Prospect::AlreadySo;
        }
        self.order(disk, action).map_or_else(Prospect::Left, Prospect::Change)
    }

    fn order(
        &self,
        disk: &SurveyedDisk,
        mut action: CacheAction,
    ) -> Result<SwitchOrder, CacheObstacle> {
        let survey = &disk.survey;
        let refuse = |obstacle: Option<CacheObstacle>| obstacle.map_or(Ok(()), Err);
        refuse(survey.obstacle.clone())?;
        refuse(
            self.host_obstacles.get(&disk.host).filter(|_| action != CacheAction::Detach).cloned(),
        )?;
        let base = match (action, &survey.files[..]) {
            (CacheAction::Attach, [_]) => return Err(CacheObstacle::FullCopy),
            (CacheAction::Freeze, [image]) => {
                refuse(self.claim_of_others(disk).or(survey.freeze_obstacle.clone()))?;
                Some(image.path.as_path())
            }
            (CacheAction::Attach | CacheAction::Freeze, _) => {
                action = CacheAction::Attach;
                disk.base().or(self.golden_image(survey))
            }
            (CacheAction::Refresh | CacheAction::Detach, _) if survey.overlay.is_some() => {
                refuse(self.claim_of_others(disk).or(survey.fold_obstacle.clone()))?;
                refuse(survey.freeze_obstacle.clone().filter(|_| action == CacheAction::Refresh))?;
                refuse(self.silent_host.clone().map(|host| CacheObstacle::UsersUnknown { host }))?;
                survey.files.last().map(|image| image.path.as_path())
            }
            (CacheAction::Refresh | CacheAction::Detach, _) => disk.base(),
        };
        let base = base.ok_or(CacheObstacle::UnderSnapshot)?;
        Ok(SwitchOrder {
            vm: survey.vm,
            target: survey.target.clone(),
            action,
            base: base.to_owned(),
            base_version: survey.files.iter().find(|it| it.path == base).and_then(|it| it.version),
            keeps_out: false,
            removes_digests: false,
        })
    }

    /// Has the last of these orders to leave each base take its digests along, if no other disk stays on that base.
    pub(crate) fn mark_last_detachments(&self, orders: &mut [&mut SwitchOrder]) {
        let leaving: HashSet<(VmId, String)> =
            orders.iter().map(|it| (it.vm, it.target.clone())).collect();
        let staying = self
            .disks
            .iter()
            .filter(|it| !leaving.contains(&(it.survey.vm, it.survey.target.clone())));
        let mut in_use: HashSet<PathBuf> =
            staying.filter_map(|disk| Some(disk.base()?.to_owned())).collect();
        for order in orders.iter_mut().rev().filter(|order| order.action == CacheAction::Detach) {
            order.removes_digests = in_use.insert(order.base.clone()) && self.silent_host.is_none();
        }
    }

    /// The orders that do this to all of the VM's disks that allow it.
    pub(crate) fn orders(&self, vm: VmId, action: CacheAction) -> Vec<SwitchOrder> {
        let is_due = |disk: &&SurveyedDisk| {
            action != CacheAction::Refresh
                || disk.survey.overlay.is_some_and(|it| it.is_worth_refreshing())
        };
        let disks = self.disks.iter().filter(|disk| disk.survey.vm == vm).filter(is_due);
        let orders = disks.filter_map(|disk| match self.prospect(disk, action) {
            Prospect::Change(order) => Some(order),
            _ => None,
        });
        orders.collect()
    }

    /// The linked clones that `cache.follow` attaches: those of an image that is behind the cache already.
    pub(crate) fn followers(&self, config: &CacheConfig) -> Vec<(&SurveyedDisk, SwitchOrder)> {
        let real_path = |disk: &'_ SurveyedDisk, base: &Path| {
            Some(disk.survey.files.iter().find(|file| file.path == base)?.real_path.clone())
        };
        let attached = self.disks.iter().filter(|disk| disk.is_attached());
        let attached: HashSet<PathBuf> =
            attached.filter_map(|disk| real_path(disk, disk.base()?)).collect();
        let named =
            self.disks.iter().filter(|disk| config.follows(&disk.vm) && !disk.survey.is_kept_out);
        let followers = named.filter_map(|disk| {
            let Prospect::Change(order) = self.prospect(disk, CacheAction::Attach) else {
                return None;
            };
            attached.contains(&real_path(disk, &order.base)?).then_some((disk, order))
        });
        followers.collect()
    }

    /// Marks what a plan may do to each VM's disks, unless such a step is `held`.
    pub(crate) fn add_cache_actions(
        &self,
        view: &mut ClusterView,
        config: &CacheConfig,
        held: &HashSet<&Subject>,
    ) {
        let kept_out = self.disks.iter().filter(|disk| disk.survey.is_kept_out);
        let kept_out: HashSet<VmId> = kept_out.map(|disk| disk.survey.vm).collect();
        for (vm, domain) in
            view.vms_mut().filter(|(_, domain)| !held.contains(&Subject::Cache(domain.id)))
        {
            let wanted = if config.excludes(&vm.name) {
                CacheAction::Detach
            } else if !config.plans(&vm.name) || kept_out.contains(&domain.id) {
                continue;
            } else if domain.is_cached {
                CacheAction::Refresh
            } else {
                CacheAction::Freeze
            };
            // One full copy among its disks makes it a freeze.
            vm.cache_action = self.orders(domain.id, wanted).iter().map(|order| order.action).max();
        }
        view.snapshot.update_version();
    }
}

#[cfg(test)]
mod tests;
