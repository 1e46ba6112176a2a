//! What `kindred doctor` finds, and what to do about it.

use std::fmt::{Display, Formatter, Result};

use backing::survey::CacheObstacle;
use model::text::{count, list, shell_word, span};
use program::RELEASE;

use super::errors::RESTORE_ADVICE;
use super::notes::table_or_index;
use crate::reasons::{
    AgentTrouble, CheckSummary, DamagedRow, Problem, Program, RemedyFor, SampleExclusion,
};

fn names(subjects: &[impl Display]) -> String {
    list(subjects, 6)
}

/// The first of the subjects, as an example for a command.
fn example(subjects: &[impl Display]) -> String {
    subjects.first().map(shell_word).unwrap_or_default()
}

impl Display for Problem {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NoCluster(error) | Self::ConfigInvalid(error) | Self::ManagerDown(error) => {
                write!(f, "{error:#}.")
            }
            Self::ConfigNamesUnknown(note) => note.fmt(f),
            Self::DashboardUnencrypted(address) => {
                write!(
                    f,
                    "The dashboard listens on {address}, where tokens cross the network unencrypted."
                )
            }
            Self::DashboardDown { address, os_error } => {
                write!(f, "It runs, but the dashboard cannot listen on {address}: {os_error}.")
            }
            Self::WebhookFailing => write!(f, "The last call of the webhook failed."),

            Self::StateFileDamaged(damage) => {
                write!(f, "{} {}.", damage.path.display(), damage.kind)
            }
            Self::StateNotChecked(error) => write!(f, "It cannot be checked: {error:#}."),
            Self::StateRowDamaged(DamagedRow { table, row, columns }) => {
                if row.is_empty() && columns.is_empty() {
                    write!(
                        f,
                        "The database had damage in {}, which is made anew.",
                        table_or_index(table)
                    )
                } else {
                    write!(f, "Row {row} of {table} was damaged in {columns}, and is set aside.")
                }
            }

            Self::NoHostJoined => write!(f, "No host has joined."),
            Self::HostsOffline { hosts, problem } if hosts.len() > 1 => {
                write!(f, "Each of {}: {problem}.", names(hosts))
            }
            Self::HostsOffline { hosts, problem } => write!(f, "{}: {problem}.", names(hosts)),
            Self::DiagnosticsFailed { hosts, error } => write!(f, "{}: {error}.", names(hosts)),
            Self::ReleaseDiffers { program, release, hosts } => {
                let program = match program {
                    Program::Cache => "kindred-cache",
                    Program::Node => "kindred-node",
                };
                write!(
                    f,
                    "{program} is release {release} on {}, and the manager {RELEASE}.",
                    names(hosts)
                )
            }
            Self::StoreReleaseDiffers { store, release } => {
                write!(f, "The store {store} is release {release}, and the manager {RELEASE}.")
            }
            Self::HypervisorsDiffer(versions) => {
                let each = versions.iter().map(|(it, hosts)| format!("{it} on {}", names(hosts)));
                write!(f, "The hypervisor is version {}.", each.collect::<Vec<_>>().join("; "))
            }
            Self::ClockSkewed { host, seconds_ahead } => {
                let way = if *seconds_ahead > 0.0 { "ahead of" } else { "behind" };
                write!(
                    f,
                    "The clock of {host} is {} {way} the manager's.",
                    span(seconds_ahead.abs())
                )
            }
            Self::MigrationUriUnreachable { sources, target, error, .. } => {
                write!(f, "{} cannot reach the libvirt of {target}: ", names(sources))?;
                match error {
                    Some(error) => write!(f, "{error}."),
                    None => write!(f, "another host answers there."),
                }
            }
            Self::HostUuidShared(hosts) => {
                write!(
                    f,
                    "{} have one UUID, so libvirt refuses to migrate between them.",
                    names(hosts)
                )
            }

            Self::DisksNotShared(vms) => {
                write!(f, "{} cannot move, as a disk is not known to be shared.", names(vms))
            }
            Self::NeedNotProvided { vms, hosts, need } => {
                write!(f, "{} cannot go to {}, for lack of {need}.", names(vms), names(hosts))
            }
            Self::CacheUnhealthy { hosts, text } => {
                write!(f, "The cache on {}: {text}.", names(hosts))
            }
            Self::CacheDown(hosts) => {
                write!(f, "No cache answers on {}, where VMs have disks behind it.", names(hosts))
            }
            Self::RelayUnavailable { hosts, obstacle } => {
                let cause = match obstacle {
                    CacheObstacle::SelinuxModuleMissing => {
                        "SELinux is enforced, and would keep QEMU from its relay".to_owned()
                    }
                    CacheObstacle::NoHook => "libvirt lacks Kindred's hook".to_owned(),
                    other => other.to_string(),
                };
                write!(f, "An attached VM could not start on {}: {cause}.", names(hosts))
            }
            Self::NoCache(hosts) => {
                write!(
                    f,
                    "There is no cache on {}, so no VM moves there for sharing.",
                    names(hosts)
                )
            }
            Self::StorageHangs { path, hosts } => {
                write!(f, "The storage at {path} does not answer on {}.", names(hosts))
            }

            Self::VmsHang { host, vms } => {
                write!(f, "On {host}, QEMU or libvirt does not answer for {}.", names(vms))
            }
            Self::VmRunsTwice { vm, hosts } => write!(
                f,
                "{vm} runs twice, on {}. Unless one is fenced, both may write to its disks.",
                names(hosts)
            ),
            Self::ReadsUnseen(vms) => write!(
                f,
                "The reads of {} are not seen: no channel, and no disk behind the cache.",
                names(vms)
            ),
            Self::AgentsTroubled { vms, trouble } => {
                write!(f, "{}: {trouble} in the last epoch.", names(vms))
            }
        }
    }
}

impl Display for AgentTrouble {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NoSamples => SampleExclusion::NoSamples.fmt(f),
            Self::LeftOut(cause) => cause.fmt(f),
            Self::SamplesDropped => write!(f, "samples were dropped"),
        }
    }
}

impl Display for RemedyFor<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        use Problem::*;
        f.write_str(match self.0 {
            NoCluster(_) => "Run this on the manager's machine, as root.",
            ConfigInvalid(_) => "Correct it, or the manager will not start.",
            ManagerDown(_) => {
                "Run `systemctl restart kindred`. If it stops again, `journalctl -u kindred` says why."
            }
            ConfigNamesUnknown(_) => "Correct kindred.toml, and restart the manager.",
            DashboardUnencrypted(_) => {
                "Set dashboard.listen to a loopback address, behind an SSH tunnel or a proxy with TLS."
            }
            DashboardDown { .. } => {
                "Set dashboard.listen in kindred.toml to a free port, and restart the manager."
            }
            WebhookFailing => "The manager's log has the cause. Check webhook.url in kindred.toml.",

            StateFileDamaged(_) => return write!(f, "To go on, {RESTORE_ADVICE}."),
            StateNotChecked(_) => "See that the manager's disk works and has room.",
            StateRowDamaged(row) => {
                let cost = cost_of_damage(&row.table);
                return write!(f, "{cost} Check the manager's disk and memory. This is shown for a day.");
            }

            NoHostJoined => "Run `kindred token` here, and `kindred-node join TOKEN` on a host.",
            HostsOffline { .. } | DiagnosticsFailed { .. } => {
                "`journalctl -u kindred-node` there has more. `kindred revoke HOST` removes a host that is gone for good."
            }
            ReleaseDiffers { program: Program::Cache, .. } => {
                "Upgrade the older one. An upgrade leaves the cache running: `kindred drain HOST`, then restart it. Until then, a cache of 0.1.0 lets a VM run twice."
            }
            ReleaseDiffers { program: Program::Node, .. } => "Upgrade the older one, and restart it.",
            StoreReleaseDiffers { .. } => {
                "Upgrade the older one, and restart it. Until then, a store of 0.1.0 lets two VMs write one image."
            }
            HypervisorsDiffer(_) => {
                "A migration to an older one may fail. Upgrade all hosts to one version."
            }
            ClockSkewed { .. } => {
                "Run `timedatectl set-ntp true` on both. Kindred compares no clocks, but a guest that migrates may take its new host's."
            }
            MigrationUriUnreachable { sources, uri, .. } => {
                return write!(
                    f,
                    "Make `virsh -c '{uri}' list` work as root on {}, or change migration_uri in kindred.toml.",
                    example(sources)
                );
            }
            HostUuidShared(_) => {
                "Give each its own host_uuid in /etc/libvirt/libvirtd.conf, and restart libvirtd."
            }

            DisksNotShared(vms) => {
                return write!(
                    f,
                    "`kindred why {}` names it. If every host has the same data there, add its folder to shared_paths in each node.toml.",
                    example(vms)
                );
            }
            NeedNotProvided { .. } => {
                "Provide it there under the same name, unless those hosts are not meant for these VMs."
            }
            CacheUnhealthy { .. } => {
                "Do what it says. For a store out of reach, check that kindred-store runs and knows the host's key."
            }
            CacheDown(_) => "Run `systemctl start kindred-cache` there. Attached VMs read uncached until then, and those on named images wait.",
            RelayUnavailable { obstacle: CacheObstacle::SelinuxModuleMissing, .. } => {
                "Run `semodule -i /usr/share/kindred/kindred.cil` there."
            }
            RelayUnavailable { .. } => {
                "Restore /etc/libvirt/hooks/qemu.d/kindred from the package kindred-node, and reload libvirtd."
            }
            NoCache(_) => {
                "Set up /etc/default/kindred-cache and start kindred-cache. For linked clones, cache = \"image\" under [hosts.NAME] in kindred.toml counts the page cache."
            }
            StorageHangs { .. } => {
                "Check its server and the network to it. Until then, VMs with disks there neither leave nor come."
            }

            VmsHang { .. } => {
                "Look for a stopped QEMU process or hung storage there. The host's other VMs can still move."
            }
            VmRunsTwice { .. } => {
                "End the one that is fenced, or else the one that is not wanted, with `virsh destroy` on its host, and then check the VM's file systems."
            }
            ReadsUnseen(vms) => {
                let vm = example(vms);
                return write!(f, "Run `kindred enroll {vm}`, and so on, and install kindred-guest inside.");
            }
            AgentsTroubled { trouble: AgentTrouble::NoSamples, .. } => {
                "Install kindred-guest inside. If it is there, `journalctl -u kindred-guest` says why it is silent."
            }
            AgentsTroubled { trouble: AgentTrouble::LeftOut(_), .. } => {
                "If this lasts, check that the agent is of this release and has its usual options, and that the nodes reach each other."
            }
            AgentsTroubled { trouble: AgentTrouble::SamplesDropped, .. } => {
                "If this lasts, raise the agent's --one-in."
            }
        })
    }
}

fn cost_of_damage(table: &str) -> &'static str {
    match table {
        "hosts" => "The host may be drained now, or have to join again with a new token.",
        "users" => "`kindred user add` gives the user a new token.",
        "tokens" => "`kindred token` makes another.",
        "plans" | "steps" => "`kindred history` shows what is left of the plan.",
        "leftovers" => "`kindred clean` may no longer list that old image.",
        "drained_datastores" => "Drain that datastore again.",
        "quotas" => "That VM has no quota until one is planned again.",
        "epochs" | "io_samples" | "latency_points" | "traffic" | "trials" | "sharing_history" => {
            "Only measurements are lost."
        }
        _ => "Nothing needs to be done about it.",
    }
}

impl Display for CheckSummary {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match *self {
            Self::Manager { dashboard: Some(address) } => {
                write!(f, "It runs, with the dashboard at http://{address}/.")
            }
            Self::Manager { dashboard: None } => {
                write!(f, "It runs, with the dashboard turned off.")
            }
            Self::Hosts { answering } => {
                write!(f, "Node and libvirt answer on {}.", count(answering, "host"))
            }
            Self::Versions => write!(f, "All that answers is release {RELEASE}."),
            Self::Clocks { max_skew_seconds } => {
                write!(f, "None is off by over {max_skew_seconds} s.")
            }
            Self::Migration { routes_tried: 0 } => write!(f, "No host has another to migrate to."),
            Self::Migration { routes_tried } => {
                write!(f, "libvirt connects from host to host, in all {routes_tried} ways tried.")
            }
            Self::Storage { vms, has_hung_mounts } => {
                let checked = if has_hung_mounts { "host whose mounts answer" } else { "host" };
                write!(
                    f,
                    "Every {checked} has the storage and networks of all {}.",
                    count(vms, "VM")
                )
            }
            Self::Caches { hosts } => {
                write!(f, "There is one on each of {}.", count(hosts, "host"))
            }
            Self::Channels { running_vms } => {
                write!(
                    f,
                    "Each of {} has one, or is behind the cache.",
                    count(running_vms, "running VM")
                )
            }
            Self::Agents { reporting: None } => {
                write!(f, "No epoch has ended yet. `kindred plan --wait` waits for one.")
            }
            Self::Agents { reporting: Some(vms) } => write!(
                f,
                "{} reported in the last epoch, by an agent or through the cache.",
                count(vms, "VM")
            ),
            Self::Hangs => write!(f, "No QEMU and no shared mount is seen to hang."),
            Self::Vms => write!(f, "None runs on two hosts."),
            Self::State => write!(f, "Its database is whole."),
        }
    }
}
