//! `kindred enroll` and `kindred cache`: changes to one VM's devices, which an operator asks for by name.

use std::sync::Arc;

use model::inventory::{Activity, Domain, Enrolment};
use model::{HostName, HostState, VmName};
use protocol::cache::SwitchResult;
use protocol::peer::{Attachment, RequestError};

use super::Wiring;
use super::observer::Observer;
use crate::api::{Attach, Attached, Detach, Detached, Error, Prepare};
use crate::assemble::ClusterView;
use crate::fleet::Fleet;
use crate::reasons::NameKind;

pub(super) struct Devices {
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
}

impl Devices {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self { fleet: wiring.fleet.clone(), observer: wiring.observer.clone() }
    }

    pub(super) async fn enroll(&self, vm: &VmName) -> Result<Enrolment, Error> {
        let view = self.observer.observe().await?;
        let (host, domain) = locate(&view, vm)?;
        self.fleet.enroll(host, domain.id).await.map_err(host_failed(vm, host))
    }

    pub(super) async fn attach(&self, call: Attach) -> Result<SwitchResult<Attached>, Error> {
        let Attach { vm, disk: target, image, unchecked } = call;
        let view = self.observer.observe().await?;
        let (host, domain) = locate(&view, &vm)?;
        let written_by_others = images_written_by_others(&view, domain);
        let attachment = Attachment { vm: domain.id, target, image, written_by_others, unchecked };
        let answer = self.fleet.attach_disk(host, attachment).await;
        let needs_restart = domain.activity != Activity::Stopped;
        Ok(match answer.map_err(host_failed(&vm, host))? {
            SwitchResult::Done(image) => SwitchResult::Done(Attached { image, needs_restart }),
            SwitchResult::Comparing(progress) => SwitchResult::Comparing(progress),
        })
    }

    pub(super) async fn detach(&self, call: Detach) -> Result<SwitchResult<Detached>, Error> {
        let Detach { vm, disk, unchecked } = call;
        let view = self.observer.observe().await?;
        let (host, domain) = locate(&view, &vm)?;
        let answer = self.fleet.detach_disk(host, domain.id, disk, unchecked).await;
        let needs_restart = domain.activity != Activity::Stopped;
        Ok(match answer.map_err(host_failed(&vm, host))? {
            SwitchResult::Done(()) => SwitchResult::Done(Detached { needs_restart }),
            SwitchResult::Comparing(progress) => SwitchResult::Comparing(progress),
        })
    }

    pub(super) async fn prepare(&self, Prepare { vm, host }: &Prepare) -> Result<(), Error> {
        let view = self.observer.observe().await?;
        let (_, domain) = locate(&view, vm)?;
        let known = || view.snapshot.hosts.iter().map(|host| host.name.as_str());
        if known().all(|name| name != host.as_str()) {
            return Err(Error::unknown(NameKind::Host, host.as_str(), known()));
        }
        if !domain.is_cached && domain.cached_disks.is_empty() {
            return Err(Error::VmNotCached(vm.clone()));
        }
        let inventory = self.fleet.last_inventory(host).inventory;
        let mut lacking = domain.requirements.clone();
        lacking.retain(|need| inventory.as_ref().is_none_or(|it| !it.capabilities.contains(need)));
        if !lacking.is_empty() {
            return Err(Error::HostLacksNeeds { host: host.clone(), needs: lacking });
        }
        // A base behind a relay needs nothing prepared.
        let Some(exports) = domain.cache_exports() else { return Ok(()) };
        let needs = domain.requirements.clone();
        self.fleet.prepare_cache(host, exports, needs).await.map_err(host_failed(vm, host))
    }
}

fn locate<'a>(view: &'a ClusterView, name: &VmName) -> Result<(&'a HostName, &'a Domain), Error> {
    if let Some((vm, domain)) = view.find_vm(name)
        && let Some(host) = &vm.host
    {
        return Ok((host, domain));
    }
    let snapshot = &view.snapshot;
    let is_any_offline = snapshot.hosts.iter().any(|host| host.state == HostState::Offline);
    let kind = if is_any_offline { NameKind::VmWithHostsOffline } else { NameKind::Vm };
    Err(Error::unknown(kind, name.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str())))
}

fn host_failed(vm: &VmName, host: &HostName) -> impl FnOnce(RequestError) -> Error {
    |error| Error::HostFailed { vm: vm.clone(), host: host.clone(), error }
}

/// The cache's images that other VMs write to, and do not share.
fn images_written_by_others(view: &ClusterView, domain: &Domain) -> Vec<String> {
    let others = view.vms().map(|(_, other)| other).filter(|other| other.id != domain.id);
    let disks = others.flat_map(|other| &other.cached_disks);
    let written = disks.filter(|disk| !disk.read_only && disk.is_shareable != Some(true));
    written.map(|disk| disk.image.clone()).collect()
}
