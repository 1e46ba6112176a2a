//! The repairs after a broken migration, against libvirt's test driver.

use model::VmId;
use model::inventory::{Activity, Presence, Repair};
use virt::connect::Connect;
use vmm_bridge::Hypervisor;

const HOST: &str = "test:///default";

#[test]
fn a_repair_acts_only_on_the_state_that_it_is_meant_for() {
    // All connections of one process see the same host.
    let (hypervisor, connection) =
        (Hypervisor::new(HOST.to_owned()), Connect::open(Some(HOST)).unwrap());
    let domain = connection.lookup_domain_by_name("test").unwrap();
    let vm = VmId(domain.uuid().unwrap());
    let define =
        Repair::Define(hypervisor.read(vm, move |session| session.saved_definition(vm)).unwrap());
    let make = |repair: &Repair| {
        let repair = repair.clone();
        hypervisor.change(vm, move |session| session.repair(vm, &repair))
    };
    let shown = || {
        hypervisor.presence(vm).unwrap().map(|Presence { activity, is_saved }| (activity, is_saved))
    };
    for repair in [Repair::Discard, Repair::Resume, Repair::Undefine, define.clone()] {
        assert!(make(&repair).is_err() && shown() == Some((Activity::Running, true)), "{repair:?}");
    }
    domain.suspend().unwrap();
    assert!([Repair::Discard, Repair::Resume].iter().all(|repair| make(repair).is_err()));
    domain.undefine().unwrap();
    make(&define).unwrap();
    assert_eq!(shown(), Some((Activity::Paused, true)));
    domain.destroy().unwrap();
    make(&Repair::Undefine).unwrap();
    assert_eq!(shown(), None);
}
