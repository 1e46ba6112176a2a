//! One host's libvirt, with a deadline on every call.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Once};
use std::time::Duration;

use model::VmId;
use model::images::HostStorage;
use model::inventory::{Activity, CacheExports};
use parking_lot::Mutex;
use virt::domain::Domain;

use super::monitor::{can_read_definition, is_monitor_stuck};
use super::session::{ConnectionSettings, Session, SessionPool, activity, is_domain_0};
use crate::error::LibvirtError;
use crate::lanes::Lanes;

/// The flags with which [`Hypervisor::vms`] lists VMs in every state.
pub(crate) const ALL_VMS: u32 = 0;

const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// For a question whose last answer will do.
pub(crate) const SHORT_TIMEOUT: Duration = Duration::from_secs(3);
/// Below the 30 s that the manager waits for an answer.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(26);
/// ssh may ask for a passphrase.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(120);
/// Each stuck call holds one of libvirtd's 20 workers, and some must stay free.
const MAX_STUCK_MONITOR_CALLS: usize = 8;
/// If so many VMs stop answering in one pass, libvirtd itself is taken to hang.
const MAX_NEWLY_STUCK_VMS: usize = 2;

/// Calls that hang for the same causes.
#[derive(Clone, PartialEq)]
pub(crate) enum Lane {
    Host,
    /// Listing waits for every VM's lock.
    List,
    /// A pool is locked while libvirt looks at its mount.
    Pools,
    PoolRefresh,
    /// What libvirtd knows of a VM without asking its QEMU.
    Read(VmId),
    /// What it has to ask its QEMU.
    Monitor(VmId),
    Change(VmId),
    State(VmId),
    Job(VmId),
    Abort(VmId),
}

/// The last answers, which stand in for those that do not come.
#[derive(Default)]
pub(crate) struct LastKnown {
    pub(crate) vms: Mutex<BTreeSet<VmId>>,
    pub(crate) pools: Mutex<Vec<Pool>>,
    pub(crate) domains: Mutex<HashMap<VmId, model::inventory::Domain>>,
    pub(crate) storage: Mutex<HashMap<VmId, HostStorage>>,
    pub(crate) capacities: Mutex<HashMap<VmId, HashMap<String, model::Bytes>>>,
    pub(crate) cache_exports: Mutex<HashMap<VmId, Vec<CacheExports>>>,
    pub(crate) vms_with_problems: Mutex<Vec<VmId>>,
}

/// Keeps the answers in `memory`, and fills in the missing ones from there where it can.
pub(crate) fn fill_from_last_known<T: Clone>(
    memory: &Mutex<HashMap<VmId, T>>,
    mut answers: Vec<(VmId, Option<T>)>,
) -> Vec<(VmId, Option<T>)> {
    let mut memory = memory.lock();
    for (vm, answer) in answers.iter_mut().filter(|(_, answer)| answer.is_none()) {
        *answer = memory.remove(vm);
    }
    *memory = answers.iter().filter_map(|(vm, answer)| Some((*vm, answer.clone()?))).collect();
    answers
}

/// An active storage pool.
#[derive(Clone)]
pub(crate) struct Pool {
    pub(crate) name: String,
    pub(crate) xml: String,
}

/// Connects on first use, and again after libvirtd has restarted.
#[derive(Clone)]
pub struct Hypervisor {
    pub(crate) sessions: Arc<SessionPool>,
    pub(crate) lanes: Arc<Lanes<Lane>>,
    pub(crate) last_known: Arc<LastKnown>,
}

impl Hypervisor {
    pub fn new(uri: String) -> Self {
        Self::with_settings(ConnectionSettings { uri, ..ConnectionSettings::default() })
    }

    pub(crate) fn with_settings(settings: ConnectionSettings) -> Self {
        // Otherwise libvirt also prints every error itself.
        static QUIET: Once = Once::new();
        QUIET.call_once(virt::error::clear_error_callback);
        Self {
            sessions: SessionPool::new(settings).into(),
            lanes: Lanes::new().into(),
            last_known: Arc::default(),
        }
    }

    /// `shared_paths` are what the operator declares to be the same on every host. `cache_folder` has the VMs' sockets.
    pub fn with_storage(self, shared_paths: Vec<PathBuf>, cache_folder: PathBuf) -> Self {
        Self::with_settings(ConnectionSettings {
            shared_paths,
            cache_folder,
            ..self.settings().clone()
        })
    }

    pub(crate) fn settings(&self) -> &ConnectionSettings {
        &self.sessions.settings
    }

    pub(crate) fn call<T: Send + 'static>(
        &self,
        lane: Lane,
        timeout: Duration,
        call: impl FnOnce(&Session) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        let timeout = if self.settings().is_remote { REMOTE_TIMEOUT } else { timeout };
        let sessions = self.sessions.clone();
        let outcome = self.lanes.run(lane, timeout, move || sessions.with_session(call));
        outcome.unwrap_or_else(|| Err(self.no_answer()))
    }

    fn no_answer(&self) -> LibvirtError {
        LibvirtError::NoAnswer(self.settings().uri.clone())
    }

    pub(crate) fn query_host<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Session) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        self.call(Lane::Host, READ_TIMEOUT, query)
    }

    /// For a question that libvirtd answers without the VM's QEMU.
    pub fn read<T: Send + 'static>(
        &self,
        vm: VmId,
        query: impl FnOnce(&Session) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        self.call(Lane::Read(vm), READ_TIMEOUT, query)
    }

    /// For a call that changes the VM. While one is past its deadline, further changes of that VM fail at once.
    pub fn change<T: Send + 'static>(
        &self,
        vm: VmId,
        change: impl FnOnce(&Session) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        match self.call(Lane::Change(vm), CHANGE_TIMEOUT, change) {
            Err(LibvirtError::NoAnswer(_)) => Err(LibvirtError::Unfinished),
            outcome => outcome,
        }
    }

    /// For a routine call that goes to the VM's QEMU. `None` if that cannot answer now, or is gone.
    pub(crate) fn query_monitor<T: Send + 'static>(
        &self,
        vm: VmId,
        query: impl FnOnce(&Session, &Domain) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<Option<T>, LibvirtError> {
        let stuck = self.lanes.count_stuck(|lane| matches!(lane, Lane::Monitor(_)));
        if stuck >= MAX_STUCK_MONITOR_CALLS {
            return Ok(None);
        }
        let answer = self.call(Lane::Monitor(vm), SHORT_TIMEOUT, move |session| {
            let domain = session.domain(vm)?;
            // An incoming QEMU takes no question until its migration has ended.
            let is_up = matches!(activity(&domain)?, Activity::Running | Activity::Paused);
            let can_answer = is_up && !is_monitor_stuck(session, &domain);
            can_answer.then(|| query(session, &domain)).transpose()
        });
        match answer {
            Err(LibvirtError::NoAnswer(_) | LibvirtError::NoSuchVm) => Ok(None),
            answer => answer,
        }
    }

    /// Whether libvirt itself says that the VM has no QEMU here. A list cannot tell, since a slow start holds it up.
    pub fn is_known_inactive(&self, vm: VmId) -> bool {
        let is_active = self.read(vm, move |session| Ok(session.domain(vm)?.is_active()?));
        matches!(is_active, Ok(false) | Err(LibvirtError::NoSuchVm))
    }

    /// The VMs that libvirt lists with these flags. While it cannot list, all VMs that were last known.
    pub(crate) fn vms(&self, flags: u32) -> Result<Vec<VmId>, LibvirtError> {
        let has_last_known = !self.last_known.vms.lock().is_empty();
        let timeout = if has_last_known { SHORT_TIMEOUT } else { READ_TIMEOUT };
        let listed = self.call(Lane::List, timeout, move |session| {
            let domains = session.connection.list_all_domains(flags)?;
            let guests = domains.iter().filter(|domain| !is_domain_0(domain));
            guests.map(|domain| Ok(VmId(domain.uuid()?))).collect::<Result<Vec<_>, _>>()
        });
        match listed {
            Ok(vms) => {
                let mut known = self.last_known.vms.lock();
                if flags == ALL_VMS {
                    known.clear();
                }
                known.extend(&vms);
                Ok(vms)
            }
            Err(LibvirtError::NoAnswer(_)) if has_last_known => {
                // Fail if libvirtd itself hangs, and not just the lock of one VM.
                self.host_name()?;
                Ok(self.last_known.vms.lock().iter().copied().collect())
            }
            Err(error) => Err(error),
        }
    }

    /// Each VM with its answer, or `None` if that cannot be had now. One that has gone meanwhile is left out.
    pub(crate) fn read_each<T: Send + 'static>(
        &self,
        vms: Vec<VmId>,
        query: impl Fn(&Session, &Domain) -> Result<T, LibvirtError> + Send + Sync + 'static,
    ) -> Result<Vec<(VmId, Option<T>)>, LibvirtError> {
        let query = Arc::new(query);
        let mut answers = Vec::new();
        let mut newly_stuck = 0;
        for vm in vms {
            let was_stuck = self.lanes.stuck_for(&Lane::Read(vm)).is_some();
            let query = query.clone();
            let ask = move |session: &Session| {
                let domain = session.domain(vm)?;
                let can_answer = can_read_definition(session, &domain)?;
                can_answer.then(|| query(session, &domain)).transpose()
            };
            match self.read(vm, ask) {
                Ok(answer) => answers.push((vm, answer)),
                Err(LibvirtError::NoSuchVm) => {}
                Err(LibvirtError::NoAnswer(_)) => {
                    newly_stuck += usize::from(!was_stuck);
                    answers.push((vm, None));
                }
                Err(error) => return Err(error),
            }
            if newly_stuck >= MAX_NEWLY_STUCK_VMS {
                return Err(self.no_answer());
            }
        }
        Ok(answers)
    }

    /// The active storage pools, or the last known ones if libvirt cannot list them.
    pub(crate) fn pools(&self) -> Vec<Pool> {
        let listed = self.call(Lane::Pools, SHORT_TIMEOUT, |session| {
            let names = session.connection.list_storage_pools().unwrap_or_default();
            let pools = names.into_iter().filter_map(|name| {
                let pool = session.connection.lookup_storage_pool_by_name(&name).ok()?;
                Some(Pool { xml: pool.xml_desc(0).ok()?, name })
            });
            Ok(pools.collect())
        });
        let mut known = self.last_known.pools.lock();
        if let Ok(pools) = listed {
            *known = pools;
        }
        known.clone()
    }

    pub fn driver(&self) -> Result<model::inventory::Driver, LibvirtError> {
        self.query_host(|session| Ok(session.features.driver))
    }

    pub fn host_name(&self) -> Result<String, LibvirtError> {
        self.query_host(|session| Ok(session.connection.hostname()?))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_vm_that_libvirt_does_not_answer_for_is_shown_as_last_seen_and_stays() {
        let hypervisor = Hypervisor::new("test:///default".to_owned());
        let before = hypervisor.inventory().unwrap().domains.remove(0);
        let hang = |hypervisor: &Hypervisor, lane: Lane| {
            let (release, released) = channel::<()>();
            hypervisor.lanes.run(lane, Duration::ZERO, move || released.recv());
            release
        };
        let _hung = [Lane::List, Lane::Read(before.id)].map(|lane| hang(&hypervisor, lane));
        let during = hypervisor.inventory().unwrap().domains.remove(0);
        assert_eq!((during.id, during.memory), (before.id, before.memory));
        assert_eq!(during.immovable.last().unwrap(), "libvirt does not answer for it");

        let fresh = Hypervisor::new("test:///default".to_owned());
        let _hung = hang(&fresh, Lane::Read(before.id));
        let basic_info = fresh.inventory().unwrap().domains.remove(0);
        assert_eq!((basic_info.name, basic_info.memory), (before.name, before.memory));
        assert_eq!(basic_info.immovable, ["libvirt does not answer for it"]);
        let storage = fresh.storage(Default::default(), Vec::new()).inventory().unwrap();
        assert_eq!(storage.unread, [before.id]);
        // Left out, it would leave its memory looking free.
        let _hung = hang(&fresh, Lane::State(before.id));
        assert!(matches!(fresh.inventory(), Err(LibvirtError::NoAnswer(_))));
    }
}
