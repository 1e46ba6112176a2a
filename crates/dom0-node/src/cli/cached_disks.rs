//! `kindred-node cached-disks`: what would break on this host without its cache.

use std::path::Path;

use anyhow::{Result, ensure};
use model::text::{list, printable};
use protocol::cache::Sockets;
use vmm_bridge::Hypervisor;

use super::render;
use crate::config::{self, Config};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(dir: &Path, options: &Options) -> Result<()> {
    let (libvirt, socket) = match Config::load(dir)? {
        Some(config) => (config.libvirt, config.cache_socket),
        None => (vmm_bridge::local_uri(), config::default_cache_socket()),
    };
    let hypervisor = Hypervisor::new(libvirt).with_storage(Vec::new(), Sockets(socket).folder());
    let (mut all_exports, unread) = hypervisor.cache_exports_and_unread_vms()?;
    all_exports.sort_by(|a, b| a.name.cmp(&b.name));
    let text = if options.json {
        render::cached_disks_json(&all_exports)
    } else {
        render::cached_disks(&all_exports)
    };
    program::print(&text)?;
    // The package stops the cache on an empty list, which must therefore be a whole one.
    ensure!(
        unread.is_empty(),
        "the list may lack disks: libvirt does not answer for {}",
        printable(&list(unread, 5))
    );
    Ok(())
}
