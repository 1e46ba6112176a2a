//! The disks that are open on this host.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fmt, fs};

use model::images::Space;
use model::inventory::store_export;
use model::{Bytes, CacheLevels, TenantName};
use parking_lot::Mutex;
use protocol::cache::{Counters, ImageMeter, Status, Usage, VmQuota, VmUsage};
use protocol::claims::{Arrival, FileId};
use protocol::store::{Answer, Call, Fault, MAX_OWNERS, Notice, Owner, StoreQuota};

use super::claimed_disk::ClaimedDisk;
use super::claims::Client;
use super::compare::Comparisons;
use super::disk::{Export, Shared, Wanted};
use super::image_disk::{self, ImageDisk};
use super::open_files::Awaited;
use super::remote::Remote;
use super::session::Notices;
use super::store_disk::StoreDisk;
use crate::blocks::SECTOR;
use crate::content::{ContentCache, Role};
use crate::digests::SUFFIX;
use crate::files::is_image_name;
use crate::link::{Address, Key};
use crate::workers::{self, Budget};

/// How long a new client waits for a store that is out of reach. One that has its disk open waits without end.
const OPEN_TIMEOUT: Duration = Duration::from_secs(10);
const UPKEEP_INTERVAL: Duration = Duration::from_millis(200);
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// All connections of one tenant to one file under one name share a disk.
type DiskKey = (String, Option<TenantName>, FileId);
type Open<D> = Mutex<HashMap<DiskKey, Weak<D>>>;

/// What a client asks to open.
pub(super) struct Opening<'a> {
    pub(super) name: &'a str,
    pub(super) tenant: Option<&'a TenantName>,
    pub(super) client: Client,
    pub(super) awaited: Option<Awaited>,
}

#[derive(Debug)]
pub(super) struct OpenError {
    name: String,
    pub(super) fault: Fault,
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot open \"{:.300}\": {}", self.name, self.fault)
    }
}

pub(super) struct Host {
    shared: Arc<Shared>,
    remotes: Vec<Arc<Remote>>,
    image_folders: Vec<PathBuf>,
    image_memory: Arc<Budget>,
    store_disks: Open<StoreDisk>,
    image_disks: Open<ImageDisk>,
    pub(super) comparisons: Comparisons,
    run: u32,
}

fn all<D>(open: &Open<D>) -> Vec<Arc<D>> {
    let mut open = open.lock();
    open.retain(|_, disk| disk.strong_count() > 0);
    open.values().filter_map(Weak::upgrade).collect()
}

fn memory_available() -> Option<Bytes> {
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

impl Host {
    pub(super) fn start(
        size: Bytes,
        stores: Vec<(Address, Option<Key>)>,
        image_folders: Vec<PathBuf>,
    ) -> anyhow::Result<Arc<Self>> {
        let notices: Vec<Arc<Notices>> = stores.iter().map(|_| Arc::default()).collect();
        let told = notices.clone();
        let content = ContentCache::new(size, move |key| {
            told.iter().for_each(|notices| notices.push(Notice::Lost(key.tag())))
        })?;
        let shared = Shared::new(size, content);
        let host = Arc::new(Self {
            remotes: stores
                .into_iter()
                .zip(notices)
                .map(|((address, key), notices)| {
                    Remote::start(address, key, shared.clone(), notices)
                })
                .collect(),
            shared,
            image_folders,
            image_memory: Budget::new(Shared::allowance(size)),
            store_disks: Open::default(),
            image_disks: Open::default(),
            comparisons: Comparisons::default(),
            run: rand::random(),
        });
        let shared = host.shared.clone();
        if memory_available().is_some_and(|available| available > size.scaled(1.1)) {
            std::thread::spawn(move || shared.content.claim_memory());
        } else {
            tracing::warn!(
                "this host has less than {size} available; the cache may run it out of memory as it fills"
            );
        }
        let kept = host.clone();
        std::thread::spawn(move || kept.keep_up());
        Ok(host)
    }

    fn keep_up(&self) {
        let mut flushed_at = Instant::now();
        loop {
            std::thread::sleep(UPKEEP_INTERVAL);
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
        let mut sessions = self.remotes.iter().filter_map(|remote| remote.live_session());
        sessions.all(|session| session.knows_claims())
    }

    pub(super) fn store_releases(&self) -> Vec<(String, String)> {
        self.remotes.iter().filter_map(|remote| remote.identity().zip(remote.release())).collect()
    }

    /// For reading, beside whichever VM has it.
    pub(super) fn inspect(
        &self,
        name: &str,
        tenant: Option<&TenantName>,
    ) -> Result<Export, OpenError> {
        let client = Client {
            vm: Owner::NOBODY,
            name: "the cache".to_owned(),
            process: None,
            arrival: Arrival::Start,
            writes: false,
            is_shared: true,
            claims_by_writing: true,
        };
        self.open(Opening { name, tenant, client, awaited: None })
    }

    /// A read-only image comes before a store's image of the same name.
    pub(super) fn open(&self, opening: Opening) -> Result<Export, OpenError> {
        let name = opening.name;
        let open = || {
            if !is_image_name(name.split_once('/').map_or(name, |(_, image)| image)) {
                return Err(Fault::NoSuchImage);
            }
            for folder in self.image_folders.iter().filter(|_| !name.contains('/')) {
                // A folder that has gone must not make the name mean another image.
                let digest =
                    fs::metadata(folder).map(|_| folder.join(format!("{name}{SUFFIX}")))?;
                if digest.try_exists()? {
                    return self.open_image(digest, opening);
                }
            }
            self.open_in_store(opening)
        };
        open().map_err(|fault| OpenError { name: name.to_owned(), fault })
    }

    fn open_image(
        &self,
        digest: PathBuf,
        Opening { name, tenant, awaited, .. }: Opening,
    ) -> Result<Export, Fault> {
        let fresh =
            ImageDisk::open(self.shared.clone(), self.image_memory.clone(), digest, tenant)?;
        let file = fresh.file();
        if awaited.is_some_and(|awaited| !awaited.file.matches(file)) {
            return Err(Fault::Io(format!("the file that was open as {name} has been replaced")));
        }
        let disk = share(&self.image_disks, (name.to_owned(), tenant.cloned(), file), fresh.into());
        let size = disk.look();
        disk.problem().iter().for_each(|problem| tracing::warn!("{problem}"));
        Ok(Export::new(disk, size, file, self.shared.clone()))
    }

    /// The store that an export's name leads to, and the image's name there.
    fn locate<'n>(
        &self,
        export: &'n str,
        wanted: Wanted,
    ) -> Result<(&Arc<Remote>, &'n str), Fault> {
        let Some((store, image)) = export.split_once('/') else {
            return Ok((self.remotes.first().ok_or(Fault::NoSuchImage)?, export));
        };
        if store.len() != 16 || u64::from_str_radix(store, 16).is_err() {
            return Err(Fault::NoSuchImage);
        }
        loop {
            if let Some(remote) =
                self.remotes.iter().find(|remote| remote.identity().as_deref() == Some(store))
            {
                return Ok((remote, image));
            }
            // A store says who it is only once it is reached.
            if !wanted() || self.remotes.iter().all(|remote| remote.identity().is_some()) {
                return Err(Fault::Io("no such store is within this cache's reach".to_owned()));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub(super) fn ask_store(
        &self,
        export: &str,
        call: impl FnOnce(String) -> Call,
    ) -> Result<(), Fault> {
        let (remote, image) = self.locate(export, &|| false)?;
        remote.ask(call(image.to_owned())).map(drop)
    }

    pub(super) fn space(&self) -> Vec<(String, Space)> {
        let connected = self.remotes.iter().filter(|remote| remote.status().1.is_none());
        let spaces =
            connected.filter_map(|remote| match (remote.identity()?, remote.ask(Call::Space)) {
                (identity, Ok(Answer::Space(space))) => Some((identity, space)),
                _ => None,
            });
        spaces.collect()
    }

    pub(super) fn size(&self) -> Bytes {
        self.shared.size
    }

    pub(super) fn content(&self) -> &ContentCache {
        &self.shared.content
    }

    /// Passes each store its part.
    pub(super) fn set_quotas(&self, quotas: &[VmQuota]) -> anyhow::Result<()> {
        anyhow::ensure!(quotas.len() <= MAX_OWNERS, "one cache takes at most {MAX_OWNERS} quotas");
        self.shared.content.set_quotas(quotas.iter().map(|quota| {
            let role =
                if quota.levels == CacheLevels::Demote { Role::Demoting } else { Role::Plain };
            (Owner::of(quota.vm), quota.host_cache, role)
        }));
        for remote in &self.remotes {
            let identity = remote.identity();
            let its_own = quotas.iter().filter(|quota| Some(&quota.store) == identity.as_ref());
            let part = |&VmQuota { vm, store_cache, disk_percent, levels, .. }: &VmQuota| {
                StoreQuota { owner: Owner::of(vm), cache: store_cache, disk_percent, levels }
            };
            remote.set_quotas(its_own.map(part).collect());
        }
        Ok(())
    }

    /// Adds what the cache and the stores know of these VMs.
    pub(super) fn usage(&self, mut vms: Vec<VmUsage>) -> Usage {
        let (owners, mut stores): (Vec<Owner>, _) =
            (vms.iter().map(|used| Owner::of(used.vm)).collect(), Vec::new());
        vms.iter_mut()
            .zip(&owners)
            .for_each(|(used, &owner)| used.charged = self.shared.content.charged(owner));
        for remote in self.remotes.iter().filter(|remote| remote.status().1.is_none()) {
            let answer = remote.ask(Call::Usage(owners.iter().copied().take(MAX_OWNERS).collect()));
            if let (Some(identity), Ok(Answer::Usage { cache_size, disks })) =
                (remote.identity(), answer)
            {
                vms.iter_mut()
                    .zip(disks)
                    .for_each(|(used, disk)| used.disks.push((identity.clone(), disk)));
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
        Opening { name: export, tenant, mut client, awaited }: Opening,
    ) -> Result<Export, Fault> {
        let deadline = Instant::now() + OPEN_TIMEOUT;
        let wanted = &|| Instant::now() < deadline;
        let (remote, name) = self.locate(export, wanted)?;
        let file = awaited.map(|awaited| awaited.file);
        let fresh = StoreDisk::new(remote.clone(), name.to_owned(), tenant.cloned(), file);
        let (_, file) = fresh.open(wanted)?;
        let full_name = store_export(&remote.identity().unwrap_or_default(), name);
        let disk = share(&self.store_disks, (full_name, tenant.cloned(), file), fresh);
        let (grant, _) = disk.open(wanted)?;
        // As with a plain file, a change of permissions takes nothing from a QEMU that has it open.
        client.writes &= grant.writable || awaited.is_some_and(|awaited| awaited.writes);
        // QEMU writes the last sector whole, which a store of release 0.1.0 refuses.
        let fills_sector = client.process.is_some() && client.writes && remote.knows_claims();
        let size = if fills_sector { grant.size.next_multiple_of(SECTOR) } else { grant.size };
        let (disk, may_write) = ClaimedDisk::open(disk, client, wanted)?;
        let claim = Some(disk.claim().clone());
        let export = Export::new(Arc::new(disk), size, file, self.shared.clone());
        Ok(Export { read_only: !may_write, claim, ..export })
    }

    /// Before the cache stops, since only it could make unflushed writes again.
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
            Some((image_disk::image_name(&entry.path())?.to_owned(), entry.path()))
        })
    }

    pub(super) fn counters(&self) -> Counters {
        let [read_bytes, fetched_bytes] = [&self.shared.read_bytes, &self.shared.fetched_bytes]
            .map(|count| Bytes::new(count.load(Ordering::Relaxed)));
        Counters { run: self.run, read_bytes, fetched_bytes }
    }

    pub(super) fn status(&self) -> Status {
        let mut problems: Vec<String> = self
            .remotes
            .iter()
            .filter_map(|remote| remote.status().1)
            .chain(all(&self.image_disks).iter().filter_map(|disk| disk.problem()))
            .chain(all(&self.store_disks).iter().filter_map(|disk| disk.problem()))
            .collect();
        let mut images = Vec::new();
        for (name, path) in self.images() {
            match image_disk::identity(&path) {
                Ok(identity) => images.push((name, identity)),
                Err(error) => problems.push(format!("cannot read {}: {error}", path.display())),
            }
        }
        Status {
            size_bytes: self.shared.size,
            used_bytes: model::Blocks::new(self.shared.content.len() as u64).bytes(),
            counters: self.counters(),
            stores: self.remotes.iter().map(|remote| remote.identity()).collect(),
            images,
            problems,
        }
    }

    pub(super) fn empty(&self) {
        self.shared.content.clear();
        self.remotes.iter().for_each(|remote| remote.reconnect());
    }

    pub(super) fn names(&self) -> Vec<String> {
        let mut names: Vec<String> = self
            .images()
            .map(|(name, _)| name)
            .chain(self.remotes.iter().take(1).flat_map(|remote| remote.image_names()))
            .chain(self.remotes.iter().skip(1).flat_map(|remote| {
                let names = remote.image_names().into_iter();
                names.map(|name| store_export(&remote.identity().unwrap_or_default(), &name))
            }))
            .collect();
        names.sort();
        names.dedup();
        names
    }
}
