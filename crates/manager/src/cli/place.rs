//! `kindred place`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ArgGroup;
use model::{Bytes, Snapshot, TenantName, Vm, VmName};
use vmm_bridge::Definition;

use super::console::{Console, read_input};
use super::offline::SnapshotOption;
use super::place_disk;
use crate::api::{Error, GetCurrentSnapshot};
use crate::reasons::{CommandError, InputError};
use crate::render;
use crate::render::vm::NEW_VM;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("new").args(["domain", "like", "memory", "disk"]).required(true).multiple(true)))]
pub(super) struct Options {
    /// The new VM's definition. The options below override what it says
    #[arg(value_name = "DOMAIN.xml")]
    domain: Option<PathBuf>,
    /// A VM that it will be like: in size, tenant, needs, and the data that it shares. With --disk, a disk with the same load
    #[arg(long, value_name = "NAME", conflicts_with = "domain")]
    like: Option<VmName>,
    /// Rules with patterns apply to it under this name
    #[arg(long)]
    name: Option<VmName>,
    #[arg(long, value_name = "SIZE")]
    memory: Option<Bytes>,
    #[arg(long, value_name = "N")]
    vcpus: Option<u32>,
    /// Its backing file. It goes beside that image's other clones
    #[arg(long, value_name = "PATH")]
    image: Option<String>,
    #[arg(long)]
    tenant: Option<TenantName>,
    #[command(flatten)]
    saved: SnapshotOption,
    #[command(flatten)]
    new_disk: place_disk::Options,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let mut snapshot = match options.saved.read()? {
        Some(saved) => saved,
        None => console.call(GetCurrentSnapshot)?.0,
    };
    if options.new_disk.disk.is_some() {
        let name = options.name.as_ref().map(VmName::as_str);
        let like = options.like.as_ref().map(VmName::as_str);
        return place_disk::run(options.new_disk, name, like, snapshot, console);
    }
    let unnamed: VmName = NEW_VM.parse()?;
    let blank = Vm::new(unnamed.clone(), None, Bytes::ZERO, 1);
    let vm = match (&options.domain, &options.like) {
        (Some(path), _) => from_definition(path, blank, &mut snapshot)?,
        (None, Some(like)) => like_other(like, blank, &snapshot)?,
        (None, None) => blank,
    };
    let vm = Vm {
        name: options.name.unwrap_or(vm.name),
        memory: options.memory.unwrap_or(vm.memory),
        vcpus: options.vcpus.unwrap_or(vm.vcpus),
        image: options.image.or(vm.image),
        tenant: options.tenant.or(vm.tenant),
        ..vm
    };
    let is_new = snapshot.vms.iter().all(|known| known.name != vm.name);
    ensure!(is_new, InputError::VmExists(vm.name));
    if let Some(like) = &options.like {
        copy_sharing(&mut snapshot, like, &vm.name);
    }
    let name = Some(vm.name.clone()).filter(|name| *name != unnamed);
    snapshot.vms.push(vm);
    snapshot.validate()?;
    let placed = planner::find_host(&snapshot, snapshot.vms.len() - 1)
        .map_err(|cause| CommandError::NoHostFits { vm: name.clone(), cause })?;
    console.show(&placed.step, |page| render::vm::placed_vm(page, name.as_ref(), &placed))
}

fn from_definition(path: &Path, blank: Vm, snapshot: &mut Snapshot) -> Result<Vm> {
    let definition = read_input(path, Definition::read)?;
    // A snapshot that was written by hand says nothing of what its hosts provide.
    let hosts_provide = snapshot.hosts.iter().any(|host| !host.provides.is_empty());
    let needs = definition.needs.iter().filter(|_| hosts_provide);
    // One without typed needs, as release 0.1.0 wrote them, is matched by its words.
    let is_typed = !snapshot.need_codes.is_empty();
    let needs =
        needs.map(|need| if is_typed { snapshot.need_codes.add(need) } else { need.to_string() });
    Ok(Vm {
        image: definition.backing_file(),
        needs: needs.collect(),
        name: definition.name.unwrap_or(blank.name),
        memory: definition.memory,
        vcpus: definition.vcpus,
        tenant: definition.tenant,
        page_size: definition.page_size,
        ..blank
    })
}

fn like_other(like: &VmName, blank: Vm, snapshot: &Snapshot) -> Result<Vm, Error> {
    let other = snapshot.vms.iter().find(|known| known.name == *like);
    let other = other.ok_or_else(|| Error::unknown_vm(like, snapshot))?;
    let mut vm =
        Vm { name: blank.name, host: None, moving_to: None, state: blank.state, ..other.clone() };
    vm.set_immovable([]);
    Ok(vm)
}

/// Makes the new VM read whatever the other one reads, in epochs and in storms.
fn copy_sharing(snapshot: &mut Snapshot, from: &VmName, to: &VmName) {
    let of_epochs =
        snapshot.sharing.iter_mut().chain(snapshot.earlier_sharing.iter_mut().flatten());
    let of_storms = snapshot.history.iter_mut().flat_map(|history| history.classes_mut());
    for class in of_epochs.chain(of_storms).filter(|class| class.vms.contains(from)) {
        class.vms.push(to.clone());
    }
}
