//! A host and its VMs as libvirtd knows them. Nothing here asks a QEMU.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use model::inventory::{Activity, Domain, Inventory, Obstacle};
use model::{Bytes, Need, VmId};
use virt::sys;

use crate::hypervisor::{Lane, Pool, SHORT_TIMEOUT, recall};
use crate::monitor::{UNRESPONSIVE_AFTER, is_monitor_stuck};
use crate::requirements::Provisions;
use crate::session::{Session, Settings, activity, definition};
use crate::storage::Layer;
use crate::{Definition, Hypervisor, LibvirtError, mounts};

/// What a VM has used since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct VmCounters {
    pub cpu: Duration,
    /// Sent and received.
    pub network: Bytes,
}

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
        let (mut host, mut inventory) = self.ask_host(|session| {
            Ok((Provisions::by_libvirt(&session.connection)?, session.bare_inventory()?))
        })?;
        let pools = self.pools();
        host.add_pools(&pools);
        if self.settings().is_afar {
            host.assume(&self.settings().shared_paths);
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
        host: Arc<Provisions>,
        pools: Vec<Pool>,
    ) -> Result<Vec<Domain>, LibvirtError> {
        let describe = move |session: &Session, domain: &virt::domain::Domain| {
            session.describe(&host, &pools, domain)
        };
        let answers = self.read_each(self.vms(0)?, describe)?;
        let unread: HashSet<VmId> =
            answers.iter().filter(|(_, answer)| answer.is_none()).map(|(vm, _)| *vm).collect();
        let mut domains = Vec::new();
        for (vm, known) in recall(&self.last_known.domains, answers) {
            let domain = if unread.contains(&vm) { self.stand_in(vm, known)? } else { known };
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

    /// For a VM whose definition cannot be read now: as it was last `known`, or else in outline. `None` if it has gone.
    fn stand_in(&self, vm: VmId, known: Option<Domain>) -> Result<Option<Domain>, LibvirtError> {
        let outline = self.call(Lane::State(vm), SHORT_TIMEOUT, move |session| session.outline(vm));
        let mut domain = match (outline, known) {
            (Err(LibvirtError::NoSuchVm), _) => return Ok(None),
            (Ok(outline), Some(mut known)) => {
                known.activity = outline.activity;
                known.is_incoming = outline.is_incoming;
                for obstacle in outline.obstacles {
                    add_obstacle_once(&mut known, obstacle);
                }
                known
            }
            (Ok(mut outline), None) => {
                if outline.obstacles.is_empty() && outline.activity != Activity::Migrating {
                    outline.add_obstacles([Obstacle::LibvirtUnresponsive]);
                }
                outline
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

    /// Of the running VMs.
    pub fn meters(&self) -> Result<Vec<(VmId, VmCounters)>, LibvirtError> {
        let running = self.vms(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?;
        let meters = self.read_each(running, |_, domain| {
            let taps = definition(domain, 0)?.taps;
            let counters = taps.iter().filter_map(|tap| domain.interface_stats(tap).ok());
            let network = counters
                .map(|counted| {
                    Bytes::new(counted.rx_bytes.max(0) as u64 + counted.tx_bytes.max(0) as u64)
                })
                .sum();
            Ok(VmCounters { cpu: Duration::from_nanos(domain.info()?.cpu_time), network })
        })?;
        Ok(meters.into_iter().filter_map(|(vm, meter)| Some((vm, meter?))).collect())
    }
}

impl Session {
    /// Without the VMs, and what it provides to them.
    fn bare_inventory(&self) -> Result<Inventory, LibvirtError> {
        let node = self.connection.node_info()?;
        // Looking it up by number waits for every VM's lock, so only Xen is asked.
        let has_domain_0 = self.abilities.driver == model::inventory::Driver::Xen;
        let own =
            has_domain_0.then(|| self.connection.lookup_domain_by_id(0)?.info()).transpose()?;
        Ok(Inventory {
            driver: self.abilities.driver,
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
    fn outline(&self, vm: VmId) -> Result<Domain, LibvirtError> {
        let domain = self.domain(vm)?;
        let info = domain.info()?;
        let hangs = is_monitor_stuck(self, &domain);
        let name = domain.name()?.parse().map_err(|_| LibvirtError::NoSuchVm)?;
        let memory = Bytes::kib(info.max_mem);
        let activity = activity(&domain)?;
        let mut outline = Domain::new(vm, name, activity, memory, info.nr_virt_cpu);
        outline.is_incoming = is_incoming(&domain, activity)?;
        outline.add_obstacles(hangs.then_some(Obstacle::QemuUnresponsive));
        Ok(outline)
    }

    fn describe(
        &self,
        host: &Provisions,
        pools: &[Pool],
        domain: &virt::domain::Domain,
    ) -> Result<Domain, LibvirtError> {
        let id = VmId(domain.uuid()?);
        let current = definition(domain, 0)?;
        let cached_disks = self.cached_disks(domain, &current)?;
        let mut obstacles = current.obstacles.clone();
        obstacles.extend(self.storage_obstacles(id, &current, pools));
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
            is_cached: current.sources.iter().any(|layer| self.is_cached(&layer.source)),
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
        let Settings { is_afar, shared_paths, .. } = &*self.settings;
        let mut obstacles = Vec::new();
        if let Some(drive) = current.drives.iter().find(|drive| drive.mirror.is_some()) {
            obstacles.push(Obstacle::DiskBeingCopied { disk: drive.target.clone() });
        }
        let (cached, direct): (Vec<&Layer>, Vec<&Layer>) =
            current.sources.iter().partition(|layer| self.is_cached(&layer.source));
        // A migration prepares only the VM's own socket on its target.
        if let Some(layer) = cached.iter().find(|layer| layer.source.cache_owner() != Some(vm)) {
            obstacles.push(Obstacle::ForeignCacheSocket { disk: layer.target.clone() });
        }
        let is_local = !is_afar;
        let pool_xml = |name: &str| Some(pools.iter().find(|pool| pool.name == name)?.xml.clone());
        let is_on_shared_mount = |path: &Path| is_local && mounts::is_shared(path);
        for layer in direct {
            let disk = layer.target.clone();
            let source = layer.source.to_string();
            if is_local && layer.source.path(pool_xml).is_some_and(|at| !mounts::answers(&at)) {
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
        let is_paused_on_xen = activity == Activity::Paused && !self.abilities.migrates_paused_vms;
        let has_console_hazard = !is_stopped
            && current.has_any_channel
            && !self.settings.is_afar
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

    /// The node adds those of the disks behind its cache.
    fn needs(&self, host: &Provisions, current: &Definition, activity: Activity) -> Vec<Need> {
        let mut needs = current.needs.clone();
        for layer in current.sources.iter().filter(|layer| !self.is_cached(&layer.source)) {
            needs.extend(host.need_for(&layer.source, &self.settings.shared_paths));
        }
        // A stopped VM takes whatever CPU it finds when it starts.
        if current.passes_cpu_through && activity != Activity::Stopped {
            needs.push(host.same_cpu.clone());
        }
        needs.extend(current.cpu.iter().map(|cpu| cpu.need()));
        needs
    }
}

/// See [`Domain::image`].
fn base_image(current: &Definition) -> Option<(String, Bytes)> {
    let path = current.backing_file()?;
    let is_paged =
        current.sources.iter().any(|layer| layer.is_paged_backing && layer.source.name() == path);
    let metadata = if is_paged { mounts::metadata(path.as_ref()) } else { None };
    Some((path, Bytes::new(metadata.map_or(0, |metadata| metadata.len()))))
}
