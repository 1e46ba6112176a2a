//! Follows libvirt's events, to know when the host's VMs have changed without asking.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::time::Duration;

use model::VmId;
use virt::sys;

use super::hypervisor::Hypervisor;
use super::session::{Session, check_status};
use crate::error::LibvirtError;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const KEEPALIVE_INTERVAL_SECONDS: i32 = 5;
/// A libvirtd that misses so many keepalive messages is taken to be gone.
const KEEPALIVE_COUNT: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Event {
    /// A VM has changed, or may have while events were not followed.
    Changed,
    /// Until the next [`Event::Changed`], changes go unnoticed.
    Lost,
}

struct Listener {
    hypervisor: Hypervisor,
    notify: Box<dyn Fn(Event) + Send + Sync>,
}

/// # Safety
/// `listener` must be a [`Listener`] that lives for ever, and `domain` must be alive.
unsafe fn on_event(domain: sys::virDomainPtr, listener: *mut c_void) {
    let mut uuid = [0; 16];
    // SAFETY: the caller vouches for the domain, and the buffer has the size of a UUID. The call does not go to libvirtd.
    let status = unsafe { sys::virDomainGetUUID(domain, uuid.as_mut_ptr()) };
    // SAFETY: the caller vouches for the listener.
    let listener = unsafe { &*listener.cast::<Listener>() };
    if status >= 0 {
        // So that a VM that arrives is found even while libvirt cannot list.
        listener.hypervisor.last_known.vms.lock().insert(VmId::from(u128::from_be_bytes(uuid)));
    }
    (listener.notify)(Event::Changed);
}

// Each kind of event has its own arguments between the domain and the listener.

unsafe extern "C" fn on_lifecycle(
    _: sys::virConnectPtr,
    domain: sys::virDomainPtr,
    _event: c_int,
    _detail: c_int,
    listener: *mut c_void,
) -> c_int {
    // SAFETY: libvirt passes the event's domain, and the pointer that was registered.
    unsafe { on_event(domain, listener) };
    0
}

unsafe extern "C" fn on_device(
    _: sys::virConnectPtr,
    domain: sys::virDomainPtr,
    _alias: *const c_char,
    listener: *mut c_void,
) {
    // SAFETY: as above.
    unsafe { on_event(domain, listener) }
}

unsafe extern "C" fn on_block_job(
    _: sys::virConnectPtr,
    domain: sys::virDomainPtr,
    _disk: *const c_char,
    _kind: c_int,
    _status: c_int,
    listener: *mut c_void,
) {
    // SAFETY: as above.
    unsafe { on_event(domain, listener) }
}

unsafe extern "C" fn on_metadata(
    _: sys::virConnectPtr,
    domain: sys::virDomainPtr,
    _kind: c_int,
    _namespace: *const c_char,
    listener: *mut c_void,
) {
    // SAFETY: as above.
    unsafe { on_event(domain, listener) }
}

/// Returns when the connection has broken.
fn listen(session: &Session, listener: &'static Listener) -> Result<(), LibvirtError> {
    let callbacks = [
        (sys::VIR_DOMAIN_EVENT_ID_LIFECYCLE, on_lifecycle as *const ()),
        (sys::VIR_DOMAIN_EVENT_ID_DEVICE_ADDED, on_device as *const ()),
        (sys::VIR_DOMAIN_EVENT_ID_DEVICE_REMOVED, on_device as *const ()),
        (sys::VIR_DOMAIN_EVENT_ID_BLOCK_JOB_2, on_block_job as *const ()),
        (sys::VIR_DOMAIN_EVENT_ID_METADATA_CHANGE, on_metadata as *const ()),
    ];
    let connection = &session.connection;
    let registrations = callbacks.map(|(event, callback)| {
        // SAFETY: libvirt takes every callback under one type, and calls it by the type of its event, which is the one
        // that it has here. The listener is never freed.
        check_status(unsafe {
            sys::virConnectDomainEventRegisterAny(
                connection.as_ptr(),
                std::ptr::null_mut(),
                event as c_int,
                std::mem::transmute::<*const (), sys::virConnectDomainEventGenericCallback>(
                    callback,
                ),
                std::ptr::from_ref(listener).cast_mut().cast(),
                None,
            )
        })
    });
    if registrations.iter().all(Result::is_ok) {
        // A driver in this process has no pings, and needs none.
        connection.set_keep_alive(KEEPALIVE_INTERVAL_SECONDS, KEEPALIVE_COUNT).ok();
        (listener.notify)(Event::Changed);
        while connection.is_alive().unwrap_or(false) {
            std::thread::sleep(CHECK_INTERVAL);
        }
        (listener.notify)(Event::Lost);
    }
    for &registration in registrations.iter().flatten() {
        // SAFETY: the connection is still open, and gave this number. Each registration would keep it from being freed.
        unsafe { sys::virConnectDomainEventDeregisterAny(connection.as_ptr(), registration) };
    }
    registrations.into_iter().try_for_each(|registration| registration.map(drop))
}

impl Hypervisor {
    /// Follows events until the process ends. Call it once, before any other call. `notify` must not block.
    pub fn follow_events(
        &self,
        notify: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<(), LibvirtError> {
        virt::event::event_register_default_impl()?;
        std::thread::spawn(|| {
            loop {
                if virt::event::event_run_default_impl().is_err() {
                    std::thread::sleep(CHECK_INTERVAL);
                }
            }
        });
        let listener = Listener { hypervisor: self.clone(), notify: Box::new(notify) };
        let listener: &'static Listener = Box::leak(Box::new(listener));
        std::thread::spawn(move || {
            loop {
                // The node's other calls report a libvirt that is away.
                listener.hypervisor.sessions.with_session(|session| listen(session, listener)).ok();
                std::thread::sleep(4 * CHECK_INTERVAL);
            }
        });
        Ok(())
    }
}
