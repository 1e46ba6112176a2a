//! The calls on disks that the virt crate does not wrap.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_int};

use model::Bytes;
use model::inventory::Progress;
use virt::domain::Domain;
use virt::sys;

use super::session::check_status;
use crate::error::LibvirtError;

/// More than any driver gives.
const MAX_STATISTICS: usize = 16;

fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

/// The disk's block statistics by libvirt's names, such as `rd_total_times`.
pub(crate) fn statistics(domain: &Domain, target: &str) -> Option<HashMap<String, u64>> {
    // SAFETY: all zeroes is a valid parameter, as it is of integers and arrays of them.
    let mut parameters: [sys::virTypedParameter; MAX_STATISTICS] = unsafe { std::mem::zeroed() };
    let target = c_string(target);
    let mut count = MAX_STATISTICS as c_int;
    // SAFETY: the domain and the name outlive the call, and the array has room for `count` entries. Without the flag
    // for strings, libvirt puts nothing in them that would have to be freed.
    let status = unsafe {
        sys::virDomainBlockStatsFlags(
            domain.as_ptr(),
            target.as_ptr(),
            parameters.as_mut_ptr(),
            &raw mut count,
            0,
        )
    };
    let numbers = parameters
        .iter()
        .take(count.max(0) as usize)
        .filter(|entry| entry.type_ == sys::VIR_TYPED_PARAM_LLONG as c_int);
    // SAFETY: libvirt ends each name with a zero, and the type says which member of the union is set.
    let read = |entry: &sys::virTypedParameter| unsafe {
        (
            CStr::from_ptr(entry.field.as_ptr()).to_string_lossy().into_owned(),
            entry.value.l.max(0) as u64,
        )
    };
    (status >= 0).then(|| numbers.map(read).collect())
}

fn typed_parameter(name: &str, kind: u32) -> sys::virTypedParameter {
    // SAFETY: all zeroes is a valid parameter.
    let mut parameter: sys::virTypedParameter = unsafe { std::mem::zeroed() };
    for (slot, letter) in parameter.field.iter_mut().zip(name.bytes()) {
        *slot = letter as _;
    }
    parameter.type_ = kind as c_int;
    parameter
}

fn number_parameter(name: &str, value: u64) -> sys::virTypedParameter {
    let mut parameter = typed_parameter(name, sys::VIR_TYPED_PARAM_ULLONG);
    parameter.value.ul = value;
    parameter
}

/// The parameter points into `value`, which must outlive its use.
fn string_parameter(name: &str, value: &CStr) -> sys::virTypedParameter {
    let mut parameter = typed_parameter(name, sys::VIR_TYPED_PARAM_STRING);
    parameter.value.s = value.as_ptr().cast_mut();
    parameter
}

/// Changes the running VM, and not its saved definition. 0 is no limit.
pub(crate) fn limit_reads(
    domain: &Domain,
    target: &str,
    per_second: u64,
    group: Option<&str>,
) -> Result<(), LibvirtError> {
    let target = c_string(target);
    let group = group.map(c_string);
    let mut parameters = vec![number_parameter("read_iops_sec", per_second)];
    parameters.extend(group.as_deref().map(|group| string_parameter("group_name", group)));
    // SAFETY: the domain, the strings and the parameters outlive the call, which only reads them.
    check_status(unsafe {
        sys::virDomainSetBlockIoTune(
            domain.as_ptr(),
            target.as_ptr(),
            parameters.as_mut_ptr(),
            parameters.len() as c_int,
            sys::VIR_DOMAIN_AFFECT_LIVE,
        )
    })
    .map(drop)
}

/// `destination` is a `<disk>`, and `bandwidth` is per second.
///
/// A shallow copy into an existing image must not have synchronous writes. libvirt gives that image its backing files
/// only at the pivot, so QEMU would fill the rest of each cluster that the guest writes with zeroes.
pub(crate) fn start_copy(
    domain: &Domain,
    target: &str,
    destination: &str,
    bandwidth: Bytes,
    flags: u32,
) -> Result<(), LibvirtError> {
    let mut limit = number_parameter("bandwidth", bandwidth.get());
    let target = c_string(target);
    let destination = c_string(destination);
    // SAFETY: the domain, the strings and the one parameter outlive the call.
    check_status(unsafe {
        sys::virDomainBlockCopy(
            domain.as_ptr(),
            target.as_ptr(),
            destination.as_ptr(),
            &raw mut limit,
            1,
            flags,
        )
    })
    .map(drop)
}

/// Commits `top`, or else the layer that the VM writes, into the layer under it.
pub(crate) fn start_commit(
    domain: &Domain,
    target: &str,
    top: Option<&str>,
) -> Result<(), LibvirtError> {
    let target = c_string(target);
    let top = top.map(c_string);
    let mut flags = sys::VIR_DOMAIN_BLOCK_COMMIT_SHALLOW;
    if top.is_none() {
        flags |= sys::VIR_DOMAIN_BLOCK_COMMIT_ACTIVE;
    }
    let top = top.as_deref().map_or(std::ptr::null(), CStr::as_ptr);
    // SAFETY: the domain and the strings outlive the call, which takes null for a layer that is not named.
    check_status(unsafe {
        sys::virDomainBlockCommit(domain.as_ptr(), target.as_ptr(), std::ptr::null(), top, 0, flags)
    })
    .map(drop)
}

pub(crate) fn has_checkpoints(domain: &Domain) -> bool {
    // SAFETY: the domain outlives the call. Without a list to fill, libvirt only counts.
    unsafe { sys::virDomainListAllCheckpoints(domain.as_ptr(), std::ptr::null_mut(), 0) > 0 }
}

/// `None` if the disk has no block job.
pub(crate) fn progress(domain: &Domain, target: &str) -> Result<Option<Progress>, LibvirtError> {
    let target = c_string(target);
    let mut job = sys::virDomainBlockJobInfo { type_: 0, bandwidth: 0, cur: 0, end: 0 };
    // SAFETY: the domain, the name and the record outlive the call.
    let jobs = check_status(unsafe {
        sys::virDomainGetBlockJobInfo(
            domain.as_ptr(),
            target.as_ptr(),
            &raw mut job,
            sys::VIR_DOMAIN_BLOCK_JOB_INFO_BANDWIDTH_BYTES,
        )
    })?;
    let (done_bytes, total_bytes) = (Bytes::new(job.cur), Bytes::new(job.end));
    Ok((jobs > 0).then(|| Progress { done_bytes, total_bytes, ..Progress::default() }))
}

/// Until QEMU knows how much there is to copy, libvirt gives a total of one byte or none.
pub(crate) fn has_total(progress: &Progress) -> bool {
    progress.total_bytes > Bytes::new(1)
}

/// Aborts or pivots the disk's block job, and returns at once. The live definition shows when the job has ended.
pub(crate) fn end_job(domain: &Domain, target: &str, pivot: bool) -> Result<(), LibvirtError> {
    let target = c_string(target);
    let mut flags = sys::VIR_DOMAIN_BLOCK_JOB_ABORT_ASYNC;
    if pivot {
        flags |= sys::VIR_DOMAIN_BLOCK_JOB_ABORT_PIVOT;
    }
    // SAFETY: the domain and the name outlive the call.
    check_status(unsafe { sys::virDomainBlockJobAbort(domain.as_ptr(), target.as_ptr(), flags) })
        .map(drop)
}

/// The targets of the disks whose last I/O failed.
pub(crate) fn failed_disks(domain: &Domain) -> Vec<String> {
    const MAX_DISKS: usize = 256;
    let mut errors = [sys::virDomainDiskError { disk: std::ptr::null_mut(), error: 0 }; MAX_DISKS];
    // SAFETY: the domain is alive for the call, and the array has room for as many entries as it is said to.
    let count = unsafe {
        sys::virDomainGetDiskErrors(domain.as_ptr(), errors.as_mut_ptr(), MAX_DISKS as u32, 0)
    };
    let name = |error: &sys::virDomainDiskError| {
        // SAFETY: each entry that libvirt filled has a string from malloc, which is ours to free, and is freed once.
        unsafe {
            let name = CStr::from_ptr(error.disk).to_string_lossy().into_owned();
            libc::free(error.disk.cast());
            name
        }
    };
    errors.iter().take(count.max(0) as usize).map(name).collect()
}
