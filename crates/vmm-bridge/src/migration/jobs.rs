//! The long job that libvirt may be running for a VM: its kind, its progress, and how to abort it.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::time::Duration;

use model::inventory::{Activity, Availability, JobKind, Progress};
use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::error::ErrorNumber;
use virt::sys;

use crate::connection::block;
use crate::connection::hypervisor::{Hypervisor, Lane, SHORT_TIMEOUT};
use crate::connection::monitor::{UNRESPONSIVE_AFTER, is_monitor_stuck};
use crate::connection::session::{CURRENT_XML, Session, activity, check_status, read_definition};
use crate::error::{LibvirtError, Refusal};

/// Short, since an abort of the same VM may be waiting for this query to end.
const JOB_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct JobInfo {
    /// `None` where the driver does not say, as Xen's.
    pub kind: Option<JobKind>,
    pub age: Duration,
    pub progress: Progress,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum JobState {
    Idle,
    Running(JobInfo),
    Unresponsive,
}

impl From<JobState> for Availability {
    fn from(state: JobState) -> Self {
        match state {
            JobState::Idle => Self::Free,
            JobState::Running(job) => Self::Job(job.kind.unwrap_or(JobKind::Other)),
            JobState::Unresponsive => Self::Unresponsive,
        }
    }
}

/// The virt crate's own wrapper makes a `Vec` of the null pointer that stands for no job.
struct JobStats {
    parameters: sys::virTypedParameterPtr,
    count: c_int,
}

impl Drop for JobStats {
    fn drop(&mut self) {
        // SAFETY: libvirt allocated so many parameters for us, or none, and nothing else frees them.
        unsafe { sys::virTypedParamsFree(self.parameters, self.count) }
    }
}

impl JobStats {
    fn of(domain: &Domain) -> Result<Option<Self>, virt::error::Error> {
        let mut found = Self { parameters: std::ptr::null_mut(), count: 0 };
        let mut job_type = 0;
        // SAFETY: the domain and the three results outlive the call.
        let status = unsafe {
            let Self { parameters, count } = &mut found;
            sys::virDomainGetJobStats(domain.as_ptr(), &raw mut job_type, parameters, count, 0)
        };
        if status < 0 {
            return Err(virt::error::Error::last_error());
        }
        Ok((job_type != sys::VIR_DOMAIN_JOB_NONE as c_int).then_some(found))
    }

    fn number(&self, name: &CStr) -> Option<u64> {
        let mut value = 0;
        // SAFETY: the parameters are libvirt's own, and the name and the result outlive the call.
        let found = unsafe {
            sys::virTypedParamsGetULLong(self.parameters, self.count, name.as_ptr(), &raw mut value)
        };
        (found > 0).then_some(value)
    }

    fn kind(&self) -> Option<JobKind> {
        let name = c"operation";
        let mut value = 0;
        // SAFETY: as above.
        let found = unsafe {
            sys::virTypedParamsGetInt(self.parameters, self.count, name.as_ptr(), &raw mut value)
        };
        (found > 0).then_some(match value as u32 {
            sys::VIR_DOMAIN_JOB_OPERATION_MIGRATION_OUT => JobKind::OutgoingMigration,
            sys::VIR_DOMAIN_JOB_OPERATION_MIGRATION_IN => JobKind::IncomingMigration,
            sys::VIR_DOMAIN_JOB_OPERATION_BACKUP => JobKind::Backup,
            sys::VIR_DOMAIN_JOB_OPERATION_SNAPSHOT
            | sys::VIR_DOMAIN_JOB_OPERATION_SNAPSHOT_REVERT
            | sys::VIR_DOMAIN_JOB_OPERATION_SNAPSHOT_DELETE => JobKind::Snapshot,
            sys::VIR_DOMAIN_JOB_OPERATION_SAVE => JobKind::Save,
            sys::VIR_DOMAIN_JOB_OPERATION_DUMP => JobKind::Dump,
            _ => JobKind::Other,
        })
    }

    fn job(&self) -> JobInfo {
        let amount = |name: &CStr| self.number(name).unwrap_or(0);
        let dirtied = amount(c"memory_dirty_rate").saturating_mul(amount(c"memory_page_size"));
        let (total, remaining) = (amount(c"data_total"), amount(c"data_remaining"));
        JobInfo {
            kind: self.kind(),
            age: Duration::from_millis(amount(c"time_elapsed")),
            progress: progress(total, remaining, amount(c"memory_bps"), dirtied),
        }
    }
}

/// `sent` and `dirtied` are per second.
fn progress(total: u64, remaining: u64, sent: u64, dirtied: u64) -> Progress {
    let gained = sent.saturating_sub(dirtied);
    Progress {
        done_bytes: Bytes::new(total.saturating_sub(remaining)),
        total_bytes: Bytes::new(total),
        bytes_per_second: (sent > 0).then(|| Bytes::new(sent)),
        seconds_left: (gained > 0).then(|| remaining.div_ceil(gained)),
    }
}

fn current_job(domain: &Domain) -> Result<Option<JobInfo>, LibvirtError> {
    match JobStats::of(domain) {
        Ok(statistics) => Ok(statistics.map(|statistics| statistics.job())),
        Err(error) if error.code().is(ErrorNumber::NoSupport) => Ok(None),
        Err(_) if !domain.is_active().unwrap_or(false) => Ok(None),
        // libvirt gives no figures at the receiving end.
        Err(error) if error.code().is(ErrorNumber::OperationUnsupported) => Ok(Some(JobInfo {
            kind: Some(JobKind::IncomingMigration),
            age: Duration::ZERO,
            progress: Progress::default(),
        })),
        Err(error) => Err(error.into()),
    }
}

impl Session {
    fn availability(&self, vm: VmId) -> Result<Availability, LibvirtError> {
        let domain = self.domain(vm)?;
        if activity(&domain)? == Activity::Stopped {
            return Ok(Availability::Free);
        }
        if is_monitor_stuck(self, &domain) {
            return Ok(Availability::Unresponsive);
        }
        if let Some(job) = current_job(&domain)? {
            return Ok(JobState::Running(job).into());
        }
        if !self.features.has_monitor {
            return Ok(Availability::Free);
        }
        let drives = read_definition(&domain, CURRENT_XML)?.drives;
        if drives.iter().any(|drive| matches!(block::progress(&domain, &drive.target), Ok(Some(_))))
        {
            return Ok(Availability::Job(JobKind::BlockJob));
        }
        // Nothing so far has had to go to QEMU. This does, and so shows whether it lives.
        block::statistics(&domain, "");
        Ok(Availability::Free)
    }
}

impl Hypervisor {
    /// Whether a move could start now, and would disturb no other job.
    pub fn availability(&self, vm: VmId) -> Result<Availability, LibvirtError> {
        match self.call(Lane::Job(vm), UNRESPONSIVE_AFTER, move |session| session.availability(vm))
        {
            Err(LibvirtError::NoAnswer(_)) => Ok(Availability::Unresponsive),
            Err(LibvirtError::NoSuchVm) => Ok(Availability::Free),
            answer => answer,
        }
    }

    pub fn job(&self, vm: VmId) -> Result<JobState, LibvirtError> {
        let query = move |session: &Session| current_job(&session.domain(vm)?);
        match self.call(Lane::Job(vm), JOB_TIMEOUT, query) {
            Ok(Some(job)) => Ok(JobState::Running(job)),
            Ok(None) | Err(LibvirtError::NoSuchVm) => Ok(JobState::Idle),
            Err(LibvirtError::NoAnswer(_)) => Ok(JobState::Unresponsive),
            Err(error) => Err(error),
        }
    }

    /// libvirt's abort ends whichever job runs, so `is_ours` is asked just before it.
    pub fn abort_job(
        &self,
        vm: VmId,
        is_ours: impl FnOnce(&JobInfo) -> bool + Send + 'static,
    ) -> Result<(), LibvirtError> {
        self.call(Lane::Abort(vm), SHORT_TIMEOUT, move |session| {
            if !session.features.aborts_jobs {
                return Err(Refusal::CannotAbort.into());
            }
            let domain = session.domain(vm)?;
            if current_job(&domain)?.is_some_and(|job| is_ours(&job)) {
                // SAFETY: the domain outlives the call, which the virt crate does not wrap.
                check_status(unsafe { sys::virDomainAbortJob(domain.as_ptr()) })?;
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_counts_what_the_guest_dirties_and_is_unknown_without_progress() {
        let left = |sent, dirtied| progress(1000, 600, sent, dirtied).seconds_left;
        assert_eq!([left(10, 0), left(10, 4), left(10, 10)], [Some(60), Some(100), None]);
        let at_start = progress(0, 0, 0, 0);
        assert_eq!((at_start.bytes_per_second, at_start.seconds_left), (None, None));
    }
}
