//! The calls on disks that the virt crate does not wrap.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_int};

use model::Bytes;
use model::inventory::Progress;
use virt::domain::Domain;
use virt::sys;

use crate::LibvirtError;
use crate::session::checked;

/// Above the number that any driver gives.
const MAX_STATISTICS: usize = 16;

fn text(words: &str) -> CString {
    CString::new(words).unwrap_or_default()
}

/// By libvirt's names, such as `rd_total_times`.
pub(crate) fn statistics(domain: &Domain, target: &str) -> Option<HashMap<String, u64>> {
    // SAFETY: all zeroes is a valid parameter, as it is of integers and arrays of them.
    let mut parameters: [sys::virTypedParameter; MAX_STATISTICS] = unsafe { std::mem::zeroed() };
    let (target, mut count) = (text(target), MAX_STATISTICS as c_int);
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

fn number(name: &str, value: u64) -> sys::virTypedParameter {
    // SAFETY: as above.
    let mut parameter: sys::virTypedParameter = unsafe { std::mem::zeroed() };
    parameter.field.iter_mut().zip(name.bytes()).for_each(|(slot, letter)| *slot = letter as _);
    (parameter.type_, parameter.value.ul) = (sys::VIR_TYPED_PARAM_ULLONG as c_int, value);
    parameter
}

/// Of the running VM alone. 0 is no limit.
pub(super) fn limit_reads(
    domain: &Domain,
    target: &str,
    per_second: u64,
    group: Option<&str>,
) -> Result<(), LibvirtError> {
    let (target, name) = (text(target), text(group.unwrap_or_default()));
    let mut parameters = [number("read_iops_sec", per_second), number("group_name", 0)];
    (parameters[1].type_, parameters[1].value.s) =
        (sys::VIR_TYPED_PARAM_STRING as c_int, name.as_ptr().cast_mut());
    let (count, live) = (1 + c_int::from(group.is_some()), sys::VIR_DOMAIN_AFFECT_LIVE);
    // SAFETY: the domain, the strings and the parameters outlive the call, which only reads them.
    checked(unsafe {
        sys::virDomainSetBlockIoTune(
            domain.as_ptr(),
            target.as_ptr(),
            parameters.as_mut_ptr(),
            count,
            live,
        )
    })
    .map(drop)
}

/// `destination` is a `<disk>`, and `bandwidth` is per second.
pub(super) fn start_copy(
    domain: &Domain,
    target: &str,
    destination: &str,
    bandwidth: Bytes,
    flags: u32,
) -> Result<(), LibvirtError> {
    let mut limit = number("bandwidth", bandwidth.get());
    let (target, destination) = (text(target), text(destination));
    // SAFETY: the domain, the strings and the one parameter outlive the call.
    checked(unsafe {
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

/// `None` if the disk has no block job.
pub(crate) fn progress(domain: &Domain, target: &str) -> Result<Option<Progress>, LibvirtError> {
    let (target, mut job) =
        (text(target), sys::virDomainBlockJobInfo { type_: 0, bandwidth: 0, cur: 0, end: 0 });
    // SAFETY: the domain, the name and the record outlive the call.
    let jobs = checked(unsafe {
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

/// Only asks for the end. The live definition shows when it has come.
pub(super) fn end(domain: &Domain, target: &str, pivot: bool) -> Result<(), LibvirtError> {
    let (target, flags) = (
        text(target),
        sys::VIR_DOMAIN_BLOCK_JOB_ABORT_ASYNC
            | if pivot { sys::VIR_DOMAIN_BLOCK_JOB_ABORT_PIVOT } else { 0 },
    );
    // SAFETY: the domain and the name outlive the call.
    checked(unsafe { sys::virDomainBlockJobAbort(domain.as_ptr(), target.as_ptr(), flags) })
        .map(drop)
}
