//! A host and its VMs as libvirtd knows them. Nothing here asks a QEMU.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use model::inventory::{Activity, Domain, Inventory, NOT_SHARED};
use model::{Bytes, VmId};
use virt::sys;

use crate::channels::CONSOLE_HAZARD;
use crate::hypervisor::{Lane, Pool, SHORT_TIMEOUT, recall};
use crate::monitor::{UNRESPONSIVE_AFTER, is_monitor_stuck};
use crate::requirements::Provisions;
use crate::session::{Session, Settings, activity, definition};
use crate::storage::Layer;
use crate::{Definition, Hypervisor, LibvirtError, mounts};

const QEMU_HANGS: &str = "its QEMU does not answer";
const LIBVIRT_HANGS: &str = "libvirt does not answer for it";

/// What a VM has used since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct VmCounters {
    pub cpu: Duration,
    /// Sent and received.
    pub network: Bytes,
}

fn hold(domain: &mut Domain, obstacle: &str) {
    if !domain.immovable.iter().any(|known| known == obstacle) {
        domain.immovable.push(obstacle.to_owned());
    }
}

fn is_incoming(domain: &virt::domain::Domain, activity: Activity) -> Result<bool, LibvirtError> {
    Ok(activity == Activity::Migrating && !domain.is_persistent()?)
}

impl Hypervisor {
    pub fn inventory(&self) -> Result<Inventory, LibvirtError> {
        let (mut host, bare) = self.ask_host(|session| {
            Ok((Provisions::by_libvirt(&session.connection)?, session.bare_inventory()?))
        })?;
        let pools = self.pools();
        host.add_pools(&pools);
        if self.settings().is_afar {
            host.assume(&self.settings().shared_paths);
        } else {
            host.add_this_machine(&self.settings().shared_paths);
        }
        let (provides, huge_pages) = (host.words.clone(), host.huge_pages.clone());
        let hung_mounts = host.hung_mounts.clone();
        let domains = self.domains(host.into(), pools)?;
        Ok(Inventory { domains, provides, huge_pages, hung_mounts, ..bare })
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
                hold(domain, QEMU_HANGS);
            }
            let is_hang = |obstacle: &String| [QEMU_HANGS, LIBVIRT_HANGS].contains(&&**obstacle);
            domain.is_hung = domain.immovable.iter().any(is_hang);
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
                outline.immovable.iter().for_each(|obstacle| hold(&mut known, obstacle));
                known
            }
            (Ok(mut outline), None) => {
                if outline.immovable.is_empty() && outline.activity != Activity::Migrating {
                    hold(&mut outline, LIBVIRT_HANGS);
                }
                outline
            }
            (Err(_), Some(known)) => known,
            // Leaving it out would show its memory as free.
            (Err(error), None) => return Err(error),
        };
        let is_explained = domain.immovable.iter().any(|obstacle| obstacle == QEMU_HANGS);
        if self.lanes.stuck_for(&Lane::Read(vm)).is_some() && !is_explained {
            hold(&mut domain, LIBVIRT_HANGS);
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
        Ok(Domain {
            immovable: hangs.then(|| QEMU_HANGS.to_owned()).into_iter().collect(),
            is_incoming: is_incoming(&domain, activity)?,
            ..Domain::new(vm, name, activity, memory, info.nr_virt_cpu)
        })
    }

    fn describe(
        &self,
        host: &Provisions,
        pools: &[Pool],
        domain: &virt::domain::Domain,
    ) -> Result<Domain, LibvirtError> {
        let Settings { is_afar, shared_paths, .. } = &*self.settings;
        let (id, in_force) = (VmId(domain.uuid()?), definition(domain, 0)?);
        let (cached_disks, backing_file) =
            (self.cached_disks(domain, &in_force)?, in_force.backing_file());
        let Definition {
            name,
            memory,
            vcpus,
            tenant,
            disks,
            mut immovable,
            has_channel,
            has_any_channel,
            sources,
            has_firmware_state,
            mut needs,
            page_size,
            rules,
            cpu,
            passes_cpu_through,
            drives,
            ..
        } = in_force;
        if let Some(drive) = drives.iter().find(|drive| drive.mirror.is_some()) {
            immovable.push(format!("disk {} is being copied", drive.target));
        }
        let pool_xml = |name: &str| Some(pools.iter().find(|pool| pool.name == name)?.xml.clone());
        let (cached, direct): (Vec<&Layer>, Vec<&Layer>) =
            sources.iter().partition(|layer| self.is_cached(&layer.source));
        // A migration prepares only the VM's own socket on its target.
        if let Some(layer) = cached.iter().find(|layer| layer.source.cache_owner() != Some(id)) {
            immovable.push(format!(
                "disk {} is on the cache's socket of the VM that it was copied from, until its next start",
                layer.target
            ));
        }
        let is_shared_path = |path: &Path| !is_afar && mounts::is_shared(path);
        let remedy = if *is_afar {
            "name it with --shared-path"
        } else {
            "add it to the node's shared_paths"
        };
        for Layer { target, source, .. } in direct {
            if !is_afar && source.path(pool_xml).is_some_and(|path| !mounts::answers(&path)) {
                immovable.push(format!("the storage of disk {target} ({source}) does not answer"));
            } else if !source.is_shared(shared_paths, is_shared_path, pool_xml) {
                immovable
                    .push(format!("disk {target} ({source}) {NOT_SHARED}; if it is, {remedy}"));
            }
        }
        let activity = activity(domain)?;
        if matches!(activity, Activity::Running | Activity::Paused)
            && is_monitor_stuck(self, domain)
        {
            immovable.push(QEMU_HANGS.to_owned());
        }
        if activity == Activity::Stopped && domain.has_managed_save(0).unwrap_or(false) {
            immovable.push("its memory is saved on this host".to_owned());
        }
        if activity == Activity::Stopped && has_firmware_state {
            immovable.push(LibvirtError::FirmwareState.to_string());
        }
        if activity == Activity::Paused && !self.abilities.migrates_paused_vms {
            immovable.push("it is paused, and Xen migrates a guest only with its help".to_owned());
        }
        if activity != Activity::Stopped && has_any_channel && !is_afar && self.has_console_hazard()
        {
            immovable.push(CONSOLE_HAZARD.to_owned());
        }
        if self.has_snapshots(domain) {
            immovable.push("it has snapshots".to_owned());
        }
        let image = backing_file.map(|path| {
            let is_paged =
                sources.iter().any(|layer| layer.is_paged_backing && layer.source.name() == path);
            let size = is_paged
                .then(|| mounts::metadata(path.as_ref()))
                .flatten()
                .map_or(0, |found| found.len());
            (path, Bytes::new(size))
        });
        needs.extend(
            sources
                .iter()
                .filter(|layer| !self.is_cached(&layer.source))
                .filter_map(|layer| host.need_for(&layer.source, shared_paths)),
        );
        // One that is stopped takes whatever CPU it finds when it starts.
        needs.extend(
            (passes_cpu_through && activity != Activity::Stopped).then(|| host.same_cpu.clone()),
        );
        needs.extend(cpu.iter().map(|cpu| cpu.words.clone()));
        let (autostart, is_cached) = (domain.autostart().unwrap_or(false), !cached.is_empty());
        // libvirt defines no domain without a name.
        let name = name.ok_or(LibvirtError::NoSuchVm)?;
        Ok(Domain {
            id,
            name,
            activity,
            memory,
            vcpus,
            tenant,
            disks,
            immovable,
            is_hung: false,
            is_incoming: is_incoming(domain, activity)?,
            has_channel,
            autostart,
            is_cached,
            cached_disks,
            held_in_cache: None,
            needs,
            image,
            cpu,
            page_size,
            rules,
            cpu_used: 0.0,
            network_used: Bytes::ZERO,
        })
    }
}
