//! `scripts/demo`: the main job, shown through the commands that an operator would type.

mod console;
mod datastores;
pub mod storm_savings;
pub mod storms;
mod tiny;

use std::path::Path;

use anyhow::{Result, ensure};

use self::console::narrate;
use self::datastores::DatastoreDemo;
use self::storms::StormDemo;
use crate::cluster::tiny::TinyCluster;
use crate::machines::sandbox::Sandbox;
use crate::support::programs::built;
use crate::support::wait::{catch_interrupts, not_interrupted};

const FOLDER: &str = "/var/tmp/kindred-demo";

#[derive(clap::Args)]
pub struct Options {
    /// Picks the first placement
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Run seven tiny guests that read their files in a loop instead, in two minutes
    #[arg(long, conflicts_with_all = ["storage", "xen"])]
    quick: bool,
    /// Balance three datastores instead
    #[arg(long)]
    storage: bool,
    /// Run on two emulated Xen hosts instead
    #[arg(long, conflicts_with = "storage")]
    xen: bool,
    /// Leave the cluster up to explore
    #[arg(long)]
    keep: bool,
    /// Remove a cluster that --keep left up
    #[arg(long, conflicts_with_all = ["seed", "keep"])]
    down: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = Path::new(FOLDER);
    if options.down {
        return Sandbox::remove(folder);
    }
    ensure!(!folder.exists(), "a demo cluster is up already; remove it with `scripts/demo --down`");
    catch_interrupts()?;
    let (shown, mut site) = if options.storage {
        narrate(
            "Starting two libvirt hosts and three datastores of different speed, inside namespaces. All eight disks lie on one.",
        );
        let demo = DatastoreDemo::start(Sandbox::new(folder)?, options.seed)?;
        (demo.show(), demo.site)
    } else if options.xen {
        narrate(
            "Booting two Xen hosts under emulation, with shared storage, and defining five paravirtual guests.",
        );
        let mut cluster = TinyCluster::start_on_xen(Sandbox::new(folder)?, options.seed)?;
        (tiny::show_on_xen(&mut cluster), cluster.site)
    } else if options.quick {
        narrate(
            "Starting three libvirt hosts and their storage, inside namespaces, and defining seven guests.",
        );
        let mut cluster = TinyCluster::start(Sandbox::new(folder)?, options.seed)?;
        (tiny::show(&mut cluster), cluster.site)
    } else {
        narrate(
            "Starting three hosts inside namespaces, h1 with libvirt 9 and the others with libvirt 11. Their pools lie \
             on a shared folder, with two golden images of Debian.",
        );
        let mut demo = StormDemo::start(Sandbox::new(folder)?, options.seed)?;
        (demo.show().map(drop), demo.cluster.site)
    };
    if shown.is_err() && not_interrupted().is_ok() {
        site.sandbox.print_logs();
    }
    if options.keep && not_interrupted().is_ok() {
        site.sandbox.keep()?;
        narrate(
            "The cluster stays up. Explore it as root, and remove it with `scripts/demo --down`.",
        );
        println!("export KINDRED_DIR={}", site.manager_dir().display());
        println!("{} status", built("kindred")?.display());
        println!("{} user add admin --role approver", built("kindred")?.display());
        let hub = site.sandbox.hub().command_on_its_network("socat");
        let words: Vec<_> = hub.get_args().map(|word| word.to_string_lossy()).collect();
        let inside = format!("nsenter {} - TCP\\:127.0.0.1\\:7422", words.join(" "));
        println!(
            "socat TCP-LISTEN:7422,bind=127.0.0.1,fork,reuseaddr 'EXEC:{inside}'    # http://127.0.0.1:7422/"
        );
        let virsh = site.hosts[0].virsh_command();
        let words = virsh.get_args().map(|word| format!("'{}'", word.display()));
        println!("nsenter {} list", words.collect::<Vec<_>>().join(" "));
        println!("tail {FOLDER}/logs/*");
    } else {
        narrate("Removing the cluster.");
    }
    shown
}
