//! A snapshot's VMs. Several hosts list one VM while it migrates, or when it is defined on all of them.

use std::collections::HashMap;

use model::inventory::{Activity, Domain, Obstacle};
use model::{CacheKind, NeedTable, Sentence, Vm, VmId, VmName};

use crate::config::Config;
use crate::records::HostInventory;

/// One host's entry for a VM.
#[derive(Clone, Copy)]
struct Listing<'a> {
    host: &'a HostInventory,
    domain: &'a Domain,
}

impl Listing<'_> {
    fn is_active(&self) -> bool {
        self.domain.activity != Activity::Stopped
    }

    fn is_known_active(&self) -> bool {
        self.is_active() && self.host.answers()
    }

    /// The VM counts as being on the host whose listing ranks highest.
    fn rank(&self) -> impl Ord + use<> {
        let activity = self.domain.activity;
        let is_migrating = activity == Activity::Migrating;
        // A target that still receives the VM does not have it, even if its source is out of reach.
        let has_it = self.host.answers() && !is_migrating;
        // Where both ends look alike, a drained host must not look empty.
        let is_source = (!self.domain.is_incoming, self.host.drained && is_migrating);
        (self.is_active(), has_it, activity, is_source, self.host.answers())
    }
}

/// Where a VM counts as being.
struct Placement<'a> {
    listing: Listing<'a>,
    is_migrating: bool,
    /// Another host on which it is active.
    other_end: Option<&'a HostInventory>,
}

/// Gives each VM once, in the order of their names, and the domain of each.
pub(super) fn all(
    config: &Config,
    hosts: &[HostInventory],
    needs: &mut NeedTable,
) -> (Vec<Vm>, Vec<Domain>) {
    let placements = placements(hosts);
    let mut name_counts: HashMap<&VmName, usize> = HashMap::new();
    for placement in &placements {
        *name_counts.entry(&placement.listing.domain.name).or_default() += 1;
    }
    let vms = placements.iter().map(|placement| {
        let domain = placement.listing.domain;
        let has_namesake = name_counts[&domain.name] > 1;
        (vm(config, placement, has_namesake, needs), domain.clone())
    });
    vms.unzip()
}

fn placements(hosts: &[HostInventory]) -> Vec<Placement<'_>> {
    let mut listings: HashMap<VmId, Vec<Listing>> = HashMap::new();
    for host in hosts {
        for domain in host.domains() {
            listings.entry(domain.id).or_default().push(Listing { host, domain });
        }
    }
    let mut placements: Vec<_> = listings.values().filter_map(|all| placement(all)).collect();
    placements.sort_by_key(|Placement { listing, .. }| (&listing.domain.name, listing.domain.id));
    placements
}

fn placement<'a>(listings: &[Listing<'a>]) -> Option<Placement<'a>> {
    // Of equal listings, `max_by_key` takes the last. Reversing gives the first host by name.
    let listing = *listings.iter().rev().max_by_key(|listing| listing.rank())?;
    let mut active = listings.iter().filter(|listing| listing.is_known_active());
    let is_migrating = active.clone().count() > 1 || listing.domain.activity == Activity::Migrating;
    let other_end = active.find(|other| other.host.name != listing.host.name);
    Some(Placement { listing, is_migrating, other_end: other_end.map(|other| other.host) })
}

fn vm(config: &Config, placement: &Placement, has_namesake: bool, needs: &mut NeedTable) -> Vm {
    let Listing { host, domain } = placement.listing;
    let mut obstacles = domain.obstacles.clone();
    let mut name = domain.name.clone();
    if placement.is_migrating {
        obstacles.push(Obstacle::Migrating);
    }
    if has_namesake {
        obstacles.push(Obstacle::DuplicateName);
        name = format!("{:.100} ({})", name.as_str(), domain.id).parse().unwrap_or(name);
    }
    let mut vm = Vm {
        state: domain.activity.state(),
        tenant: domain.tenant.clone(),
        // A content cache that the operator has declared is taken to serve every disk.
        cached: domain.is_cached || config.host(&host.name).cache == Some(CacheKind::Content),
        image: domain.image.as_ref().map(|(path, _)| path.clone()),
        image_size: domain.image.as_ref().map(|(_, size)| *size),
        needs: domain.requirements.iter().map(|need| needs.add(need)).collect(),
        page_size: domain.page_size,
        cpu_used: domain.cpu_used,
        network_used: domain.network_used,
        moving_to: placement.other_end.map(|host| host.name.clone()),
        ..Vm::new(name, Some(host.name.clone()), domain.memory, domain.vcpus)
    };
    vm.set_immovable(obstacles.iter().map(Sentence::of));
    vm
}
