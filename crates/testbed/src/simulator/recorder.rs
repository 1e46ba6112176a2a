//! `kindred-testbed record`: traces of real work in Debian guests, which the simulator replays.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use model::Bytes;

use crate::cluster::ordinary::{CloneSpec, OrdinaryCluster};
use crate::machines::host::Libvirt;
use crate::machines::sandbox::Sandbox;
use crate::support::parallel::one_per_core;
use crate::support::wait::{catch_interrupts, wait_for};

/// The recorder's buffer takes a sixth of it.
const GUEST_MEMORY: Bytes = Bytes::mib(768);
const WORK_TIMEOUT: Duration = Duration::from_secs(900);

struct Recording {
    /// `KIND-VARIANT`, and a number for a further run. The kind `boot` is recorded from before the root is mounted.
    name: &'static str,
    golden_image: &'static str,
    /// A case of `shell/golden-work.sh`.
    work: &'static str,
}

/// The longest come first.
const RECORDINGS: [Recording; 9] = [
    Recording { name: "build-googletest", golden_image: "build", work: "googletest" },
    Recording { name: "build-mux", golden_image: "build", work: "mux" },
    Recording { name: "boot-classroom", golden_image: "classroom", work: "classroom" },
    Recording { name: "boot-web", golden_image: "web", work: "web" },
    Recording { name: "boot-web.2", golden_image: "web", work: "web" },
    Recording { name: "boot-build", golden_image: "build", work: "compilers" },
    Recording { name: "blast-16s", golden_image: "lab", work: "16s" },
    Recording { name: "blast-ssu", golden_image: "lab", work: "ssu" },
    Recording { name: "blast-lsu", golden_image: "lab", work: "lsu" },
];

#[derive(clap::Args)]
pub struct Options {
    /// Make only these [default: all]
    #[arg(value_name = "NAME", value_parser = RECORDINGS.map(|recording| recording.name))]
    names: Vec<String>,
    /// The folder to write them to
    #[arg(long, value_name = "DIR", default_value = "crates/testbed/recordings")]
    output: PathBuf,
}

pub fn run(options: &Options) -> Result<()> {
    catch_interrupts()?;
    let is_wanted = |recording: &&Recording| {
        options.names.is_empty() || options.names.iter().any(|name| name == recording.name)
    };
    let wanted: Vec<&Recording> = RECORDINGS.iter().filter(is_wanted).collect();
    let mut golden_images: Vec<&str> = wanted.iter().map(|each| each.golden_image).collect();
    golden_images.sort_unstable();
    golden_images.dedup();
    fs::create_dir_all(&options.output)?;
    let cluster = OrdinaryCluster::start(Sandbox::temporary()?, &[Libvirt::V9], &golden_images)?;

    // Each guest has a core to itself, so that the others do not stretch its times.
    one_per_core(wanted, |recording| {
        let trace = record(&cluster, recording).context(recording.name)?;
        let path = options.output.join(format!("{}.trace.gz", recording.name));
        save(&trace, &path)?;
        println!("Wrote {}.", path.display());
        Ok(())
    })
}

/// Runs the work in a new clone, and returns the recorder's output.
fn record(cluster: &OrdinaryCluster, recording: &Recording) -> Result<String> {
    let host = &cluster.site.hosts[0];
    let includes_boot = recording.name.starts_with("boot-");
    let trace_file = host.folder.join(format!("{}.trace", recording.name));
    let port = format!(
        "--channel=file,path={},target.type=virtio,target.name=recording",
        trace_file.display()
    );
    let clone = CloneSpec {
        is_full_copy: false,
        name: recording.name,
        golden_image: recording.golden_image,
        memory: GUEST_MEMORY,
        kernel_arguments: if includes_boot { "record=yes" } else { "" },
        virt_install_options: &[port],
    };
    let guest = cluster.define_clone(host, &clone)?;
    guest.boot(host)?;
    if !includes_boot {
        guest.run(host, "record start")?;
    }
    guest.run_within(host, &format!("work {}", recording.work), WORK_TIMEOUT)?;
    guest.run(host, "record stop")?;
    let trace = wait_for("the end of the trace", || {
        let trace = fs::read_to_string(&trace_file)?;
        ensure!(
            trace.contains("\n# dropped ") && trace.ends_with('\n'),
            "it is still being written"
        );
        Ok(trace)
    })?;
    host.virsh(&["destroy", &guest.name])?;
    ensure!(trace.ends_with("\n# dropped 0\n"), "the recorder dropped blocks");
    Ok(trace)
}

/// Adds the guest's memory as a comment, since it decides what a guest has to read again.
fn save(trace: &str, path: &Path) -> Result<()> {
    let (header, events) = trace.split_once('\n').context("the trace is empty")?;
    let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
    let mut compressed = GzEncoder::new(file, Compression::best());
    write!(compressed, "{header}\n# guest-memory {GUEST_MEMORY}\n{events}")?;
    compressed.finish()?;
    Ok(())
}
