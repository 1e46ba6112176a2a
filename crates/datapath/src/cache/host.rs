//! The disks that are open on this host, and the connections to them.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::images::Space;
use model::inventory::store_export;
use model::{Bytes, CacheLevels, TenantName};
use parking_lot::Mutex;
use protocol::cache::{Counters, ImageMeter, Status, Usage, VmQuota, VmUse};
use protocol::store::{Answer, Call, Fault, MOST_OWNERS, Notice, Owner, StoreQuota};

use super::addresses::Addresses;
use super::disk::{Disk, Export, Shared, Wanted};
use super::image_disk::{self, ImageDisk};
use super::remote::{Notices, Remote};
use super::store_disk::StoreDisk;
use crate::content::{ContentCache, Role};
use crate::digests::SUFFIX;
use crate::files::is_image_name;
use crate::link::{Address, Key};
use crate::nbd::handshake::{self, Catalogue};
use crate::nbd::transmission;
use crate::workers::{self, Budget};

/// How long a new client waits for a store that is out of reach. One that has its disk open waits without end.
const OPENING_PATIENCE: Duration = Duration::from_secs(10);
/// A client that stalls this long in a request or a reply holds memory that others need.
const CLIENT_PATIENCE: Duration = Duration::from_secs(30);
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// All connections of one tenant to one file under one name share a disk.
type DiskKey = (String, Option<TenantName>, u64);
type Open<D> = Mutex<HashMap<DiskKey, Weak<D>>>;
/// The disk, its size, and whether it is read-only.
type Opened = (Arc<dyn Disk>, u64, bool);

pub(super) struct Host {
    shared: Arc<Shared>,
    remotes: Vec<Arc<Remote>>,
    image_folders: Vec<PathBuf>,
    image_memory: Arc<Budget>,
    store_disks: Open<StoreDisk>,
    image_disks: Open<ImageDisk>,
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
        let shared = Arc::new(Shared {
            size,
            content,
            addresses: Addresses::new(size),
            read_bytes: 0.into(),
            fetched_bytes: 0.into(),
        });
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
        let flushed = host.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(FLUSH_INTERVAL);
                for disk in
                    all(&flushed.store_disks).into_iter().filter(|disk| disk.has_unflushed_writes())
                {
                    workers::spawn(move || disk.flush_in_background());
                }
            }
        });
        Ok(host)
    }

    /// A read-only image comes before a store's image of the same name.
    pub(super) fn open(&self, name: &str, tenant: Option<&TenantName>) -> Result<Export, String> {
        let open = || {
            if !is_image_name(name.split_once('/').map_or(name, |(_, image)| image)) {
                return Err(Fault::NoSuchImage);
            }
            for folder in self.image_folders.iter().filter(|_| !name.contains('/')) {
                // A folder that has gone must not make the name mean another image.
                let digest =
                    fs::metadata(folder).map(|_| folder.join(format!("{name}{SUFFIX}")))?;
                if digest.try_exists()? {
                    return self.open_image(digest, name, tenant);
                }
            }
            self.open_in_store(name, tenant)
        };
        let (disk, size, read_only) =
            open().map_err(|fault| format!("cannot open \"{name:.300}\": {fault}"))?;
        Ok(Export { disk, size, read_only, shared: self.shared.clone(), reader: None })
    }

    fn open_image(
        &self,
        digest: PathBuf,
        name: &str,
        tenant: Option<&TenantName>,
    ) -> Result<Opened, Fault> {
        let fresh =
            ImageDisk::open(self.shared.clone(), self.image_memory.clone(), digest, tenant)?;
        let disk = share(
            &self.image_disks,
            (name.to_owned(), tenant.cloned(), fresh.file()),
            fresh.into(),
        );
        let size = disk.look();
        disk.problem().iter().for_each(|problem| tracing::warn!("{problem}"));
        Ok((disk, size, true))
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
        anyhow::ensure!(
            quotas.len() <= MOST_OWNERS,
            "one cache takes at most {MOST_OWNERS} quotas"
        );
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
    pub(super) fn usage(&self, mut vms: Vec<VmUse>) -> Usage {
        let (owners, mut stores): (Vec<Owner>, _) =
            (vms.iter().map(|used| Owner::of(used.vm)).collect(), Vec::new());
        vms.iter_mut()
            .zip(&owners)
            .for_each(|(used, &owner)| used.charged = self.shared.content.charged(owner));
        for remote in self.remotes.iter().filter(|remote| remote.status().1.is_none()) {
            let answer =
                remote.ask(Call::Usage(owners.iter().copied().take(MOST_OWNERS).collect()));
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

    fn open_in_store(&self, export: &str, tenant: Option<&TenantName>) -> Result<Opened, Fault> {
        let deadline = Instant::now() + OPENING_PATIENCE;
        let patient = &|| Instant::now() < deadline;
        let (remote, name) = self.locate(export, patient)?;
        let fresh = StoreDisk::new(remote.clone(), name.to_owned(), tenant.cloned());
        let file = fresh.open(patient)?.file;
        let full_name = store_export(&remote.identity().unwrap_or_default(), name);
        let disk = share(&self.store_disks, (full_name, tenant.cloned(), file), fresh);
        let grant = disk.open(patient)?;
        Ok((disk, grant.size, !grant.writable))
    }

    /// Before the cache stops, since only it could make unflushed writes again.
    pub(super) fn flush(&self) {
        all(&self.store_disks)
            .iter()
            .filter(|disk| disk.has_unflushed_writes())
            .for_each(|disk| disk.flush_if_connected());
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
}

/// The administrator's socket offers every image, outside any tenant.
impl Catalogue for Host {
    fn names(&self) -> Vec<String> {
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

    fn open(&self, name: &str) -> Result<Export, String> {
        self.open(name, None)
    }
}

/// The kernel doubles it. A large reply then goes out in one piece, and the next is made while the client takes it.
const SEND_BUFFER: usize = 208 << 10;

pub(super) fn serve(mut stream: UnixStream, catalogue: &impl Catalogue) {
    let converse = || -> io::Result<()> {
        stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
        stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
        rustix::net::sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER).ok();
        let Some(agreement) = handshake::negotiate(&mut stream, catalogue)? else { return Ok(()) };

        transmission::serve(stream, agreement)
    };
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if let Some(error) = converse()
        .err()
        .filter(|error| !matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset))
    {
        tracing::warn!("a client was cut off: {error}");
    }
}
