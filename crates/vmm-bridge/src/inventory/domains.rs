//! Builds a host's inventory: its size, and then each domain. Nothing here asks a QEMU, so one that hangs holds nothing up.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::Arc;

use model::inventory::{Activity, Domain, Inventory, Obstacle};
use model::{Bytes, Need, VmId};

use super::capabilities::HostCapabilities;
use crate::connection::hypervisor::{
    ALL_VMS, Hypervisor, Lane, Pool, SHORT_TIMEOUT, fill_from_last_known,
};
use crate::connection::monitor::{UNRESPONSIVE_AFTER, is_monitor_stuck};
use crate::connection::session::{
    CURRENT_XML, ConnectionSettings, Session, activity, read_definition,
};
use crate::error::LibvirtError;
use crate::host::mounts;
use crate::xml::definition::Definition;
use crate::xml::source::Layer;

fn add_obstacle_once(domain: &mut Domain, obstacle: Obstacle) {
    if !domain.obstacles.contains(&obstacle) {
        domain.add_obstacles([obstacle]);
    }
}

fn is_incoming(domain: &virt::domain::Domain, activity: Activity) -> Result<bool, LibvirtError> {
    Ok(activity == Activity::Migrating && !domain.is_persistent()?)
}

impl Hypervisor {
    pub fn inventory(&self) -> Result<Inventory, LibvirtError> {
        let (mut host, mut inventory) = self.query_host(|session| {
            let capabilities = HostCapabilities::from_libvirt(&session.connection)?;
            Ok((capabilities, session.empty_inventory()?))
        })?;
        let pools = self.pools();
        host.add_pools(&pools);
        if self.settings().is_remote {
            host.add_declared_paths(&self.settings().shared_paths);
        } else {
            host.add_this_machine(&self.settings().shared_paths);
        }
        inventory.add_capabilities(host.provides.iter().cloned());
        inventory.huge_pages = host.huge_pages.clone();
        inventory.hung_mounts = host.hung_mounts.clone();
        inventory.domains = self.domains(host.into(), pools)?;
        Ok(inventory)
    }

    fn domains(
        &self,
        host: Arc<HostCapabilities>,
        pools: Vec<Pool>,
    ) -> Result<Vec<Domain>, LibvirtError> {
        let describe = move |session: &Session, domain: &virt::domain::Domain| {
            session.describe(&host, &pools, domain)
        };
        let answers = self.read_each(self.vms(ALL_VMS)?, describe)?;
        let unread: HashSet<VmId> =
            answers.iter().filter(|(_, answer)| answer.is_none()).map(|(vm, _)| *vm).collect();
        let mut domains = Vec::new();
        for (vm, known) in fill_from_last_known(&self.last_known.domains, answers) {
            let domain =
                if unread.contains(&vm) { self.fallback_domain(vm, known)? } else { known };
            domains.extend(domain);
        }
        for domain in &mut domains {
            let waited = self.lanes.stuck_for(&Lane::Monitor(domain.id)).unwrap_or_default();
            if waited > UNRESPONSIVE_AFTER {
                add_obstacle_once(domain, Obstacle::QemuUnresponsive);
            }
            domain.is_hung = domain.obstacles.iter().any(Obstacle::is_hang);
        }
        Ok(domains)
    }

    /// Describes a VM whose definition cannot be read now: as it was last `known`, or else by its name and size alone.
    /// `None` if it has gone.
    fn fallback_domain(
        &self,
        vm: VmId,
        known: Option<Domain>,
    ) -> Result<Option<Domain>, LibvirtError> {
        let basic_info =
            self.call(Lane::State(vm), SHORT_TIMEOUT, move |session| session.basic_info(vm));
        let mut domain = match (basic_info, known) {
            (Err(LibvirtError::NoSuchVm), _) => return Ok(None),
            (Ok(basic_info), Some(mut known)) => {
                known.activity = basic_info.activity;
                known.is_incoming = basic_info.is_incoming;
                for obstacle in basic_info.obstacles {
                    add_obstacle_once(&mut known, obstacle);
                }
                known
            }
            (Ok(mut basic_info), None) => {
                if basic_info.obstacles.is_empty() && basic_info.activity != Activity::Migrating {
                    basic_info.add_obstacles([Obstacle::LibvirtUnresponsive]);
                }
                basic_info
            }
            (Err(_), Some(known)) => known,
            // Leaving it out would show its memory as free.
            (Err(error), None) => return Err(error),
        };
        let is_explained = domain.obstacles.contains(&Obstacle::QemuUnresponsive);
        if self.lanes.stuck_for(&Lane::Read(vm)).is_some() && !is_explained {
            add_obstacle_once(&mut domain, Obstacle::LibvirtUnresponsive);
        }
        Ok(Some(domain))
    }
}

impl Session {
    /// The host's size, without its VMs and capabilities.
    fn empty_inventory(&self) -> Result<Inventory, LibvirtError> {
        let node = self.connection.node_info()?;
        // Looking Domain-0 up by number waits for every VM's lock, so only Xen is asked.
        let has_domain_0 = self.features.driver == model::inventory::Driver::Xen;
        let own =
            has_domain_0.then(|| self.connection.lookup_domain_by_id(0)?.info()).transpose()?;
        Ok(Inventory {
            driver: self.features.driver,
            memory: Bytes::kib(node.memory),
            own_memory: Bytes::kib(own.map_or(0, |info| info.memory)),
            cpus: node.cpus,
            domains: Vec::new(),
            cache: None,
            capabilities: Vec::new(),
            provides: Vec::new(),
            huge_pages: Vec::new(),
            storage: Default::default(),
            hung_mounts: Vec::new(),
        })
    }

    /// What libvirtd tells of a VM without its definition.
    fn basic_info(&self, vm: VmId) -> Result<Domain, LibvirtError> {
        let domain = self.domain(vm)?;
        let info = domain.info()?;
        let hangs = is_monitor_stuck(self, &domain);
        let name = domain.name()?.parse().map_err(|_| LibvirtError::NoSuchVm)?;
        let memory = Bytes::kib(info.max_mem);
        let activity = activity(&domain)?;
        let mut basic_info = Domain::new(vm, name, activity, memory, info.nr_virt_cpu);
        basic_info.is_incoming = is_incoming(&domain, activity)?;
        basic_info.add_obstacles(hangs.then_some(Obstacle::QemuUnresponsive));
        Ok(basic_info)
    }

    fn describe(
        &self,
        host: &HostCapabilities,
        pools: &[Pool],
        domain: &virt::domain::Domain,
    ) -> Result<Domain, LibvirtError> {
        let id = VmId(domain.uuid()?);
        let current = read_definition(domain, CURRENT_XML)?;
        let cached_disks = self.cached_disks(domain, &current)?;
        let mut obstacles = current.obstacles.clone();
        obstacles.extend(self.storage_obstacles(id, &current, pools));
        obstacles.extend(change_under_way(domain, &current)?);
        let activity = activity(domain)?;
        obstacles.extend(self.state_obstacles(domain, &current, activity));
        let image = base_image(&current);
        let needs = self.needs(host, &current, activity);
        // libvirt defines no domain without a name.
        let name = current.name.ok_or(LibvirtError::NoSuchVm)?;
        let mut described = Domain {
            tenant: current.tenant,
            disks: current.disks,
            is_incoming: is_incoming(domain, activity)?,
            has_channel: current.has_channel,
            autostart: domain.autostart().unwrap_or(false),
            is_cached: !current.relays.is_empty()
                || current.layers.iter().any(|layer| self.is_cached(&layer.source)),
            cached_disks,
            image,
            cpu: current.cpu,
            page_size: current.page_size,
            rules: current.rules,
            ..Domain::new(id, name, activity, current.memory, current.vcpus)
        };
        described.add_obstacles(obstacles);
        described.add_requirements(needs);
        Ok(described)
    }

    fn storage_obstacles(&self, vm: VmId, current: &Definition, pools: &[Pool]) -> Vec<Obstacle> {
        let ConnectionSettings { is_remote, shared_paths, .. } = &*self.settings;
        let mut obstacles = Vec::new();
        if let Some(drive) = current.drives.iter().find(|drive| drive.mirror.is_some()) {
            obstacles.push(Obstacle::DiskBeingCopied { disk: drive.target.clone() });
        }
        let (cached, direct): (Vec<&Layer>, Vec<&Layer>) =
            current.layers.iter().partition(|layer| self.is_cached(&layer.source));
        // A migration prepares only the VM's own socket on its target.
        if let Some(layer) = cached.iter().find(|layer| layer.source.cache_owner() != Some(vm)) {
            obstacles.push(Obstacle::ForeignCacheSocket { disk: layer.target.clone() });
        }
        let is_local = !is_remote;
        let pool_xml = |name: &str| Some(pools.iter().find(|pool| pool.name == name)?.xml.clone());
        let is_on_shared_mount = |path: &Path| is_local && mounts::is_shared(path);
        for layer in direct {
            let disk = layer.target.clone();
            let source = layer.source.to_string();
            if is_local && layer.source.path(pool_xml).is_some_and(|at| !mounts::is_responsive(&at))
            {
                obstacles.push(Obstacle::StorageUnresponsive { disk, source });
            } else if !layer.source.is_shared(shared_paths, is_on_shared_mount, pool_xml) {
                obstacles.push(Obstacle::UnsharedDisk { disk, source, is_from_node: is_local });
            }
        }
        obstacles
    }

    fn state_obstacles(
        &self,
        domain: &virt::domain::Domain,
        current: &Definition,
        activity: Activity,
    ) -> Vec<Obstacle> {
        let is_stopped = activity == Activity::Stopped;
        let hangs = matches!(activity, Activity::Running | Activity::Paused)
            && is_monitor_stuck(self, domain);
        let has_managed_save = is_stopped && domain.has_managed_save(0).unwrap_or(false);
        let is_paused_on_xen = activity == Activity::Paused && !self.features.migrates_paused_vms;
        let has_console_hazard = !is_stopped
            && current.has_any_channel
            && !self.settings.is_remote
            && self.has_console_hazard();
        let obstacles = [
            hangs.then_some(Obstacle::QemuUnresponsive),
            has_managed_save.then_some(Obstacle::ManagedSave),
            (is_stopped && current.has_firmware_state).then_some(Obstacle::FirmwareState),
            is_paused_on_xen.then_some(Obstacle::PausedOnXen),
            has_console_hazard.then_some(Obstacle::XenConsoleHazard),
            self.has_snapshots(domain).then_some(Obstacle::Snapshots),
        ];
        obstacles.into_iter().flatten().collect()
    }

    /// Leaves out the needs of disks behind the cache, which the node adds.
    fn needs(
        &self,
        host: &HostCapabilities,
        current: &Definition,
        activity: Activity,
    ) -> Vec<Need> {
        let mut needs = current.needs.clone();
        for layer in current.layers.iter().filter(|layer| !self.is_cached(&layer.source)) {
            needs.extend(host.need_for(&layer.source, &self.settings.shared_paths));
        }
        let caches = current.relays.values().filter_map(|relay| relay.socket.parent());
        let caches: BTreeSet<_> = caches.map(|folder| folder.with_extension("")).collect();
        needs.extend(
            caches.iter().map(|socket| Need::Relay { socket: socket.display().to_string() }),
        );
        // A stopped VM takes whatever CPU it finds when it starts.
        if current.passes_cpu_through && activity != Activity::Stopped {
            needs.push(host.same_cpu.clone());
        }
        needs.extend(current.cpu.iter().map(|cpu| cpu.need()));
        needs
    }
}

/// A running VM gets its record when a change begins, so no other's saved definition has to be read.
fn change_under_way(
    domain: &virt::domain::Domain,
    current: &Definition,
) -> Result<Option<Obstacle>, LibvirtError> {
    if current.base_records.is_empty() {
        return Ok(None);
    }
    let saved = read_definition(domain, virt::sys::VIR_DOMAIN_XML_INACTIVE)?;
    let disk = saved.disks_in_change().next().cloned();
    Ok(disk.map(|disk| Obstacle::CacheChangeUnderWay { disk }))
}

/// See [`Domain::image`].
fn base_image(current: &Definition) -> Option<(String, Bytes)> {
    let path = current.backing_file()?;
    let uses_page_cache = current
        .layers
        .iter()
        .any(|layer| layer.is_page_cached_backing && layer.source.name() == path);
    let metadata = if uses_page_cache { mounts::metadata(path.as_ref()) } else { None };
    Some((path, Bytes::new(metadata.map_or(0, |metadata| metadata.len()))))
}
