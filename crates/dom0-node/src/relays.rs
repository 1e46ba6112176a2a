//! Gives VMs their relays, and says what this host lacks for that.

use std::fs;
use std::io;
use std::path::Path;

use backing::survey::CacheObstacle;
use model::VmId;
use protocol::relay::{Grant, Reader, Relay};
use vmm_bridge::RelayedBases;

const HOOK: &str = "/etc/libvirt/hooks/qemu.d/kindred";

/// Has the relay serve exactly these to the VM, and starts it unless it runs.
pub(crate) fn serve(
    RelayedBases { socket, vm, name, tenant, bases }: RelayedBases,
) -> io::Result<()> {
    let relay = Relay(socket);
    relay.grant(&Grant { reader: Reader { vm, name, tenant }, bases })?;
    relay.start().map(drop)
}

/// Like [`serve`], beside what the relay serves the VM already.
pub(crate) fn serve_more(mut relayed: RelayedBases) -> io::Result<()> {
    if let Ok(earlier) = Relay(relayed.socket.clone()).grant_of(relayed.vm) {
        relayed.bases = earlier.bases.into_iter().chain(relayed.bases).collect();
    }
    serve(relayed)
}

pub(crate) fn withdraw(relay: &Relay, vm: VmId, export: &str) -> io::Result<()> {
    let Ok(mut grant) = relay.grant_of(vm) else { return Ok(()) };
    grant.bases.remove(export);
    if grant.bases.is_empty() { relay.revoke(vm) } else { relay.grant(&grant) }
}

/// What would keep an attached VM from starting on this host.
pub(crate) fn host_obstacle() -> Option<CacheObstacle> {
    if !Path::new(HOOK).exists() {
        Some(CacheObstacle::NoHook)
    } else if lacks_selinux_module("/".as_ref()) {
        Some(CacheObstacle::SelinuxModuleMissing)
    } else {
        None
    }
}

/// semodule keeps each module in STORE/POLICY/active/modules/PRIORITY/NAME.
fn lacks_selinux_module(root: &Path) -> bool {
    let mode = fs::read_to_string(root.join("sys/fs/selinux/enforce"));
    let folders =
        |path: &Path| fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
    let policies = ["var/lib/selinux", "etc/selinux"].map(|store| folders(&root.join(store)));
    let mut priorities =
        policies.into_iter().flatten().flat_map(|it| folders(&it.join("active/modules")));
    mode.is_ok_and(|mode| mode.trim() == "1") && !priorities.any(|it| it.join("kindred").exists())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_module_is_missed_only_where_selinux_is_enforced() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        assert!(!lacks_selinux_module(root));
        fs::create_dir_all(root.join("sys/fs/selinux")).unwrap();
        for (mode, is_missed) in [("0", false), ("1", true)] {
            fs::write(root.join("sys/fs/selinux/enforce"), mode).unwrap();
            assert_eq!(lacks_selinux_module(root), is_missed);
        }
        fs::create_dir_all(root.join("var/lib/selinux/targeted/active/modules/400/kindred"))
            .unwrap();
        assert!(!lacks_selinux_module(root));
    }
}
