//! `kindred-node serve`: starts the parts, and answers the manager and the other nodes.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use model::images::ExportFolders;
use model::inventory::{Activity, CpuNeed, Inventory};
use parking_lot::Mutex;
use protocol::cache::{Sockets, SwitchResult};
use protocol::fence::Fence;
use protocol::identity::{Identity, PeerId};
use protocol::network::{Incoming, Network, Settings, local_address_toward};
use protocol::peer::{Command, NodeRefusal, Request, Response};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use vmm_bridge::{Hypervisor, LibvirtError};

use crate::cache::LocalCache;
use crate::config::{self, Config, KEY_FILE};
use crate::epochs::Epochs;
use crate::guest_disks::GuestDisks;
use crate::orders::Orders;
use crate::usage::{self, Usage};
use crate::{channels, disks, examination, hello, metrics};

/// The manager waits 30 s, and then hangs up on every other request too.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(28);
const LAST_COLLECTION: Duration = Duration::from_secs(1);

struct Node {
    manager: PeerId,
    network: Network,
    hypervisor: Hypervisor,
    epochs: Arc<Epochs>,
    fence: Fence,
    orders: Orders,
    cache: LocalCache,
    usage: Mutex<Usage>,
    guest_disks: Arc<GuestDisks>,
    manager_answers: AtomicBool,
    libvirt_answers: AtomicBool,
}

pub(crate) async fn run(dir: &Path) -> Result<()> {
    let config = Config::load(dir)?.with_context(|| {
        format!(
            "{} holds no node; run `kindred-node join TOKEN` with a token from `kindred token`",
            dir.display()
        )
    })?;
    let key = dir.join(KEY_FILE);
    let identity =
        Identity::load(&key).with_context(|| format!("cannot read the key {}", key.display()))?;
    let advertised =
        match config.advertise.or(Some(config.listen.ip()).filter(|ip| !ip.is_unspecified())) {
            Some(address) => address,
            None => local_address_toward(config.manager)
                .with_context(|| format!("no route leads to the manager at {}", config.manager))?,
        };
    let (manager, epochs) = (config.manager_id, Arc::new(Epochs::new(identity.id())));
    let members = epochs.clone();
    let (network, mut incoming) = Network::start(Settings {
        identity,
        listen: Some((config.listen, advertised)),
        bootstrap: Some((manager, config.manager)),
        admission: Arc::new(move |peer| *peer == manager || members.is_member(peer)),
    })
    .with_context(|| format!("cannot listen on {}", config.listen))?;

    let sockets = Sockets(config.cache_socket);
    let hypervisor =
        Hypervisor::new(config.libvirt).with_storage(config.shared_paths, sockets.folder());
    let revision = hello::follow_events(&hypervisor)?;
    let cache = LocalCache {
        sockets,
        hypervisor: hypervisor.clone(),
        epochs: epochs.clone(),
        offering: Mutex::default(),
    };
    let guest_disks = Arc::<GuestDisks>::default();
    tokio::spawn(channels::follow(
        hypervisor.clone(),
        revision.clone(),
        epochs.clone(),
        guest_disks.clone(),
    ));

    let node = Arc::new(Node {
        manager,
        network,
        fence: config::fence(dir)?,
        orders: Orders::new(hypervisor.clone()),
        hypervisor,
        epochs,
        cache,
        usage: Mutex::default(),
        guest_disks,
        manager_answers: false.into(),
        libvirt_answers: false.into(),
    });
    if let Some(address) = config.metrics {
        let node = node.clone();
        program::metrics::offer(address, move || node.metrics());
    }
    let greeter = node.clone();
    let on_answer = move |answered: bool| greeter.manager_answers.store(answered, Relaxed);
    tokio::spawn(hello::run(node.network.clone(), manager, revision, on_answer));
    let (tending, metering) = (node.clone(), node.clone());
    std::thread::spawn(move || metering.meter());
    std::thread::spawn(move || tending.cache.tend());
    let mut terminate = signal(SignalKind::terminate())?;
    program::announce_readiness();
    loop {
        tokio::select! {
            Some(Incoming { peer, request, reply }) = incoming.recv() => {
                let answer = node.clone().answer(peer, request);
                tokio::spawn(async move { reply.send(answer.await.unwrap_or_else(|error| Response::Refused(refusal(&error)))) });
            }
            _ = terminate.recv() => return Ok(()),
            _ = tokio::signal::ctrl_c() => return Ok(()),
        }
    }
}

/// Sorts an error by its cause. The text keeps the context that was added on the way.
fn refusal(error: &anyhow::Error) -> NodeRefusal {
    let text = format!("{error:#}");
    if let Some(refusal) = error.downcast_ref::<NodeRefusal>() {
        refusal.clone()
    } else if let Some(cause) = error.downcast_ref::<LibvirtError>() {
        NodeRefusal::Libvirt { cause: model::Sentence { text, ..cause.sentence() } }
    } else if error.is::<std::io::Error>() {
        // The cache's control socket is the only I/O that a command does outside vmm-bridge.
        NodeRefusal::Cache { text }
    } else {
        NodeRefusal::NodeFailed { text }
    }
}

impl Node {
    fn metrics(&self) -> Result<program::metrics::Metrics> {
        let partners = metrics::Partners {
            manager: self.manager_answers.load(Relaxed),
            libvirt: self.libvirt_answers.load(Relaxed),
            cache: self.epochs.hears_cache(),
        };
        metrics::gather(partners, self.epochs.totals())
    }

    /// Never returns.
    fn meter(&self) {
        loop {
            let meters = self.hypervisor.meters();
            self.libvirt_answers.store(meters.is_ok(), Relaxed);
            if let Ok(meters) = meters {
                self.usage.lock().record(Instant::now(), meters);
            }
            std::thread::sleep(usage::SAMPLE_INTERVAL);
        }
    }

    fn inventory(&self, cpus: Vec<CpuNeed>, folders: ExportFolders) -> Result<Inventory> {
        let mut inventory = self.cache.complete(self.hypervisor.inventory()?);
        inventory.storage = disks::survey(&self.cache, folders)?;
        self.usage.lock().complete(&mut inventory);
        for cpu in cpus {
            // What runs here can, whatever the comparison makes of it.
            let runs_here = inventory.domains.iter().any(|domain| {
                domain.activity == Activity::Running && domain.cpu.as_ref() == Some(&cpu)
            });
            if runs_here || self.hypervisor.can_provide(cpu.clone())? {
                inventory.add_capabilities([cpu.need()]);
            }
        }
        Ok(inventory)
    }

    async fn answer(self: Arc<Self>, peer: PeerId, request: Request) -> Result<Response> {
        match request {
            Request::Samples { epoch, batch } => {
                // Not on a blocking thread: all members send at once, and each would start one.
                self.epochs.receive(&peer, epoch, &batch)?;
                Ok(Response::Samples(Vec::new()))
            }
            Request::LastSamples { epoch, batch } => {
                let ours = self.epochs.exchange(&peer, epoch, &batch).await;
                Ok(Response::Samples(ours?))
            }
            Request::Order(..) if peer != self.manager => bail!(NodeRefusal::OrderNotFromManager),
            Request::Order(stamp, Command::Advance(epoch)) => {
                self.fence.pass(stamp, None, || ())?;
                // So that the cache's figures end where the epoch does.
                let node = self.clone();
                tokio::time::timeout(LAST_COLLECTION, spawn_blocking(move || node.cache.collect()))
                    .await
                    .ok();
                Ok(Response::Closed(self.epochs.advance(&self.network, epoch).await))
            }
            Request::Order(stamp, command) => {
                let work = spawn_blocking(move || {
                    self.fence.pass(stamp, command.subject(), || self.obey(command))?
                });
                tokio::time::timeout(ANSWER_TIMEOUT, work)
                    .await
                    .map_err(|_| NodeRefusal::Unfinished)??
            }
            Request::Join { .. } | Request::Hello(_) => bail!(NodeRefusal::NotAManager),
        }
    }

    /// Blocks.
    fn obey(&self, command: Command) -> Result<Response> {
        let (hypervisor, cache) = (&self.hypervisor, &self.cache);
        Ok(match command {
            Command::Classes { epoch, rate, vm_counts } => {
                Response::Classes(self.epochs.classes(epoch, rate, &vm_counts)?)
            }
            Command::ContentSamples { epoch, vms, max_keys } => {
                Response::ContentSamples(self.epochs.content_samples(epoch, &vms, max_keys)?)
            }
            Command::Inventory { cpus, folders } => {
                Response::Inventory(self.inventory(cpus, folders)?)
            }
            Command::Meters => Response::Meters(disks::meters(cache, &self.guest_disks)?),
            Command::Relocate(job, action) => Response::Disk(disks::relocate(cache, &job, action)?),
            Command::Remove(image, folders) => {
                disks::remove(cache, &image, folders).map(|()| Response::Done)?
            }
            Command::Prepare { exports, needs } => {
                cache.prepare(exports, &needs).map(|()| Response::Done)?
            }
            Command::Attach(attachment) => match cache.attach(attachment)? {
                SwitchResult::Done(image) => Response::Attached(image),
                SwitchResult::Comparing(compared) => Response::Comparing(compared),
            },
            Command::Detach { vm, target, unchecked } => {
                match cache.detach(vm, target, unchecked)? {
                    SwitchResult::Done(()) => Response::Done,
                    SwitchResult::Comparing(compared) => Response::Comparing(compared),
                }
            }
            Command::Availability(vm) => Response::Availability(self.orders.availability(vm)?),
            Command::Migrate(order) => self.orders.start(order)?,
            Command::Watch(ordered) => Response::Migration(self.orders.watch(ordered)?),
            Command::Abort(ordered) => self.orders.abort(ordered).map(|()| Response::Done)?,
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
                let limited = hypervisor.set_read_limits(&limits);
                cache
                    .set_quotas(cached)
                    .and(limited.map_err(Into::into))
                    .map(|()| Response::Done)?
            }
            Command::Usage => Response::Usage(cache.usage()),
            Command::Diagnose(uris) => {
                Response::Diagnostics(examination::examine(hypervisor, &cache.sockets, uris)?)
            }
            Command::Advance(_) => bail!("an epoch is opened elsewhere"),
        })
    }
}
