//! Answers the manager's orders and the other nodes' samples.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use model::Sentence;
use model::images::ExportFolders;
use model::inventory::{Activity, CpuNeed, Inventory};
use protocol::cache::SwitchResult;
use protocol::identity::PeerId;
use protocol::peer::{Command, NodeRefusal, Request, Response};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use vmm_bridge::LibvirtError;

use super::Node;
use crate::{diagnostics, disks};

/// The manager waits 30 s, and then hangs up on every other request too.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(28);
/// How long an epoch's end waits for the cache's last samples.
const LAST_COLLECTION_TIMEOUT: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn answer(self: Arc<Self>, peer: PeerId, request: Request) -> Response {
        self.handle(peer, request).await.unwrap_or_else(|error| Response::Refused(refusal(&error)))
    }

    async fn handle(self: Arc<Self>, peer: PeerId, request: Request) -> Result<Response> {
        match request {
            Request::Samples { epoch, batch } => {
                // Not on a blocking thread: all members send at once, and each would start one.
                self.epochs.receive(&peer, epoch, &batch)?;
                Ok(Response::Samples(Vec::new()))
            }
            Request::LastSamples { epoch, batch } => {
                Ok(Response::Samples(self.epochs.exchange(&peer, epoch, &batch).await?))
            }
            Request::Order(..) if peer != self.manager => bail!(NodeRefusal::OrderNotFromManager),
            Request::Order(stamp, Command::Advance(epoch)) => {
                self.fence.pass(stamp, None, || ())?;
                // Collect once more, so that the cache's figures end where the epoch does.
                let node = self.clone();
                let collection = spawn_blocking(move || node.cache.collect_samples());
                timeout(LAST_COLLECTION_TIMEOUT, collection).await.ok();
                Ok(Response::Closed(self.epochs.advance(&self.network, epoch).await))
            }
            Request::Order(stamp, command) => {
                let work = spawn_blocking(move || {
                    self.fence.pass(stamp, command.subject(), || self.execute(command))?
                });
                timeout(ANSWER_TIMEOUT, work).await.map_err(|_| NodeRefusal::Unfinished)??
            }
            Request::Join { .. } | Request::Hello(_) => bail!(NodeRefusal::NotAManager),
        }
    }

    /// Blocks.
    fn execute(&self, command: Command) -> Result<Response> {
        let Self { hypervisor, cache, epochs, migrations, .. } = self;
        Ok(match command {
            Command::Classes { epoch, rate, vm_counts } => {
                Response::Classes(epochs.classes(epoch, rate, &vm_counts)?)
            }
            Command::ContentSamples { epoch, vms, max_keys } => {
                Response::ContentSamples(epochs.content_samples(epoch, &vms, max_keys)?)
            }
            Command::Inventory { cpus, folders } => {
                Response::Inventory(self.inventory(cpus, folders)?)
            }
            Command::Meters => Response::Meters(disks::meters(cache, &self.guest_disks)?),
            Command::Relocate(relocation, action) => {
                Response::Disk(disks::relocate(cache, &relocation, action)?)
            }
            Command::Remove(image, folders) => {
                disks::remove(cache, &image, folders)?;
                Response::Done
            }
            Command::Prepare { exports, needs } => {
                cache.prepare(exports, &needs)?;
                Response::Done
            }
            Command::Attach(attachment) => match cache.attach(attachment)? {
                SwitchResult::Done(image) => Response::Attached(image),
                SwitchResult::Comparing(progress) => Response::Comparing(progress),
            },
            Command::Detach { vm, target, unchecked } => {
                match cache.detach(vm, target, unchecked)? {
                    SwitchResult::Done(()) => Response::Done,
                    SwitchResult::Comparing(progress) => Response::Comparing(progress),
                }
            }
            Command::SurveyDisks { finds_clones } => {
                Response::Survey(self.bases.survey(finds_clones)?)
            }
            Command::Switch(order) => Response::Switch(self.bases.start_switch(&order)?),
            Command::WatchSwitch(order) => Response::Switch(self.bases.watch_switch(&order)?),
            Command::Availability(vm) => Response::Availability(migrations.availability(vm)?),
            Command::Migrate(order) => migrations.start(order)?,
            Command::Watch(migration) => Response::Migration(migrations.watch(migration)?),
            Command::Abort(migration) => {
                migrations.abort(migration)?;
                Response::Done
            }
            Command::Repair(vm, repair) => {
                hypervisor.change(vm, move |session| session.repair(vm, &repair))?;
                Response::Done
            }
            Command::Definition(vm) => Response::Definition(
                hypervisor.read(vm, move |session| session.saved_definition(vm))?,
            ),
            Command::EnableAutostart(vm) => {
                hypervisor.change(vm, move |session| session.enable_autostart(vm))?;
                Response::Done
            }
            Command::Enroll(vm) => {
                Response::Enrolled(hypervisor.change(vm, move |session| session.enroll(vm))?)
            }
            Command::Quotas { cached, limits } => {
                // A failure of one kind of quota does not keep the other from being set.
                let limits_outcome = hypervisor.set_read_limits(&limits);
                cache.set_quotas(cached)?;
                limits_outcome?;
                Response::Done
            }
            Command::Usage => Response::Usage(cache.usage()),
            Command::Diagnose(uris) => {
                Response::Diagnostics(diagnostics::gather(hypervisor, &cache.sockets, uris)?)
            }
            Command::Advance(_) => bail!("an epoch is opened elsewhere"),
        })
    }

    fn inventory(&self, cpus: Vec<CpuNeed>, folders: ExportFolders) -> Result<Inventory> {
        let mut inventory = self.hypervisor.inventory()?;
        self.cache.add_to_inventory(&mut inventory);
        inventory.storage = disks::inventory(&self.cache, folders)?;
        self.usage.lock().add_to_inventory(&mut inventory);
        for cpu in cpus {
            // A CPU that a VM here runs on is provided, whatever libvirt's comparison says.
            let runs_here = inventory.domains.iter().any(|domain| {
                domain.activity == Activity::Running && domain.cpu.as_ref() == Some(&cpu)
            });
            if runs_here || self.hypervisor.can_provide(cpu.clone())? {
                inventory.add_capabilities([cpu.need()]);
            }
        }
        Ok(inventory)
    }
}

/// Sorts an error by its cause. The text keeps the context that was added on the way.
fn refusal(error: &anyhow::Error) -> NodeRefusal {
    let text = format!("{error:#}");
    if let Some(refusal) = error.downcast_ref::<NodeRefusal>() {
        refusal.clone()
    } else if let Some(cause) = error.downcast_ref::<LibvirtError>() {
        NodeRefusal::Libvirt { cause: Sentence { text, ..cause.sentence() } }
    } else if error.is::<std::io::Error>() {
        // The cache's control socket is the only I/O that a command does outside vmm-bridge.
        NodeRefusal::Cache { text }
    } else {
        NodeRefusal::NodeFailed { text }
    }
}

#[cfg(test)]
mod tests {
    use protocol::cache::Sockets;

    use super::*;

    #[test]
    fn a_refusal_has_the_type_of_its_cause_and_the_whole_text() {
        assert_eq!(refusal(&NodeRefusal::LateOrder.into()), NodeRefusal::LateOrder);

        let error = anyhow::Error::from(LibvirtError::NoSuchVm).context("web");
        let NodeRefusal::Libvirt { cause } = refusal(&error) else { panic!("{error}") };
        assert_eq!(cause.code.as_str(), "libvirt_no_such_vm");
        assert_eq!(cause.text, "web: this host has no such VM");

        let folder = tempfile::tempdir().unwrap();
        let no_cache = Sockets(folder.path().join("nbd.sock")).status().unwrap_err();
        assert!(matches!(refusal(&no_cache.into()), NodeRefusal::Cache { .. }));
    }
}
