//! What release 0.1.0 wrote into a VM's definition still leads back, on libvirt's test driver.

use std::ops::ControlFlow;

use model::VmId;
use virt::connect::Connect;
use vmm_bridge::{Definition, Hypervisor, LibvirtError};

const HOST: &str = "test:///default";
const ATTACHED: &str = include_str!("../../../fixtures/0.1.0/web-attached.xml");
const PLAIN: &str = include_str!("../../../fixtures/0.1.0/web-plain.xml");

fn detach(hypervisor: &Hypervisor, vm: VmId) -> Result<(), LibvirtError> {
    hypervisor.change(vm, move |session| {
        let outcome = session.detach(vm, "vda", |_, _| Ok(ControlFlow::<()>::Continue(())))?;
        assert!(outcome.is_continue());
        Ok(())
    })
}

#[test]
fn a_disk_that_it_attached_is_offered_and_can_be_detached() {
    let connection = Connect::open(Some(HOST)).unwrap();
    let for_test_driver =
        ATTACHED.replace("type='qemu' ", "type='test' ").replace("x86_64", "i686");
    let vm = VmId(connection.define_domain_xml(&for_test_driver).unwrap().uuid().unwrap());
    let hypervisor =
        Hypervisor::new(HOST.to_owned()).with_storage(Vec::new(), "/run/kindred/nbd.sock.d".into());
    assert_eq!(hypervisor.cache_exports().unwrap()[0].disks[0].image, "web.img");

    detach(&hypervisor, vm).unwrap();
    let saved = hypervisor.read(vm, move |session| session.saved_definition(vm)).unwrap();
    let [now, plain] = [&saved, PLAIN].map(|xml| Definition::read(xml.as_bytes()).unwrap());
    assert_eq!(now.disks, plain.disks);
    assert!(now.has_channel && !saved.contains("error_policy"), "{saved}");
}

#[test]
fn a_copy_of_its_definition_goes_back_to_the_first_source_only_with_the_same_image() {
    let connection = Connect::open(Some(HOST)).unwrap();
    let hypervisor =
        Hypervisor::new(HOST.to_owned()).with_storage(Vec::new(), "/run/copies.d".into());
    let detach_copy = |number: u128, image: &str| {
        let vm = VmId::from(number);
        let copy = (ATTACHED.replace("type='qemu' ", "type='test' ").replace("x86_64", "i686"))
            .replace("<name>web<", &format!("<name>copy{number}<"))
            .replace("<uuid>088c5fa4-87ab-402f-9d57-d6e4a703e563", &format!("<uuid>{vm}"))
            .replace("/run/kindred/nbd.sock.d", "/run/copies.d")
            .replace(
                "<source protocol='nbd' name='web.img'>",
                &format!("<source protocol='nbd' name='{image}'>"),
            );
        connection.define_domain_xml(&copy).unwrap();
        detach(&hypervisor, vm)
    };
    detach_copy(1, "web.img").unwrap();
    let refusal = detach_copy(2, "copy.img").unwrap_err().to_string();
    assert!(refusal.contains("now has the image copy.img"), "{refusal}");
}
