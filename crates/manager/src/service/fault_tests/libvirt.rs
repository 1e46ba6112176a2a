//! Three hosts' libvirt, with their nodes. It does what it is told, safe or not, and notes what should never happen.
//!
//! A migration that is cut off stays just as it was, which is worse than the real libvirt ever leaves it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use model::images::{
    Copying, DiskState, HostDatastore, HostDisk, HostStorage, Image, Location, NamedImage,
    Relocation, Space,
};
use model::inventory::Activity::{Migrating, Running, Stopped};
use model::inventory::{Availability, Inventory, Presence, Progress, Repair};
use model::sharing::ClassCounter;
use model::{Bytes, Sentence, VmId};
use parking_lot::Mutex;
use protocol::fence::OrderFence;
use protocol::peer::{
    Command, DiskAction, EpochReport, MigrationOrder, MigrationRef, MigrationState,
    MigrationStatus, NodeRefusal, OrderId, Response, Term,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;
use vmm_bridge::recovery::CopyPhase;

use super::{Shared, host_name, milliseconds};
use crate::db::Database;
use crate::records::{Action, PlanRecord, StepJob, StepState, examples};

pub(super) const HOSTS: usize = 3;
const VMS: usize = 4;
const FIRST_HOSTS: [usize; VMS] = [0, 0, 0, 1];

pub(super) struct Host {
    pub(super) is_reachable: bool,
    /// Counts the starts of its node, and of its libvirtd.
    pub(super) node_life: u32,
    libvirtd_life: u32,
    /// Counts libvirt's events.
    pub(super) revision: u64,
    /// How many it has been asked for.
    pub(super) inventories: usize,
    pub(super) fence: Arc<OrderFence>,
    saved_term: Arc<Mutex<Term>>,
    orders: HashMap<OrderId, MigrationState>,
    epoch: Option<u64>,
    domains: [Option<Presence>; VMS],
}

struct Vm {
    live: Image,
    saved: Image,
    /// The target of its block copy, and whether that is ready.
    copy: Option<(Image, bool)>,
    /// From and to, while libvirt is at work on it.
    migration: Option<[usize; 2]>,
    is_aborted: bool,
}

pub(super) struct World {
    pub(super) dice: SmallRng,
    pub(super) is_stormy: bool,
    /// Messages and migrations.
    pub(super) under_way: usize,
    pub(super) hosts: Vec<Host>,
    vms: Vec<Vm>,
    images: BTreeSet<Image>,
    database: Database,
    wrong: Vec<String>,
}

fn number(vm: VmId) -> usize {
    vm.0.as_u128() as usize
}

fn refusal() -> Response {
    Response::Refused(NodeRefusal::Libvirt { cause: Sentence::other("libvirt says no") })
}

fn fence(saved: &Arc<Mutex<Term>>) -> Arc<OrderFence> {
    let (term, saved) = (*saved.lock(), saved.clone());
    OrderFence::new(term, move |term| *saved.lock() = term).into()
}

impl World {
    pub(super) fn new(seed: u64, database: Database) -> Self {
        let hosts = (0..HOSTS).map(|host| {
            let saved_term = Arc::default();
            let domains = FIRST_HOSTS.map(|first| {
                (first == host).then_some(Presence { activity: Running, is_saved: true })
            });
            Host {
                is_reachable: true,
                node_life: 0,
                libvirtd_life: 0,
                revision: 0,
                inventories: 0,
                fence: fence(&saved_term),
                saved_term,
                orders: HashMap::new(),
                epoch: None,
                domains,
            }
        });
        let images: Vec<_> = (0..VMS)
            .map(|vm| Image {
                location: Location::nbd(["a", "b"][vm / 3], None),
                name: format!("v{vm}.img"),
            })
            .collect();
        Self {
            dice: SmallRng::seed_from_u64(seed),
            is_stormy: true,
            under_way: 0,
            hosts: hosts.collect(),
            vms: images
                .iter()
                .map(|image| Vm {
                    live: image.clone(),
                    saved: image.clone(),
                    copy: None,
                    migration: None,
                    is_aborted: false,
                })
                .collect(),
            images: images.into_iter().collect(),
            database,
            wrong: Vec::new(),
        }
    }

    pub(super) fn crash_node(&mut self, host: usize) {
        let host = &mut self.hosts[host];
        (host.node_life, host.fence, host.orders, host.epoch) =
            (host.node_life + 1, fence(&host.saved_term), HashMap::new(), None);
    }

    pub(super) fn crash_libvirtd(&mut self, host: usize) {
        self.hosts[host].libvirtd_life += 1;
    }

    fn forbid(&mut self, is_wrong: bool, what: impl FnOnce() -> String) {
        self.wrong.extend(is_wrong.then(what));
    }

    fn hosts_where(&self, vm: usize, holds: impl Fn(Presence) -> bool) -> Vec<usize> {
        (0..HOSTS).filter(|&host| self.hosts[host].domains[vm].is_some_and(&holds)).collect()
    }

    fn set(&mut self, host: usize, vm: usize, presence: Option<Presence>) {
        self.hosts[host].revision += 1;
        self.hosts[host].domains[vm] =
            presence.filter(|now| now.is_saved || now.activity != Stopped);
        let [running, alive, saved] = [
            self.hosts_where(vm, |now| now.activity == Running),
            self.hosts_where(vm, |now| now.activity != Stopped),
            self.hosts_where(vm, |now| now.is_saved),
        ];
        self.forbid(running.len() > 1 || alive.is_empty() || saved.is_empty(), || {
            format!("v{vm} runs on {running:?} and is saved on {saved:?}")
        });
    }

    fn turn(&mut self, host: usize, vm: usize, activity: model::inventory::Activity) {
        self.set(
            host,
            vm,
            Some(Presence {
                activity,
                is_saved: self.hosts[host].domains[vm].is_some_and(|now| now.is_saved),
            }),
        );
    }

    /// Nothing may start that the journal does not have, nor more than the limits allow.
    fn begin(&mut self, vm: usize, what: &str) {
        let journalled = self.database.running_job((vm as u128).into()).is_some();
        self.forbid(!journalled, || {
            format!("{what} of v{vm} began with no running step in the journal")
        });
        let ends: Vec<usize> = self.vms.iter().filter_map(|vm| vm.migration).flatten().collect();
        let copies = self.vms.iter().filter(|vm| vm.copy.is_some()).count();
        let is_past = ends.len() / 2 + copies > 3
            || copies > 2
            || (0..HOSTS).any(|host| ends.iter().filter(|&&end| end == host).count() > 2);
        self.forbid(is_past, || format!("{what} of v{vm} is past the limits"));
    }

    fn inventory(&self, host: usize) -> Inventory {
        let names: Vec<String> = (0..VMS).map(|vm| format!("v{vm}")).collect();
        let here = (0..VMS).filter_map(|vm| {
            Some((vm as u128, &*names[vm], self.hosts[host].domains[vm]?.activity))
        });
        let mut inventory =
            Inventory::clone(&examples::host("h", &here.collect::<Vec<_>>()).inventory.unwrap());
        let space = Some(Space { capacity: Bytes::gib(100), free: Bytes::gib(90) });
        let datastores = ["a", "b"].map(|name| HostDatastore {
            location: Location::nbd(name, None),
            shared_as: Some(String::new()),
            pool: None,
            space,
        });
        let disks = inventory.domains.iter().map(|domain| HostDisk {
            vm: domain.id,
            target: "vda".to_owned(),
            image: self.vms[number(domain.id)].live.clone(),
            size: Bytes::gib(1),
            filled_size: None,
            is_writable: true,
            obstacle: None,
            immovable: None,
            is_movable_by_hand: false,
            takes_limits: false,
        });
        inventory.storage = HostStorage {
            datastores: datastores.into(),
            disks: disks.collect(),
            ..HostStorage::default()
        };
        inventory
    }

    fn repair(&mut self, host: usize, vm: usize, repair: &Repair) -> Response {
        match (repair, self.hosts[host].domains[vm]) {
            (Repair::Discard, Some(Presence { activity: Migrating, .. })) => {
                self.turn(host, vm, Stopped)
            }
            (Repair::Resume, Some(Presence { activity: Migrating, .. })) => {
                self.turn(host, vm, Running)
            }
            (Repair::Undefine, Some(Presence { activity: Stopped, .. })) => {
                self.set(host, vm, None)
            }
            (Repair::Define(_), Some(now)) => {
                self.set(host, vm, Some(Presence { is_saved: true, ..now }))
            }
            _ => return refusal(),
        }
        Response::Done
    }

    fn relocate(&mut self, host: usize, job: &Relocation, action: DiskAction) -> Response {
        let (vm, luck) = (number(job.vm), self.dice.random_range(0..24));
        let runs_here = self.hosts[host].domains[vm].is_some_and(|now| now.activity == Running);
        let (disk, is_ours) = (&mut self.vms[vm], |copy: &mut (Image, bool)| copy.0 == job.new);
        match action {
            DiskAction::Create if self.images.insert(job.new.clone()) => self.begin(vm, "an image"),
            DiskAction::Copy(_)
                if runs_here
                    && disk.live == job.old
                    && disk.copy.is_none()
                    && self.images.contains(&job.new) =>
            {
                disk.copy = Some((job.new.clone(), false));
                self.begin(vm, "a copy");
            }
            DiskAction::Create | DiskAction::Copy(_) => {
                return refusal();
            }
            // The copy has not caught up in its pause.
            DiskAction::Pivot if luck > 17 => {}
            DiskAction::Pivot
                if disk.copy.take_if(|copy| is_ours(copy) && copy.1).is_some() && luck > 1 =>
            {
                disk.live = job.new.clone();
                if luck % 2 == 0 {
                    disk.saved = job.new.clone();
                }
                let is_journalled = matches!(
                    self.database.running_job(job.vm),
                    Some(StepJob::DiskMove(job)) if job.phase == CopyPhase::Pivoting
                );
                self.forbid(!is_journalled, || format!("the pivot of v{vm} is not in the journal"));
            }
            DiskAction::Cancel => drop(disk.copy.take_if(is_ours)),
            DiskAction::UpdateDefinition if disk.saved == job.old => disk.saved = job.new.clone(),
            // A copy comes along as it is watched.
            DiskAction::Query if luck == 0 => drop(disk.copy.take_if(is_ours)),
            DiskAction::Query if luck < 6 => disk.copy.iter_mut().for_each(|copy| copy.1 = true),
            _ => {}
        }
        let side = |image: &Image| {
            [(&job.old, NamedImage::Old), (&job.new, NamedImage::New)]
                .iter()
                .find(|(known, _)| *known == image)
                .map_or(NamedImage::Neither, |(_, side)| *side)
        };
        let disk = &self.vms[vm];
        Response::Disk(DiskState {
            live: runs_here.then(|| side(&disk.live)),
            saved: self.hosts[host].domains[vm].map(|_| side(&disk.saved)),
            copy: disk.copy.as_ref().filter(|copy| copy.0 == job.new).map(|copy| Copying {
                is_ready: copy.1,
                progress: Progress::default(),
                is_ending: false,
            }),
        })
    }

    /// For when all is at rest. `plans` are oldest first.
    pub(super) fn judge(&mut self, plans: &[PlanRecord]) -> Result<(), String> {
        let mut hosts = BTreeMap::new();
        let mut datastores = BTreeMap::new();
        for step in plans.iter().flat_map(|plan| plan.steps_in(StepState::Done)) {
            match step.action.as_ref().unwrap() {
                Action::Migrate(made) => _ = hosts.insert(made.vm.to_string(), made.to.clone()),
                Action::MoveDisk(made) => {
                    datastores.insert(made.disk.to_string(), Location::nbd(made.to.as_str(), None));
                }
                Action::SetQuota(_) | Action::ChangeCache(_) => unreachable!(),
            }
        }
        let mut accounted: BTreeSet<Image> = self
            .database
            .old_images()
            .all()
            .unwrap()
            .into_iter()
            .map(|kept| kept.orphan.image)
            .collect();
        for (vm, first_host) in FIRST_HOSTS.into_iter().enumerate() {
            let (listed, sound) = (
                self.hosts_where(vm, |_| true),
                self.hosts_where(vm, |now| now.activity == Running && now.is_saved),
            );
            let told = hosts.remove(&format!("v{vm}")).unwrap_or(host_name(first_host));
            self.forbid(listed != sound || sound.iter().map(|&host| host_name(host)).ne([told.clone()]), || {
                format!("v{vm} is listed on {listed:?} and sound on {sound:?}; the history says {told}")
            });
            let (disk, told) = (
                &self.vms[vm],
                datastores
                    .remove(&format!("v{vm}/vda"))
                    .unwrap_or(Location::nbd(["a", "b"][vm / 3], None)),
            );
            let is_sound = disk.live == disk.saved
                && disk.copy.is_none()
                && disk.live.location == told
                && self.images.contains(&disk.live);
            let is_listed_as_old = !accounted.insert(disk.live.clone());
            self.forbid(!is_sound || is_listed_as_old, || {
                format!("the disk of v{vm} is not as the history says")
            });
        }
        self.forbid(!self.images.is_subset(&accounted), || {
            "an image is left that nobody knows of".to_owned()
        });
        self.wrong.first().cloned().map_or(Ok(()), Err)
    }
}

pub(super) fn obey(shared: &Shared, host: usize, command: Command) -> Response {
    let world = &mut *shared.lock();
    match command {
        Command::Inventory { .. } => {
            world.hosts[host].inventories += 1;
            Response::Inventory(world.inventory(host))
        }
        Command::Advance(epoch) => {
            let before = world.hosts[host].epoch.replace(epoch.number);
            Response::Closed((before == epoch.number.checked_sub(1)).then(EpochReport::default))
        }
        Command::Classes { .. } => Response::Classes(ClassCounter::default().into()),
        Command::Migrate(order) if !world.hosts[host].orders.contains_key(&order.id) => {
            let (vm, target) = (
                number(order.vm),
                (0..HOSTS).find(|&to| order.uri.contains(host_name(to).as_str())).unwrap(),
            );
            let is_possible = world.vms[vm].migration.is_none()
                && world.hosts_where(vm, |_| true) == [host]
                && world.vms[vm].copy.is_none();
            world.hosts[host].orders.insert(
                order.id,
                if is_possible {
                    MigrationState::Running(Progress::default())
                } else {
                    MigrationState::Failed(Sentence::other("libvirt says no"))
                },
            );
            if is_possible {
                (world.vms[vm].migration, world.vms[vm].is_aborted) = (Some([host, target]), false);
                world.begin(vm, "a migration");
                world.under_way += 1;
                tokio::spawn(migrate(shared.clone(), order, [host, target]));
            }
            Response::Done
        }
        Command::Watch(MigrationRef { id, vm, .. }) => {
            let is_at_work =
                world.vms[number(vm)].migration.is_some_and(|ends| ends.contains(&host));
            let known =
                world.hosts[host].orders.get(&id).cloned().unwrap_or(MigrationState::Unknown);
            Response::Migration(MigrationStatus {
                migration: if is_at_work {
                    MigrationState::Running(Progress::default())
                } else {
                    known
                },
                job_age: None,
                presence: world.hosts[host].domains[number(vm)],
                availability: Availability::Free,
            })
        }
        Command::Abort(MigrationRef { vm, .. }) => {
            world.vms[number(vm)].is_aborted = true;
            Response::Done
        }
        Command::Repair(vm, repair) => world.repair(host, number(vm), &repair),
        Command::Definition(_) => Response::Definition(String::new()),
        Command::Relocate(job, action) => world.relocate(host, &job, action),
        Command::Remove(image, _) => {
            let is_used = world.vms.iter().any(|vm| {
                [&vm.live, &vm.saved].contains(&&image)
                    || vm.copy.as_ref().is_some_and(|copy| copy.0 == image)
            });
            world.forbid(is_used, || format!("{image} was deleted while in use"));
            world.images.remove(&image);
            Response::Done
        }
        _ => Response::Done,
    }
}

/// libvirt's phases. It goes on without the node, and stops dead with either libvirtd.
async fn migrate(shared: Shared, order: MigrationOrder, [source, target]: [usize; 2]) {
    let (vm, lives) = (number(order.vm), |world: &World| {
        [source, target].map(|host| world.hosts[host].libvirtd_life)
    });
    let (first_lives, mut outcome) = (lives(&shared.lock()), MigrationState::Finished);
    for phase in 0..6 {
        sleep(milliseconds(&shared, 50..800)).await;
        let world = &mut *shared.lock();
        let is_rolled_back = phase == 1 && world.vms[vm].is_aborted;
        if is_rolled_back || lives(world) != first_lives {
            if is_rolled_back || phase <= 2 && world.dice.random_bool(0.7) {
                world.set(target, vm, None);
            }
            outcome = MigrationState::Failed(Sentence::other("libvirt gave up"));
            break;
        }
        match phase {
            0 => world.turn(target, vm, Migrating),
            1 => world.turn(source, vm, Migrating),
            2 => world.turn(target, vm, Running),
            3 => world.set(target, vm, Some(Presence { activity: Running, is_saved: true })),
            4 => world.turn(source, vm, Stopped),
            _ => world.set(source, vm, None),
        }
    }
    let world = &mut *shared.lock();
    world.hosts[source].orders.entry(order.id).and_modify(|state| *state = outcome);
    (world.vms[vm].migration, world.under_way) = (None, world.under_way - 1);
}
