//! Whether this host can give a guest a CPU model.

use std::ffi::CString;

use model::inventory::{CpuNeed, Driver};
use virt::sys;

use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::Session;
use crate::error::LibvirtError;

impl Hypervisor {
    /// Asks libvirt whether this host can give a guest that CPU.
    pub fn can_provide(&self, cpu: CpuNeed) -> Result<bool, LibvirtError> {
        self.query_host(move |session| session.can_provide(&cpu))
    }
}

impl Session {
    /// The virt crate does not wrap this call.
    #[allow(unsafe_code)]
    fn can_provide(&self, cpu: &CpuNeed) -> Result<bool, LibvirtError> {
        let features = self.features;
        if (cpu.hypervisor == Driver::Xen.as_str()) != (features.driver == Driver::Xen) {
            return Ok(false);
        }
        if !features.knows_guest_cpus {
            let comparison = self.connection.compare_cpu(&cpu.xml, 0);
            return Ok(
                comparison.is_ok_and(|comparison| comparison >= sys::VIR_CPU_COMPARE_IDENTICAL)
            );
        }
        let [architecture, kind, xml] = [&cpu.architecture, &cpu.hypervisor, &cpu.xml]
            .map(|text| CString::new(text.as_str()).unwrap_or_default());
        let (emulator, machine) = (std::ptr::null(), std::ptr::null());
        // SAFETY: the connection and the strings outlive the call, and libvirt takes null for its own defaults.
        let comparison = unsafe {
            sys::virConnectCompareHypervisorCPU(
                self.connection.as_ptr(),
                emulator,
                architecture.as_ptr(),
                machine,
                kind.as_ptr(),
                xml.as_ptr(),
                0,
            )
        };
        Ok(comparison >= sys::VIR_CPU_COMPARE_IDENTICAL)
    }
}
