//! `kindred snapshot`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use backing::Base;
use model::{Bytes, HostName, Snapshot};
use vmm_bridge::{DiskImage, ReadOnlyInventory};

use super::console::{Console, print_json};
use crate::api::{GetPlanSnapshot, GetSnapshot};
use crate::assemble::{SampledImages, estimated_snapshot};
use crate::home::replace_file;
use crate::reasons::InputError;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Write to this file, as TOML if its name ends in .toml [default: JSON on standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Save the snapshot from which this plan was made, instead of the last epoch's
    #[arg(long, value_name = "ID")]
    plan: Option<i64>,
    /// Add the stable code beside each sentence, which takes version 2 of the format
    #[arg(long)]
    codes: bool,
    /// Read these hosts through libvirt alone, read-only and with no manager, and estimate sharing from backing files
    #[arg(long, value_name = "URI", num_args = 1.., conflicts_with = "plan")]
    connect: Vec<String>,
    /// With --connect: a folder or device path that leads to the same data on every host. May be repeated
    #[arg(long, value_name = "PATH", requires = "connect")]
    shared_path: Vec<PathBuf>,
    /// With --connect: take every host to have Kindred's cache
    #[arg(long, requires = "connect")]
    with_cache: bool,
    /// With --connect: read so much of each running VM's image, where this machine has it under the same path, to find
    /// what full copies share [default: 4 GiB]
    #[arg(long, value_name = "SIZE", requires = "connect", num_args = 0..=1, default_missing_value = "4 GiB")]
    sample: Option<Bytes>,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let mut snapshot = match options.plan {
        _ if !options.connect.is_empty() => estimate(&options)?,
        Some(id) => console.call(GetPlanSnapshot(id))?.0,
        None => console.call(GetSnapshot { codes: true })?.0,
    };
    // Programs that were written for version 1 refuse a snapshot with codes.
    if !options.codes {
        snapshot.remove_codes();
    }
    let Some(path) = options.output else { return print_json(&snapshot) };
    let is_toml = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
    let text = if is_toml {
        toml::to_string(&snapshot)?
    } else {
        serde_json::to_string_pretty(&snapshot)? + "\n"
    };
    replace_file(&path, text.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
}

fn estimate(options: &Options) -> Result<Snapshot> {
    if let Some(path) = options.shared_path.iter().find(|path| !path.is_absolute()) {
        bail!(InputError::RelativeSharedPath(path.clone()));
    }
    let mut hosts: Vec<(HostName, ReadOnlyInventory)> = Vec::new();
    for (position, uri) in options.connect.iter().enumerate() {
        ensure!(!options.connect[..position].contains(uri), InputError::UriGivenTwice(uri.clone()));
        let host = vmm_bridge::read_only_inventory(uri, &options.shared_path)?;
        let is_same = |other: &ReadOnlyInventory| {
            other.uuid.is_some() && other.uuid == host.uuid && other.host_name == host.host_name
        };
        if let Some((name, _)) = hosts.iter().find(|(_, other)| is_same(other)) {
            bail!(InputError::HostGivenTwice { uri: uri.clone(), host: name.clone() });
        }
        let is_taken = hosts.iter().any(|(name, _)| name.as_str() == host.host_name);
        let suffix = if is_taken { format!(" ({})", position + 1) } else { String::new() };
        let name: HostName = format!("{}{suffix}", host.host_name).parse()?;
        program::remark(messages::host_read(&name, host.inventory.domains.len()));
        hosts.push((name, host));
    }
    let disks: Vec<&DiskImage> = hosts.iter().flat_map(|(_, host)| &host.images).collect();
    let sampled = options.sample.map(|limit| sample_images(&disks, limit));
    let snapshot = estimated_snapshot(hosts, options.with_cache, sampled);
    snapshot.validate().context("libvirt's answers make no sound snapshot")?;
    Ok(snapshot)
}

/// A base that several VMs have is read once.
fn sample_images(disks: &[&DiskImage], limit: Bytes) -> SampledImages {
    let mut errors = Vec::new();
    let mut bases: Vec<(Base, Vec<_>)> = Vec::new();
    for disk in disks {
        let reader = (disk.vm, disk.read);
        match vmm_bridge::cacheable_part(&disk.image) {
            Ok(base) => match bases.iter_mut().find(|(known, _)| *known == base) {
                Some((_, readers)) => readers.push(reader),
                None => bases.push((base, vec![reader])),
            },
            Err(error) => errors.push(error.to_string()),
        }
    }
    let mut images = Vec::new();
    let count = bases.len();
    for ((base, readers), number) in bases.into_iter().zip(1..) {
        base.top()
            .iter()
            .for_each(|top| program::remark(messages::sampling(&top.path, number, count)));
        match vmm_bridge::sample_content(&base, SampledImages::RATE, limit) {
            Ok(sample) => images.push((sample, readers)),
            Err(error) => errors.push(error.to_string()),
        }
    }
    SampledImages { images, unread: errors.first().map(|first| (errors.len(), first.clone())) }
}
