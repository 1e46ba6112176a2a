//! The command line of kindred-node.

mod cached_disks;
mod join;
mod libvirt_hook;
mod render;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use protocol::token::TokenError;

use crate::service;

/// Kindred's daemon for one libvirt host.
#[derive(Parser)]
#[command(name = "kindred-node", version)]
struct Arguments {
    /// Where this node keeps its key and its configuration, node.toml
    #[arg(long, global = true, env = "KINDRED_NODE_DIR", default_value = "/var/lib/kindred-node")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add this host to a cluster
    Join(join::Options),
    /// Run the node
    Serve,
    /// List the disks of this host's VMs that are behind its cache, each as VM: IMAGE
    CachedDisks(cached_disks::Options),
    /// For libvirt's QEMU hook: tell the cache of a VM that starts or arrives, whose XML is on standard input
    LibvirtHook(libvirt_hook::Options),
}

pub fn main() -> ! {
    let Arguments { dir, command } = program::arguments();
    program::logs::start("dom0_node");
    program::allow_many_files();
    // One thread is plenty, whatever the host has, and messages then cross no threads.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = match command {
            Command::Join(options) => runtime.block_on(join::run(&dir, options)),
            Command::Serve => runtime.block_on(service::run(&dir)),
            Command::CachedDisks(options) => cached_disks::run(&dir, &options),
            Command::LibvirtHook(options) => libvirt_hook::run(&options),
        };
        // libvirt finishes a peer-to-peer migration without us, so its call is not waited for.
        runtime.shutdown_background();
        outcome
    });
    let status = program::conclude(outcome, |error| {
        program::is_bad_input(error) || error.is::<TokenError>()
    });
    // Skip the exit handlers. Those of libvirt's libraries would free memory that threads inside libvirt still use.
    signal_hook::low_level::exit(status.into())
}
