//! The channels through which guests' agents report.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use model::VmId;
use model::inventory::{CHANNEL_NAME, Enrolment};
use virt::domain::Domain;
use virt::sys;

use crate::cached_disks::SAVED;
use crate::session::{Session, definition};
use crate::{Hypervisor, LibvirtError, rewiring};

/// The path that libvirt would choose on Xen has the VM's name in it, and a long one keeps the VM from starting.
const CONSOLE_SOCKETS: &str = "/run/kindred-channel-";

/// When Linux resumes a console after a migration, it closes the event channel whose number that console had before. A
/// disk that was resumed earlier may have that number by then, and hangs. Devices resume in the order in which the
/// host's xenstored listed them, and by name consoles come first.

fn lists_by_name() -> bool {
    static KNOWN: OnceLock<bool> = OnceLock::new();
    let look = || {
        let listing = Command::new("xenstore-list")
            .arg("/local/domain/0")
            .stdin(Stdio::null())
            .output()
            .ok()?;
        listing
            .status
            .success()
            .then(|| String::from_utf8_lossy(&listing.stdout).lines().is_sorted())
    };
    KNOWN
        .get()
        .copied()
        .or_else(|| look().map(|found| *KNOWN.get_or_init(|| found)))
        .unwrap_or(false)
}

/// Where a running VM's reports come out.
#[derive(Debug, Clone, PartialEq)]
pub struct Channel {
    pub vm: VmId,
    pub socket: PathBuf,
    /// Whether it is a Xen console, into which the agent writes only when it is prompted.
    pub is_console: bool,
}

/// A copy of a definition still names the socket of the VM that it was made from.
pub(crate) fn is_of_another_vm(socket: &str, uuid: &str) -> bool {
    socket.strip_prefix(CONSOLE_SOCKETS).is_some_and(|owner| !owner.eq_ignore_ascii_case(uuid))
}

fn device(kind: &str, socket: Option<&Path>) -> String {
    let path = socket.map(|socket| format!(" path='{}'", socket.display())).unwrap_or_default();
    format!(
        "<channel type='unix'><source mode='bind'{path}/><target type='{kind}' name='{CHANNEL_NAME}'/></channel>"
    )
}

impl Hypervisor {
    /// The channels of the running VMs, but for those that `is_known`.
    pub fn channels(&self, is_known: impl Fn(VmId) -> bool) -> Result<Vec<Channel>, LibvirtError> {
        let mut vms = self.vms(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?;
        vms.retain(|&vm| !is_known(vm));
        let channels = self.read_each(vms, |session, domain| {
            let (vm, is_console) = (VmId(domain.uuid()?), !session.abilities.plugs_channels);
            // Only an active domain has a number.
            let socket = definition(domain, 0)?.channel_socket.filter(|_| domain.id().is_some());
            Ok(socket.map(|socket| Channel { vm, socket, is_console }))
        })?;
        Ok(channels.into_iter().filter_map(|(_, channel)| channel?).collect())
    }
}

impl Session {
    pub(crate) fn has_console_hazard(&self) -> bool {
        !self.abilities.plugs_channels && !lists_by_name()
    }

    /// Gives the VM its channel, in the saved definition and, where it can be plugged in, at once.
    pub fn enroll(&self, vm: VmId) -> Result<Enrolment, LibvirtError> {
        let (domain, can_plug) = (self.domain(vm)?, self.abilities.plugs_channels);
        let (persistent, port) = (domain.is_persistent()?, device("virtio", None));
        let needs_saving =
            persistent && !definition(&domain, sys::VIR_DOMAIN_XML_INACTIVE)?.has_channel;
        if needs_saving && can_plug {
            domain.attach_device_flags(&port, sys::VIR_DOMAIN_AFFECT_CONFIG)?;
        } else if needs_saving {
            self.save_console(&domain, vm)?;
        }
        if !domain.is_active()? || definition(&domain, 0)?.has_channel {
            return Ok(if needs_saving { Enrolment::Enrolled } else { Enrolment::AlreadyEnrolled });
        }
        match can_plug.then(|| domain.attach_device_flags(&port, sys::VIR_DOMAIN_AFFECT_LIVE)) {
            Some(Ok(())) => Ok(Enrolment::Enrolled),
            // Nor can a running VM without a virtio-serial controller be given one.
            _ if persistent => Ok(Enrolment::AtNextStart),
            Some(Err(error)) => Err(error.into()),
            None => Err(LibvirtError::NotSaved),
        }
    }

    fn save_console(&self, domain: &Domain, vm: VmId) -> Result<(), LibvirtError> {
        if self.has_console_hazard() {
            return Err(LibvirtError::Refused(format!(
                "{}. Behind the cache it needs none",
                model::inventory::Obstacle::XenConsoleHazard
            )));
        }
        let console = device("xen", Some(format!("{CONSOLE_SOCKETS}{vm}").as_ref()));
        let xml = rewiring::with_channel(&domain.xml_desc(SAVED)?, &console);
        Ok(self.connection.define_domain_xml(&xml.map_err(LibvirtError::Refused)?).map(drop)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Definition;

    #[test]
    fn a_clone_has_no_channel_until_it_gets_a_socket_of_its_own() {
        let console = |uuid: &str| device("xen", Some(format!("{CONSOLE_SOCKETS}{uuid}").as_ref()));
        let socket = |xml: &str| Definition::parse(xml).unwrap().channel_socket;
        let first =
            rewiring::with_channel("<domain><uuid>a</uuid></domain>", &console("a")).unwrap();
        assert_eq!(socket(&first), Some("/run/kindred-channel-a".into()));
        let clone = first.replace("<uuid>a", "<uuid>b");
        assert_eq!((socket(&clone), Definition::parse(&clone).unwrap().has_channel), (None, false));
        let enrolled = rewiring::with_channel(&clone, &console("b")).unwrap();
        assert_eq!(socket(&enrolled), Some("/run/kindred-channel-b".into()));
        assert_eq!(enrolled.matches("<channel").count(), 1);
    }
}
