//! A short selection of `kindred-testbed faults`.

use testbed::machines::sandbox::Sandbox;
use testbed::stress::move_faults::MoveFaults;

#[test]
fn a_guest_stays_whole_through_a_killed_manager_libvirtd_and_qemu_and_a_full_state_disk_needs_root()
{
    let mut rig = MoveFaults::start(Sandbox::temporary().unwrap()).unwrap();
    for seed in 0..6 {
        println!("{}", rig.run(seed).unwrap());
    }
}
