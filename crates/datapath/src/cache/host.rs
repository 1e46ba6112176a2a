//! The cache as a whole: it opens disks by name, and keeps those that are open on this host.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use backing::Base;
use model::images::Space;
use model::inventory::store_export;
use model::{Bytes, CacheLevels, TenantName};
use parking_lot::Mutex;
use protocol::cache::{Counters, ImageMeter, Status, Usage, VmQuota, VmUsage};
use protocol::store::claims::{Arrival, FileId};
use protocol::store::{Answer, Call, Fault, MAX_OWNERS, Notice, Owner, StoreQuota};

use super::compare::Comparisons;
use super::disks::base::Bases;
use super::disks::read_only::{self, ReadOnlyDisk};
use super::disks::store::StoreDisk;
use super::disks::store::claimed::ClaimedDisk;
use super::export::Export;
use super::open_files::PreviousOpen;
use super::problem::Problem;
use super::render;
use super::shared::SharedCache;
use super::store_client::StoreClient;
use super::store_client::claims::Claimant;
use super::store_client::session::NoticeQueue;
use crate::blocks::SECTOR;
use crate::budget::Budget;
use crate::chain::ChainFault;
use crate::content::{ContentCache, Role};
use crate::failure::Failure;
use crate::files::digests::SUFFIX;
use crate::files::is_image_name;
use crate::link::{Address, PresharedKey};
use crate::nbd::export::StillWanted;
use crate::workers;

/// How long a new client waits for a store that is out of reach. One that has its disk open waits without end.
const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(200);
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// All connections of one tenant to one file under one name share a disk.
type DiskKey = (String, Option<TenantName>, FileId);
type Open<D> = Mutex<HashMap<DiskKey, Weak<D>>>;

/// What a client asks to open.
pub(super) struct OpenRequest<'a> {
    pub(super) name: &'a str,
    pub(super) tenant: Option<&'a TenantName>,
    pub(super) client: Claimant,
    /// Set if this QEMU had the disk open before the cache restarted.
    pub(super) previous_open: Option<PreviousOpen>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open \"{name:.300}\": {fault}")]
pub(super) struct OpenError {
    name: String,
    pub(super) fault: Fault,
}

pub(super) struct HostCache {
    shared: Arc<SharedCache>,
    store_clients: Vec<Arc<StoreClient>>,
    image_folders: Vec<PathBuf>,
    image_memory: Arc<Budget>,
    store_disks: Open<StoreDisk>,
    read_only_disks: Open<ReadOnlyDisk>,
    pub(super) bases: Arc<Bases>,
    pub(super) comparisons: Comparisons,
    run: u32,
}

fn all<D>(open: &Open<D>) -> Vec<Arc<D>> {
    let mut open = open.lock();
    open.retain(|_, disk| disk.strong_count() > 0);
    open.values().filter_map(Weak::upgrade).collect()
}

fn memory_available() -> Option<Bytes> {
    // Foreign text: the kernel's /proc/meminfo.
    let facts = fs::read_to_string("/proc/meminfo").ok()?;
    Bytes::from_parts(
        facts.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"))?,
        "KiB",
    )
    .ok()
}

/// The disk that is open under `key`, or else `fresh`.
fn share<D>(open: &Open<D>, key: DiskKey, fresh: Arc<D>) -> Arc<D> {
    let mut open = open.lock();
    let slot = open.entry(key).or_default();
    slot.upgrade().unwrap_or_else(|| {
        *slot = Arc::downgrade(&fresh);
        fresh
    })
}

impl HostCache {
    pub(super) fn start(
        size: Bytes,
        stores: Vec<(Address, Option<PresharedKey>)>,
        image_folders: Vec<PathBuf>,
        own_folder: PathBuf,
        digest_rate: Bytes,
    ) -> anyhow::Result<Arc<Self>> {
        let notices: Vec<Arc<NoticeQueue>> = stores.iter().map(|_| Arc::default()).collect();
        let told = notices.clone();
        let content = ContentCache::new(size, move |key| {
            told.iter().for_each(|notices| notices.push(Notice::Lost(key.tag())))
        })?;
        let shared = SharedCache::new(size, content);
        let host = Arc::new(Self {
            store_clients: stores
                .into_iter()
                .zip(notices)
                .map(|((address, key), notices)| {
                    StoreClient::start(address, key, shared.clone(), notices)
                })
                .collect(),
            bases: Bases::new(shared.clone(), own_folder, digest_rate),
            shared,
            image_folders,
            image_memory: Budget::new(SharedCache::allowance(size)),
            store_disks: Open::default(),
            read_only_disks: Open::default(),
            comparisons: Comparisons::default(),
            run: rand::random(),
        });
        let shared = host.shared.clone();
        if memory_available().is_some_and(|available| available > size.scaled(1.1)) {
            std::thread::spawn(move || shared.content.prefault());
        } else {
            tracing::warn!(
                "this host has less than {size} available; the cache may run it out of memory as it fills"
            );
        }
        let kept = host.clone();
        std::thread::spawn(move || kept.maintain());
        Ok(host)
    }

    fn maintain(&self) {
        let mut flushed_at = Instant::now();
        loop {
            std::thread::sleep(MAINTENANCE_INTERVAL);
            let disks = all(&self.store_disks);
            disks.iter().for_each(|disk| disk.follow_reconnection());
            if flushed_at.elapsed() >= FLUSH_INTERVAL {
                flushed_at = Instant::now();
                for disk in disks.into_iter().filter(|disk| disk.has_unflushed_writes()) {
                    workers::spawn(move || disk.flush_in_background());
                }
            }
        }
    }

    /// Whether every store that answers keeps a second writer out.
    pub(super) fn knows_claims(&self) -> bool {
        let mut sessions =
            self.store_clients.iter().filter_map(|store_client| store_client.live_session());
        sessions.all(|session| session.knows_claims())
    }

    pub(super) fn store_releases(&self) -> Vec<(String, String)> {
        self.store_clients
            .iter()
            .filter_map(|store_client| store_client.identity().zip(store_client.release()))
            .collect()
    }

    /// Opens an image for the cache's own reading, without keeping any VM out.
    pub(super) fn inspect(
        &self,
        name: &str,
        tenant: Option<&TenantName>,
    ) -> Result<Export, OpenError> {
        let client = Claimant {
            vm: Owner::NOBODY,
            name: render::CACHE_ITSELF.to_owned(),
            process: None,
            arrival: Arrival::Start,
            writes: false,
            is_shared: true,
            claims_by_writing: true,
        };
        self.open(OpenRequest { name, tenant, client, previous_open: None })
    }

    /// A read-only image comes before a store's image of the same name.
    pub(super) fn open(&self, request: OpenRequest) -> Result<Export, OpenError> {
        let name = request.name;
        let open = || {
            if !is_image_name(name.split_once('/').map_or(name, |(_, image)| image)) {
                return Err(Fault::NoSuchImage);
            }
            for folder in self.image_folders.iter().filter(|_| !name.contains('/')) {
                // A missing folder is an error. Otherwise the name would fall through to another image.
                let digest =
                    fs::metadata(folder).map(|_| folder.join(format!("{name}{SUFFIX}")))?;
                if digest.try_exists()? {
                    return self.open_image(digest, request);
                }
            }
            self.open_in_store(request)
        };
        open().map_err(|fault| OpenError { name: name.to_owned(), fault })
    }

    pub(super) fn open_base(
        &self,
        base: &Base,
        tenant: Option<&TenantName>,
    ) -> Result<Export, ChainFault> {
        let file = FileId::from_inode(base.layers.first().map_or(0, |layer| layer.version.inode));
        Ok(Export::new(self.bases.open(base, tenant)?, base.size, file, self.shared.clone()))
    }

    fn open_image(
        &self,
        digest: PathBuf,
        OpenRequest { name, tenant, previous_open, .. }: OpenRequest,
    ) -> Result<Export, Fault> {
        let fresh =
            ReadOnlyDisk::open(self.shared.clone(), self.image_memory.clone(), digest, tenant)?;
        let file = fresh.file();
        if previous_open.is_some_and(|previous_open| !previous_open.file.matches(file)) {
            return Err(Failure::Replaced { image: name.to_owned() }.into());
        }
        let disk =
            share(&self.read_only_disks, (name.to_owned(), tenant.cloned(), file), fresh.into());
        let size = disk.check_for_changes();
        if let Some(problem) = disk.problem() {
            tracing::warn!("{problem}");
        }
        Ok(Export::new(disk, size, file, self.shared.clone()))
    }

    /// The store that an export's name leads to, and the image's name there.
    fn locate<'n>(
        &self,
        export: &'n str,
        wanted: StillWanted,
    ) -> Result<(&Arc<StoreClient>, &'n str), Fault> {
        let Some((store, image)) = export.split_once('/') else {
            return Ok((self.store_clients.first().ok_or(Fault::NoSuchImage)?, export));
        };
        if store.len() != 16 || u64::from_str_radix(store, 16).is_err() {
            return Err(Fault::NoSuchImage);
        }
        loop {
            if let Some(store_client) = self
                .store_clients
                .iter()
                .find(|store_client| store_client.identity().as_deref() == Some(store))
            {
                return Ok((store_client, image));
            }
            // A store says who it is only once it is reached.
            if !wanted()
                || self.store_clients.iter().all(|store_client| store_client.identity().is_some())
            {
                return Err(Failure::UnknownStore.into());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub(super) fn ask_store(
        &self,
        export: &str,
        call: impl FnOnce(String) -> Call,
    ) -> Result<(), Fault> {
        let (store_client, image) = self.locate(export, &|| false)?;
        store_client.ask(call(image.to_owned())).map(drop)
    }

    pub(super) fn space(&self) -> Vec<(String, Space)> {
        let connected =
            self.store_clients.iter().filter(|store_client| store_client.problem().is_none());
        let spaces = connected.filter_map(|store_client| {
            match (store_client.identity()?, store_client.ask(Call::Space)) {
                (identity, Ok(Answer::Space(space))) => Some((identity, space)),
                _ => None,
            }
        });
        spaces.collect()
    }

    pub(super) fn size(&self) -> Bytes {
        self.shared.size
    }

    pub(super) fn content(&self) -> &ContentCache {
        &self.shared.content
    }

    /// Sets the quotas in this cache, and passes each store its part.
    pub(super) fn set_quotas(&self, quotas: &[VmQuota]) -> anyhow::Result<()> {
        anyhow::ensure!(quotas.len() <= MAX_OWNERS, "one cache takes at most {MAX_OWNERS} quotas");
        self.shared.content.set_quotas(quotas.iter().map(|quota| {
            let role =
                if quota.levels == CacheLevels::Demote { Role::Demoting } else { Role::Plain };
            (Owner::of(quota.vm), quota.host_cache, role)
        }));
        for store_client in &self.store_clients {
            let identity = store_client.identity();
            let its_own = quotas.iter().filter(|quota| Some(&quota.store) == identity.as_ref());
            let part = |&VmQuota { vm, store_cache, disk_percent, levels, .. }: &VmQuota| {
                StoreQuota { owner: Owner::of(vm), cache: store_cache, disk_percent, levels }
            };
            store_client.set_quotas(its_own.map(part).collect());
        }
        Ok(())
    }

    /// Adds what the cache and the stores know of these VMs.
    pub(super) fn usage(&self, mut vms: Vec<VmUsage>) -> Usage {
        let owners: Vec<Owner> = vms.iter().map(|used| Owner::of(used.vm)).collect();
        for (used, &owner) in vms.iter_mut().zip(&owners) {
            used.charged = self.shared.content.charged(owner);
        }
        let mut stores = Vec::new();
        for store_client in
            self.store_clients.iter().filter(|store_client| store_client.problem().is_none())
        {
            let answer =
                store_client.ask(Call::Usage(owners.iter().copied().take(MAX_OWNERS).collect()));
            if let (Some(identity), Ok(Answer::Usage { cache_size, disks })) =
                (store_client.identity(), answer)
            {
                for (used, disk) in vms.iter_mut().zip(disks) {
                    used.disks.push((identity.clone(), disk));
                }
                stores.push((identity, cache_size));
            }
        }
        Usage { vms, stores }
    }

    pub(super) fn meters(&self) -> Vec<ImageMeter> {
        all(&self.store_disks).iter().filter_map(|disk| disk.meter()).collect()
    }

    fn open_in_store(
        &self,
        OpenRequest { name: export, tenant, mut client, previous_open }: OpenRequest,
    ) -> Result<Export, Fault> {
        let deadline = Instant::now() + OPEN_TIMEOUT;
        let wanted = &|| Instant::now() < deadline;
        let (store_client, name) = self.locate(export, wanted)?;
        let file = previous_open.map(|previous_open| previous_open.file);
        let fresh = StoreDisk::new(store_client.clone(), name.to_owned(), tenant.cloned(), file);
        let (_, file) = fresh.open(wanted)?;
        let full_name = store_export(&store_client.identity().unwrap_or_default(), name);
        let disk = share(&self.store_disks, (full_name, tenant.cloned(), file), fresh);
        let (grant, _) = disk.open(wanted)?;
        // As with a plain file, a change of permissions takes nothing from a QEMU that has it open.
        client.writes &=
            grant.writable || previous_open.is_some_and(|previous_open| previous_open.writes);
        // QEMU writes the last sector whole, which a store of release 0.1.0 refuses.
        let fills_sector = client.process.is_some() && client.writes && store_client.knows_claims();
        let size = if fills_sector { grant.size.next_multiple_of(SECTOR) } else { grant.size };
        let (disk, may_write) = ClaimedDisk::open(disk, client, wanted)?;
        let claim = Some(disk.claim().clone());
        let export = Export::new(Arc::new(disk), size, file, self.shared.clone());
        Ok(Export { read_only: !may_write, claim, ..export })
    }

    /// Call before the cache stops, since only it could replay the unflushed writes.
    pub(super) fn flush(&self) {
        std::thread::scope(|threads| {
            for disk in all(&self.store_disks).into_iter().filter(|it| it.has_unflushed_writes()) {
                threads.spawn(move || disk.flush_if_connected());
            }
        });
    }

    fn images(&self) -> impl Iterator<Item = (String, PathBuf)> {
        let entries = self.image_folders.iter().flat_map(fs::read_dir).flatten().flatten();
        entries.filter_map(|entry| {
            Some((read_only::image_name(&entry.path())?.to_owned(), entry.path()))
        })
    }

    pub(super) fn counters(&self) -> Counters {
        let [read_bytes, fetched_bytes] = [&self.shared.read_bytes, &self.shared.fetched_bytes]
            .map(|count| Bytes::new(count.load(Ordering::Relaxed)));
        Counters { run: self.run, read_bytes, fetched_bytes }
    }

    pub(super) fn status(&self) -> Status {
        let mut problems: Vec<Problem> = self
            .store_clients
            .iter()
            .filter_map(|store_client| store_client.problem())
            .chain(all(&self.read_only_disks).iter().filter_map(|disk| disk.problem()))
            .chain(all(&self.store_disks).iter().filter_map(|disk| disk.problem()))
            .chain(self.bases.problems())
            .collect();
        let mut images = Vec::new();
        for (name, path) in self.images() {
            match read_only::identity(&path) {
                Ok(identity) => images.push((name, identity)),
                Err(error) => {
                    problems.push(Problem::DigestFileUnreadable { path, cause: error.into() })
                }
            }
        }
        Status {
            size_bytes: self.shared.size,
            used_bytes: model::Blocks::new(self.shared.content.len() as u64).bytes(),
            counters: self.counters(),
            stores: self.store_clients.iter().map(|store_client| store_client.identity()).collect(),
            images,
            problems: problems.iter().map(Problem::to_string).collect(),
        }
    }

    pub(super) fn empty(&self) {
        self.shared.content.clear();
        self.store_clients.iter().for_each(|store_client| store_client.reconnect());
    }

    pub(super) fn names(&self) -> Vec<String> {
        let mut names: Vec<String> = self
            .images()
            .map(|(name, _)| name)
            .chain(
                self.store_clients
                    .iter()
                    .take(1)
                    .flat_map(|store_client| store_client.image_names()),
            )
            .chain(self.store_clients.iter().skip(1).flat_map(|store_client| {
                let names = store_client.image_names().into_iter();
                names.map(|name| store_export(&store_client.identity().unwrap_or_default(), &name))
            }))
            .collect();
        names.sort();
        names.dedup();
        names
    }
}
