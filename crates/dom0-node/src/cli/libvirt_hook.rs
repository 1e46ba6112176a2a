//! `kindred-node libvirt-hook`: gives each VM that libvirt starts or takes in its relay, and tells the cache of it. It needs no running node.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use model::Bytes;
use model::text::{printable, shell_word};
use protocol::cache::{Sockets, Startup};
use protocol::relay::Relay;
use vmm_bridge::{ChangedBase, NamedSocket};

use crate::relays;

/// libvirt waits for its hook, so a cache that hangs is left to QEMU's own error.
const CACHE_TIMEOUT: Duration = Duration::from_secs(5);
/// The most that libvirt itself passes on.
const MAX_XML: Bytes = Bytes::mib(32);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(allow_hyphen_values = true)]
    vm: String,
    /// Such as prepare or migrate
    operation: String,
    #[arg(hide = true, allow_hyphen_values = true)]
    rest: Vec<String>,
}

fn startup(Options { vm, operation, .. }: &Options) -> Option<Startup> {
    match operation.as_str() {
        "migrate" => Some(Startup::Migration),
        "restore" => Some(Startup::Restore),
        "prepare" => Some(Startup::Launch),
        "started" if vmm_bridge::is_receiving_storage(vm) => Some(Startup::StorageCopy),
        "started" | "release" => Some(Startup::Over),
        _ => None,
    }
}

fn check_launch(vm: &str, xml: &str, socket: &NamedSocket) -> Result<()> {
    vmm_bridge::check_backing_chains(xml)?;
    vmm_bridge::check_duplicate_images(xml)?;
    let cache = Sockets(socket.cache.clone());
    for ChangedBase { disk, file, image } in vmm_bridge::changed_bases(xml) {
        let tenant = socket.exports.tenant.clone();
        let original = file.display().to_string();
        // The start does not wait for the end of a long comparison, since a reinstalled base differs near its start.
        if let Some(difference) = cache.find_difference(image.clone(), tenant, original) {
            bail!(
                "the backing file of disk {disk} has changed since it was attached, and the cache's image {} has not followed: {}. Copy the file there, or run `kindred cache detach {} {disk} --unchecked`",
                printable(&image),
                printable(&difference),
                shell_word(vm)
            );
        }
    }
    Ok(())
}

fn follow_with_relays(operation: &str, xml: &str) -> Result<()> {
    match operation {
        "prepare" => {
            for relayed in vmm_bridge::relayed_bases(xml)? {
                relays::serve(relayed).context("its attached disks have no relay")?;
            }
        }
        "release" => {
            for (vm, socket) in vmm_bridge::named_relays(xml) {
                Relay(socket).revoke(vm).ok();
            }
        }
        _ => {}
    }
    Ok(())
}

/// An error makes libvirt refuse to start the VM. So it fails only if the VM would read wrong data or could not start
/// anyway, and never because the cache is away.
pub(crate) fn run(options: &Options) -> Result<()> {
    let Some(startup) = startup(options) else { return Ok(()) };
    let Ok(xml) = model::text::read(std::io::stdin(), MAX_XML) else { return Ok(()) };
    follow_with_relays(&options.operation, &xml)?;
    let sockets = vmm_bridge::named_sockets(&xml).unwrap_or_default();
    if startup == Startup::Launch && !sockets.is_empty() {
        check_launch(&options.vm, &xml, &sockets[0])?;
    }
    for NamedSocket { cache, exports, is_own } in sockets {
        let cache = Sockets(cache);
        // Another VM's socket that is open already keeps the exports that its own VM gave it.
        if !is_own && UnixStream::connect(cache.of_vm(exports.vm)).is_ok() {
            continue;
        }
        if let Err(error) = cache.announce(exports, startup, CACHE_TIMEOUT) {
            tracing::warn!(vm = options.vm, "the cache was not told: {error}");
        }
    }
    Ok(())
}
