//! What each of libvirt's drivers can do. Whatever a driver lacks is not asked of it.

use model::inventory::Driver;
use virt::sys;

pub(crate) struct DriverFeatures {
    pub(crate) driver: Driver,
    /// The flags for migrating a running VM, beside those that every driver takes.
    pub(crate) migration_flags: u32,
    /// Whether a migration takes the saved definition along, and can take it alone. Otherwise the target saves the live one.
    pub(crate) migrates_definitions: bool,
    pub(crate) migrates_paused_vms: bool,
    pub(crate) aborts_jobs: bool,
    /// Whether libvirtd asks a QEMU process about each VM, which may hang.
    pub(crate) has_monitor: bool,
    /// Block copy, and the sizes of disks.
    pub(crate) copies_disks: bool,
    /// Whether block statistics have latencies.
    pub(crate) times_requests: bool,
    pub(crate) limits_io: bool,
    pub(crate) opens_nbd: bool,
    pub(crate) has_snapshots: bool,
    /// Whether it gives the definition that is inside a managed save.
    pub(crate) describes_saves: bool,
    /// Whether it knows what CPU its hypervisor can give, and not only which one the host has.
    pub(crate) knows_guest_cpus: bool,
    /// Whether a channel is a device to plug in. Otherwise it is a slow console, there from the VM's start.
    pub(crate) plugs_channels: bool,
    /// The sets of flags to try, the best first. They keep firmware state, which may lie on shared storage where
    /// another host uses it.
    pub(crate) undefine_flags: &'static [u32],
}

const QEMU: DriverFeatures = DriverFeatures {
    driver: Driver::Qemu,
    migration_flags: sys::VIR_MIGRATE_LIVE | sys::VIR_MIGRATE_AUTO_CONVERGE,
    migrates_definitions: true,
    migrates_paused_vms: true,
    aborts_jobs: true,
    has_monitor: true,
    copies_disks: true,
    times_requests: true,
    limits_io: true,
    opens_nbd: true,
    has_snapshots: true,
    describes_saves: true,
    knows_guest_cpus: true,
    plugs_channels: true,
    // Older versions know neither flag.
    undefine_flags: &[
        sys::VIR_DOMAIN_UNDEFINE_KEEP_NVRAM | sys::VIR_DOMAIN_UNDEFINE_KEEP_TPM,
        sys::VIR_DOMAIN_UNDEFINE_KEEP_NVRAM,
        0,
    ],
};

const XEN: DriverFeatures = DriverFeatures {
    driver: Driver::Xen,
    migration_flags: sys::VIR_MIGRATE_LIVE,
    migrates_definitions: false,
    migrates_paused_vms: false,
    aborts_jobs: false,
    has_monitor: false,
    copies_disks: false,
    times_requests: false,
    limits_io: false,
    opens_nbd: false,
    has_snapshots: false,
    describes_saves: false,
    knows_guest_cpus: false,
    plugs_channels: false,
    undefine_flags: &[0],
};

impl DriverFeatures {
    /// `name` is what the driver calls itself. libvirt's test driver stands in for QEMU's.
    pub(crate) fn of(name: &str) -> &'static Self {
        if name.eq_ignore_ascii_case("xen") { &XEN } else { &QEMU }
    }

    /// One `migration_uri` serves a whole cluster, so its driver's name is replaced by this one's.
    pub(crate) fn with_own_driver(&self, uri: &str) -> String {
        let drivers = [Driver::Qemu, Driver::Xen].into_iter();
        let mut rests = drivers.filter_map(|driver| uri.strip_prefix(driver.as_str()));
        rests.next().map_or(uri.to_owned(), |rest| format!("{}{rest}", self.driver))
    }
}

/// This machine's own libvirt.
pub fn local_uri() -> String {
    let rights = std::fs::read_to_string("/proc/xen/capabilities").unwrap_or_default();
    format!("{}:///system", if rights.contains("control_d") { Driver::Xen } else { Driver::Qemu })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_migration_uri_serves_both_drivers() {
        let (xen, qemu) = (DriverFeatures::of("Xen"), DriverFeatures::of("QEMU"));
        assert_eq!(xen.with_own_driver("qemu+tls://qemu1/system"), "xen+tls://qemu1/system");
        assert_eq!(qemu.with_own_driver("xen+ssh://h1/system"), "qemu+ssh://h1/system");
        assert_eq!(qemu.with_own_driver("test:///default"), "test:///default");
    }
}
