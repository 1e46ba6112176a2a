//! What the running VMs' disks have done, by libvirt's count or the host's own.

use std::collections::HashSet;
use std::fs;
use std::time::Duration;

use model::images::{DiskMeter, MeterCaveat};
use model::io::{Flow, IoCounts};
use model::{Bytes, VmId};
use rustix::time::{ClockId, clock_gettime};
use virt::domain::Domain;
use virt::sys;

use super::{Storage, StorageSession, image_files};
use crate::connection::block;
use crate::connection::session::{CURRENT_XML, Session, read_definition};
use crate::error::LibvirtError;
use crate::xml::disk::DiskDescription;

fn from_libvirt(domain: &Domain, target: &str) -> Option<IoCounts> {
    let statistics = block::statistics(domain, target)?;
    let flow = |direction: &str| {
        let figure =
            |name: &str| statistics.get(&format!("{direction}_{name}")).copied().unwrap_or(0);
        Flow {
            requests: figure("operations"),
            bytes: Bytes::new(figure("bytes")),
            nanoseconds: figure("total_times"),
        }
    };
    Some(IoCounts { reads: flow("rd"), writes: flow("wr"), ..IoCounts::default() })
}

impl Storage {
    /// A disk that the host cannot measure has no counts, and [`MeterCaveat::GuestsWord`]. A QEMU that hangs has no meters.
    pub fn meters(&self) -> Result<Vec<DiskMeter>, LibvirtError> {
        let mut meters = Vec::new();
        for vm in self.hypervisor.vms(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)? {
            let datastore_map = self.datastore_map.clone();
            let read = move |session: &Session, domain: &Domain| {
                StorageSession { session, datastore_map: &datastore_map }.meters(domain)
            };
            meters.extend(self.hypervisor.query_monitor(vm, read)?.into_iter().flatten());
        }
        if !self.hypervisor.query_host(|session| Ok(session.features.times_requests))? {
            // The kernel counts a device that several VMs have for all of them together, so it is listed once.
            let mut devices = HashSet::new();
            meters.retain(|meter| {
                meter.blur == Some(MeterCaveat::GuestsWord) || devices.insert(meter.image.clone())
            });
        }
        Ok(meters)
    }
}

impl StorageSession<'_> {
    fn meters(&self, domain: &Domain) -> Result<Vec<DiskMeter>, LibvirtError> {
        let vm = VmId(domain.uuid()?);
        let live = read_definition(domain, CURRENT_XML)?;
        let meters = live.drives.iter().filter(|drive| !drive.is_removable).filter_map(|drive| {
            let (counts, caveat) = self.counts(domain, drive)?;
            let clock = Duration::try_from(clock_gettime(ClockId::Monotonic)).ok()?;
            let image = self.image(&drive.source);
            let mut chain = live.chain(&drive.target);
            let is_split = chain.any(|layer| self.image(&layer.source).location != image.location);
            Some(DiskMeter {
                clock,
                vm,
                target: drive.target.clone(),
                asked: counts,
                served: counts,
                blur: caveat.or(is_split.then_some(MeterCaveat::OtherSources)),
                is_being_copied: drive.mirror.is_some(),
                limits: drive.limits.clone(),
                image,
            })
        });
        Ok(meters.collect())
    }

    fn counts(
        &self,
        domain: &Domain,
        drive: &DiskDescription,
    ) -> Option<(IoCounts, Option<MeterCaveat>)> {
        if self.session.features.times_requests {
            let caveat = drive.uses_page_cache.then_some(MeterCaveat::OtherSources);
            return Some((from_libvirt(domain, &drive.target)?, caveat));
        }
        // Below any page cache, so these are the datastore's own latencies.
        let by_kernel = image_files::device_folder(&drive.source).and_then(|folder| {
            IoCounts::of_block_device(&fs::read_to_string(folder.join("stat")).ok()?)
        });
        Some((
            by_kernel.unwrap_or_default(),
            by_kernel.is_none().then_some(MeterCaveat::GuestsWord),
        ))
    }
}
