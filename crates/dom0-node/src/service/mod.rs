//! `kindred-node serve`: starts the parts, and answers the manager and the other nodes.

mod commands;
mod hello;
mod metrics;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use protocol::cache::Sockets;
use protocol::fence::OrderFence;
use protocol::identity::{Identity, PeerId};
use protocol::network::{Incoming, Network, Settings, local_address_toward};
use tokio::signal::unix::{SignalKind, signal};
use vmm_bridge::Hypervisor;

use crate::bases::Bases;
use crate::cache::LocalCache;
use crate::config::{self, Config, KEY_FILE};
use crate::epoch::Epochs;
use crate::events::{self, Revision};
use crate::guests::channels;
use crate::guests::disk_counts::GuestDisks;
use crate::guests::usage::{self, UsageHistory};
use crate::migrations::Migrations;

struct Node {
    manager: PeerId,
    network: Network,
    hypervisor: Hypervisor,
    epochs: Arc<Epochs>,
    fence: OrderFence,
    migrations: Migrations,
    bases: Arc<Bases>,
    cache: LocalCache,
    usage: Mutex<UsageHistory>,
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
    let advertised = advertised_address(&config)?;
    let manager = config.manager_id;
    let epochs = Arc::new(Epochs::new(identity.id()));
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
    let revision = events::follow_events(&hypervisor)?;
    let node = Arc::new(Node {
        manager,
        network,
        fence: config::fence(dir)?,
        migrations: Migrations::new(hypervisor.clone()),
        bases: Bases::new(sockets.clone(), hypervisor.clone()).into(),
        cache: LocalCache::new(sockets, hypervisor.clone(), epochs.clone()),
        hypervisor,
        epochs,
        usage: Mutex::default(),
        guest_disks: Arc::default(),
        manager_answers: false.into(),
        libvirt_answers: false.into(),
    });
    if let Some(address) = config.metrics {
        let node = node.clone();
        program::metrics::offer(address, move || node.metrics());
    }
    node.start_background_work(revision);
    let mut terminate = signal(SignalKind::terminate())?;
    program::announce_readiness();
    loop {
        tokio::select! {
            Some(Incoming { peer, request, reply }) = incoming.recv() => {
                let answer = node.clone().answer(peer, request);
                tokio::spawn(async move { reply.send(answer.await) });
            }
            _ = terminate.recv() => return Ok(()),
            _ = tokio::signal::ctrl_c() => return Ok(()),
        }
    }
}

/// The address that other nodes are told.
fn advertised_address(config: &Config) -> Result<IpAddr> {
    let listening = Some(config.listen.ip()).filter(|ip| !ip.is_unspecified());
    match config.advertise.or(listening) {
        Some(address) => Ok(address),
        None => local_address_toward(config.manager)
            .with_context(|| format!("no route leads to the manager at {}", config.manager)),
    }
}

impl Node {
    fn start_background_work(self: &Arc<Self>, revision: Revision) {
        tokio::spawn(channels::follow(
            self.hypervisor.clone(),
            revision.clone(),
            self.epochs.clone(),
            self.guest_disks.clone(),
        ));

        tokio::spawn(self.bases.clone().review_forever(revision.clone()));
        let bases = self.bases.clone();
        std::thread::spawn(move || bases.guard_relays_forever());

        let node = self.clone();
        let on_answer = move |answered: bool| node.manager_answers.store(answered, Relaxed);
        tokio::spawn(hello::run(self.network.clone(), self.manager, revision, on_answer));

        let node = self.clone();
        std::thread::spawn(move || node.sample_usage_forever());

        let node = self.clone();
        std::thread::spawn(move || node.cache.poll_forever());
    }

    fn metrics(&self) -> Result<program::metrics::Metrics> {
        let reachable = metrics::Reachable {
            manager: self.manager_answers.load(Relaxed),
            libvirt: self.libvirt_answers.load(Relaxed),
            cache: self.epochs.is_cache_reporting(),
        };
        metrics::gather(reachable, self.epochs.totals())
    }

    fn sample_usage_forever(&self) {
        loop {
            let counters = self.hypervisor.vm_counters();
            self.libvirt_answers.store(counters.is_ok(), Relaxed);
            if let Ok(counters) = counters {
                self.usage.lock().record(Instant::now(), counters);
            }
            std::thread::sleep(usage::SAMPLE_INTERVAL);
        }
    }
}
