//! The channels through which guests' agents report.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use model::VmId;
use model::inventory::Enrolment;
use virt::domain::Domain;
use virt::sys;

use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::{CURRENT_XML, SAVED_XML, Session, read_definition};
use crate::error::{LibvirtError, Refusal};
use crate::xml::channel::{virtio_port, with_channel, xen_console};

/// Whether this host's xenstored lists its entries by name. `false` while that cannot be found out.
fn xenstore_lists_by_name() -> bool {
    static IS_SORTED: OnceLock<bool> = OnceLock::new();
    if let Some(&is_sorted) = IS_SORTED.get() {
        return is_sorted;
    }
    match Command::new("xenstore-list").arg("/local/domain/0").stdin(Stdio::null()).output() {
        Ok(listing) if listing.status.success() => {
            *IS_SORTED.get_or_init(|| String::from_utf8_lossy(&listing.stdout).lines().is_sorted())
        }
        _ => false,
    }
}

/// Where a running VM's reports come out.
#[derive(Debug, Clone, PartialEq)]
pub struct Channel {
    pub vm: VmId,
    pub socket: PathBuf,
    /// Whether it is a Xen console, into which the agent writes only when it is prompted.
    pub is_console: bool,
}

impl Hypervisor {
    /// The channels of the running VMs, without the VMs for which `is_known` is true.
    pub fn channels(&self, is_known: impl Fn(VmId) -> bool) -> Result<Vec<Channel>, LibvirtError> {
        let mut vms = self.vms(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?;
        vms.retain(|&vm| !is_known(vm));
        let channels = self.read_each(vms, |session, domain| {
            let vm = VmId(domain.uuid()?);
            let is_console = !session.features.plugs_channels;
            // Only an active domain has a number.
            let socket = read_definition(domain, CURRENT_XML)?
                .channel_socket
                .filter(|_| domain.id().is_some());
            Ok(socket.map(|socket| Channel { vm, socket, is_console }))
        })?;
        Ok(channels.into_iter().filter_map(|(_, channel)| channel?).collect())
    }
}

impl Session {
    /// Whether a channel on this host can hang a Linux guest's disks in a migration.
    ///
    /// When Linux resumes a Xen console, it closes the event channel whose number that console had before. A disk that
    /// was resumed earlier may have that number by then, and hangs. Devices resume in the order in which xenstored
    /// lists them, and by name consoles come first.
    pub(crate) fn has_console_hazard(&self) -> bool {
        !self.features.plugs_channels && !xenstore_lists_by_name()
    }

    /// Gives the VM its channel, in the saved definition and, where it can be plugged in, at once.
    pub fn enroll(&self, vm: VmId) -> Result<Enrolment, LibvirtError> {
        let domain = self.domain(vm)?;
        let can_plug = self.features.plugs_channels;
        let persistent = domain.is_persistent()?;
        let port = virtio_port();
        let needs_saving =
            persistent && !read_definition(&domain, sys::VIR_DOMAIN_XML_INACTIVE)?.has_channel;
        if needs_saving && can_plug {
            domain.attach_device_flags(&port, sys::VIR_DOMAIN_AFFECT_CONFIG)?;
        } else if needs_saving {
            self.save_console(&domain, vm)?;
        }
        if !domain.is_active()? || read_definition(&domain, CURRENT_XML)?.has_channel {
            return Ok(if needs_saving { Enrolment::Enrolled } else { Enrolment::AlreadyEnrolled });
        }
        match can_plug.then(|| domain.attach_device_flags(&port, sys::VIR_DOMAIN_AFFECT_LIVE)) {
            Some(Ok(())) => Ok(Enrolment::Enrolled),
            // Xen cannot plug a channel in, and QEMU cannot if the VM has no virtio-serial controller.
            _ if persistent => Ok(Enrolment::AtNextStart),
            Some(Err(error)) => Err(error.into()),
            None => Err(LibvirtError::NotSaved),
        }
    }

    fn save_console(&self, domain: &Domain, vm: VmId) -> Result<(), LibvirtError> {
        if self.has_console_hazard() {
            return Err(Refusal::XenConsoleHazard.into());
        }
        let xml = with_channel(&domain.xml_desc(SAVED_XML)?, &xen_console(&vm.to_string()))?;
        self.connection.define_domain_xml(&xml)?;
        Ok(())
    }
}
