//! `kindred place`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::ArgGroup;
use model::{Bytes, Snapshot, TenantName, Vm, VmName};
use vmm_bridge::Definition;

use super::plan::Source;
use super::{place_disk, read_input};
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::Output;
use crate::{BadInput, unknown};

/// Unlikely to match the name patterns of rules.
const UNNAMED: &str = "(new VM)";

#[derive(clap::Args)]
#[command(group(ArgGroup::new("new").args(["domain", "like", "memory", "disk"]).required(true).multiple(true)))]
pub(crate) struct Options {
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
    source: Source,
    #[command(flatten)]
    new_disk: place_disk::Options,
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let mut snapshot: Snapshot =
        options.source.saved()?.map_or_else(|| call(home, Call::Outlook), Ok)?;
    if options.new_disk.disk.is_some() {
        let [name, like] =
            [&options.name, &options.like].map(|name| name.as_ref().map(VmName::as_str));
        return place_disk::run(options.new_disk, name, like, snapshot, output);
    }
    let mut vm = Vm::new(UNNAMED.parse()?, None, Bytes::ZERO, 1);
    if let Some(path) = &options.domain {
        let definition = read_input(path, Definition::read)?;
        let (image, needs) = (definition.backing_file(), definition.needs);
        // A snapshot that was written by hand says nothing of what its hosts provide.
        let needs = if snapshot.hosts.iter().all(|host| host.provides.is_empty()) {
            Vec::new()
        } else {
            needs
        };
        let name = definition.name.unwrap_or(vm.name);
        vm = Vm {
            image,
            needs,
            tenant: definition.tenant,
            page_size: definition.page_size,
            ..Vm::new(name, None, definition.memory, definition.vcpus)
        };
    }
    if let Some(like) = &options.like {
        let twin = snapshot.vms.iter().find(|known| known.name == *like);
        let twin = twin.ok_or_else(|| {
            unknown("VM", like.as_str(), snapshot.vms.iter().map(|vm| vm.name.as_str()))
        })?;
        vm = Vm {
            name: vm.name,
            host: None,
            immovable: None,
            moving_to: None,
            state: vm.state,
            ..twin.clone()
        };
    }
    let vm = Vm {
        name: options.name.unwrap_or(vm.name),
        memory: options.memory.unwrap_or(vm.memory),
        vcpus: options.vcpus.unwrap_or(vm.vcpus),
        image: options.image.or(vm.image),
        tenant: options.tenant.or(vm.tenant),
        ..vm
    };
    let is_new = snapshot.vms.iter().all(|known| known.name != vm.name);
    ensure!(
        is_new,
        BadInput(format!(
            "there is a VM named {} already; give the new one another with --name",
            vm.name
        ))
    );
    let sharing = snapshot.sharing.iter_mut().chain(snapshot.earlier_sharing.iter_mut().flatten());
    sharing
        .chain(snapshot.history.iter_mut().flat_map(|history| history.classes_mut()))
        .filter(|class| options.like.as_ref().is_some_and(|like| class.vms.contains(like)))
        .for_each(|class| class.vms.push(vm.name.clone()));
    let name = if vm.name.as_str() == UNNAMED { "the new VM" } else { vm.name.as_str() }.to_owned();
    snapshot.vms.push(vm);
    snapshot.validate()?;
    let step = planner::place(&snapshot, snapshot.vms.len() - 1)
        .map_err(|reason| anyhow!("no host can take {name}: {reason}"))?;
    output.show(&step, |page| {
        page.line(format!(
            "Put {name} on {}: it {}.",
            step.to,
            step.reason.trim_start_matches("needs a host, and ")
        ))
    })
}
