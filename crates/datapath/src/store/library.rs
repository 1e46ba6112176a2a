//! What all connections share: the open images, the store's own cache, and where known content lies.

use std::collections::{HashMap, HashSet};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::num::NonZero;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use model::images::Space;
use model::{Block, Bytes};
use parking_lot::Mutex;
use protocol::claims::FileId;
use protocol::store::{Digest, Fault, LEASE_TERM, StoreQuota};

use rustix::fs::{Advice, fadvise};

use super::custody::Custody;
use super::image::{Image, open_file};
use super::quotas::Quotas;
use super::session::Sessions;
use super::turns::Turns;
use super::users::Users;
use crate::blocks::BLOCK;
use crate::content::{ContentCache, Scope, ZERO_DIGEST, digest_of};
use crate::file_id::OWN_MOUNT;
use crate::files::{self, is_image_name};
use crate::{digests, file_id, workers};

/// Holds the store's identity, its keys, and each image's [`Custody`] and claims.
pub(super) const OWN_FOLDER: &str = ".kindred-store";
const WRITERS: &str = "writers";
const CLAIMS: &str = "claims";
/// The store remembers where so many blocks lie for each that it can hold.
const PLACES_PER_CACHED_BLOCK: usize = 16;
const TIDY_INTERVAL: Duration = Duration::from_millis(500);

/// Device and inode number. No other file gets them while this one is open.
type Inode = (u64, u64);
/// Filled under its own lock, so that one slow image does not hold up the others.
type Slot = Arc<Mutex<Option<Arc<Image>>>>;

pub(super) struct Library {
    pub(super) identity: u64,
    pub(super) run: u64,
    pub(super) content: ContentCache,
    pub(super) turns: Turns,
    pub(super) counts: super::metrics::Counts,
    quotas: Quotas,
    /// Whether what is read is kept out of the page cache.
    drops_pages: bool,
    dir: PathBuf,
    started: Instant,
    pub(super) sessions: Sessions,
    /// The images whose upkeep is under way.
    in_upkeep: Mutex<HashSet<Inode>>,
    images: Mutex<HashMap<Inode, Slot>>,
    /// The file whose digests lie beside each path.
    owners: Mutex<HashMap<PathBuf, Inode>>,
    /// By the content's tag: an image and a block that had it. Checked against the digest when used.
    places: quick_cache::sync::Cache<u64, (Arc<PathBuf>, u64)>,
    _sole_store: File,
}

pub(super) fn image_names(dir: &Path) -> io::Result<Vec<String>> {
    let files = fs::read_dir(dir)?.flatten().filter(|entry| entry.path().is_file());
    let mut names: Vec<String> = files
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| is_image_name(name))
        .collect();
    names.sort();
    Ok(names)
}

/// Drawn once and kept in the folder. A folder that cannot be written is known by its place instead.
fn identity(dir: &Path) -> io::Result<u64> {
    let path = dir.join(OWN_FOLDER).join("identity");
    let read =
        || u64::from_str_radix(fs::read_to_string(&path).ok()?.trim().strip_prefix("1:")?, 16).ok();
    let drawn = || {
        fs::write(&path, format!("1:{:016x}\n", rand::random::<u64>())).ok()?;
        path.ancestors().take(3).try_for_each(|written| File::open(written)?.sync_all()).ok()?;
        read()
    };
    // VMs name their disks by it, so it is never drawn anew.
    if read().is_none() && fs::metadata(&path).is_ok_and(|file| file.len() > 0) {
        let advice = "is damaged or from a later release; restore it, or delete it if no VM names this store";
        return Err(io::Error::other(format!("{} {advice}", path.display())));
    }
    let folder = fs::metadata(dir)?;
    Ok(read().or_else(drawn).unwrap_or(
        folder.ino()
            ^ u64::from(crc32fast::hash(rustix::system::uname().nodename().to_bytes())) << 32,
    ))
}

impl Library {
    pub(super) fn open(dir: &Path, cache_size: Bytes, drops_pages: bool) -> Result<Arc<Self>> {
        let sole_store = File::open(dir)?;
        let is_taken = matches!(sole_store.try_lock(), Err(fs::TryLockError::WouldBlock));
        ensure!(!is_taken, "another kindred-store serves {}", dir.display());
        for records in [WRITERS, CLAIMS] {
            let folder = dir.join(OWN_FOLDER).join(records);
            DirBuilder::new().recursive(true).mode(0o700).create(folder).ok();
        }
        let content = ContentCache::new(cache_size, drop)?;
        let library = Arc::new(Self {
            identity: identity(dir)?,
            run: rand::random(),
            places: quick_cache::sync::Cache::new(content.capacity() * PLACES_PER_CACHED_BLOCK),
            content,
            turns: Turns::default(),
            counts: Default::default(),
            quotas: Quotas::default(),
            drops_pages,
            dir: dir.to_owned(),
            started: Instant::now(),
            sessions: Sessions::default(),
            in_upkeep: Mutex::default(),
            images: Mutex::default(),
            owners: Mutex::default(),
            _sole_store: sole_store,
        });
        let tidied = library.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(TIDY_INTERVAL);
                tidied.tidy();
            }
        });
        Ok(library)
    }

    /// The file that a cache had open under `name`. It may have been renamed or deleted since.
    pub(super) fn image_again(&self, name: &str, file: FileId) -> Result<Arc<Image>, Fault> {
        // A cache that opened it under release 0.1.0 knows only its number, which holds within one file system.
        let anywhere = FileId { mount: file.mount.or(Some(OWN_MOUNT)), ..file };
        let leads_to = |name: &str, file: FileId| {
            let path = self.dir.join(name);
            is_image_name(name)
                && fs::metadata(&path)
                    .is_ok_and(|found| found.is_file() && found.ino() == file.inode)
                && self.id_at(&path).is_ok_and(|id| id.matches(file))
        };
        let found = if leads_to(name, file) {
            Some(name.to_owned())
        } else if let Some(image) = self.open_image(anywhere) {
            return Ok(image);
        } else {
            self.image_names().unwrap_or_default().into_iter().find(|name| leads_to(name, anywhere))
        };
        let image = found.map(|name| self.image(&name)).transpose()?;
        image.filter(|image| image.id.matches(file)).ok_or_else(|| {
            Fault::Io(format!(
                "the file that was open as {name} has been deleted or replaced, or is not mounted"
            ))
        })
    }

    fn open_image(&self, file: FileId) -> Option<Arc<Image>> {
        let slots = self.slots().into_iter().filter(|((_, inode), _)| *inode == file.inode);
        slots.filter_map(|(_, slot)| slot.lock().clone()).find(|image| image.id.matches(file))
    }

    fn id_at(&self, path: &Path) -> io::Result<FileId> {
        file_id::in_store(&self.dir, &path.canonicalize()?, &File::open(path)?)
    }

    fn record(&self, kind: &str, file: FileId) -> PathBuf {
        let name = match file.mount {
            None | Some(OWN_MOUNT) => file.inode.to_string(),
            Some(mount) => format!("{}-{mount:016x}", file.inode),
        };
        self.dir.join(OWN_FOLDER).join(kind).join(name)
    }

    fn custody(&self, file: FileId) -> Custody {
        let path = self.record(WRITERS, file);
        // Release 0.1.0 named every record by the number alone, and kept no claims.
        if !path.exists() && !self.record(CLAIMS, file).exists() {
            return Custody::inherit(path, self.record(WRITERS, FileId::from_inode(file.inode)));
        }
        Custody::open(path)
    }

    pub(super) fn image(&self, name: &str) -> Result<Arc<Image>, Fault> {
        let path = self.dir.join(name);
        if !is_image_name(name) || !path.is_file() {
            return Err(Fault::NoSuchImage);
        }
        let (path, file) = (path.canonicalize()?, open_file(&path)?);
        let found = file.0.metadata()?;
        // Two names of one file must share its leases.
        let id = (found.dev(), found.ino());
        let slot = self.images.lock().entry(id).or_default().clone();
        let mut slot = slot.lock();
        if let Some(image) = &*slot {
            return Ok(image.clone());
        }
        if self.owners.lock().insert(path.clone(), id).is_some_and(|earlier| earlier != id) {
            // The file that had this name may still be open, and keeps its digests to itself.
            fs::remove_file(digests::beside(&path)).ok();
        }
        let id = file_id::in_store(&self.dir, &path, &file.0)?;
        let custody = self.custody(id);
        if file.1 {
            custody.reserve();
        }
        let users = Users::open(&file.0, id, self.record(CLAIMS, id), self.started)?;
        // Leases from before a restart have run out by then.
        let writable_from = self.started + LEASE_TERM;
        let image = Image::open(path, file, id, custody, users, writable_from)?;
        Ok(slot.insert(image.into()).clone())
    }

    pub(super) fn set_quotas(&self, connection: u64, quotas: Vec<StoreQuota>) {
        self.quotas.set(connection, quotas, &self.content, &self.turns);
    }

    /// In the turn of the scope's VM.
    pub(super) fn read(
        &self,
        scope: &Scope,
        file: &File,
        first: u64,
        out: &mut [Block],
    ) -> io::Result<()> {
        let (offset, length) = (first * BLOCK, size_of_val(out) as u64);
        let advise = |advice: Advice| {
            self.drops_pages.then(|| fadvise(file, offset, NonZero::new(length), advice))
        };
        // Or the kernel would read ahead.
        advise(Advice::Random);
        self.turns
            .take(scope.owner, Bytes::new(length), || files::read_blocks(file, first, out))?;
        advise(Advice::DontNeed);
        self.counts.blocks_from_disk.fetch_add(out.len() as u64, Relaxed);
        Ok(())
    }

    pub(super) fn image_names(&self) -> io::Result<Vec<String>> {
        image_names(&self.dir)
    }

    pub(super) fn space(&self) -> io::Result<Space> {
        let found = rustix::fs::statvfs(&self.dir)?;
        Ok(Space::of_file_system(found.f_frsize, [found.f_blocks, found.f_bfree, found.f_bavail]))
    }

    pub(super) fn create(&self, name: &str, size: u64) -> Result<(), Fault> {
        let path = is_image_name(name).then(|| self.dir.join(name)).ok_or(Fault::NoSuchImage)?;
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        let made = file
            .set_len(size)
            .and_then(|()| file.sync_all())
            .and_then(|()| File::open(&self.dir)?.sync_all());
        Ok(made.inspect_err(|_| drop(fs::remove_file(&path)))?)
    }

    /// An image that is gone already is no fault.
    pub(super) fn remove(&self, name: &str) -> Result<(), Fault> {
        let path = self.dir.join(name);
        let Some(found) =
            fs::metadata(&path).ok().filter(|found| is_image_name(name) && found.is_file())
        else {
            return Ok(());
        };
        let slot = self.images.lock().entry((found.dev(), found.ino())).or_default().clone();
        let mut slot = slot.lock();
        if slot.as_ref().is_some_and(|image| !image.users.lock().are_gone()) {
            return Err(Fault::Io("a cache has it open".to_owned()));
        }
        // Through a link, only the name goes.
        let is_last_name = found.nlink() == 1 && !path.is_symlink();
        let id = self.id_at(&path).ok().filter(|_| is_last_name);
        slot.take().iter().for_each(|image| _ = image.seal());
        fs::remove_file(&path)?;
        fs::remove_file(digests::beside(&path)).ok();
        if let Some(id) = id {
            for records in [WRITERS, CLAIMS] {
                fs::remove_file(self.record(records, id)).ok();
            }
        }
        Ok(())
    }

    fn slots(&self) -> Vec<(Inode, Slot)> {
        self.images.lock().iter().map(|(inode, slot)| (*inode, slot.clone())).collect()
    }

    /// Each image's upkeep has a thread of its own, as its sync may take long.
    fn tidy(self: &Arc<Self>) {
        self.turns.tidy();
        self.images.lock().retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().is_some());
        for (inode, slot) in self.slots() {
            if self.in_upkeep.lock().insert(inode) {
                let library = self.clone();
                workers::spawn(move || {
                    keep_up(&slot);
                    library.in_upkeep.lock().remove(&inode);
                });
            }
        }
    }

    /// A write that slips in after this unseals its image again, as any write does.
    pub(super) fn shut_down(&self) {
        let slots = self.slots();
        std::thread::scope(|threads| {
            for (_, slot) in &slots {
                threads.spawn(|| {
                    let image = slot.lock().clone();
                    image.map(|image| image.seal())
                });
            }
        });
    }

    pub(super) fn note_places(
        &self,
        scope: &Scope,
        image: &Arc<PathBuf>,
        first: u64,
        digests: &[Digest],
    ) {
        for (digest, block) in digests
            .iter()
            .zip(first..)
            .filter(|(digest, _)| ![Digest::UNKNOWN, *ZERO_DIGEST].contains(digest))
        {
            self.places.insert(scope.key(digest).tag(), (image.clone(), block));
        }
    }

    /// Fills `out` with this tenant's content where the store has it. Returns the places where it has not.
    pub(super) fn find(&self, scope: &Scope, digests: &[Digest], out: &mut [Block]) -> Vec<usize> {
        let mut open: Option<(Arc<PathBuf>, File)> = None;
        let mut read_from_its_place = |digest: &Digest, block: &mut Block| {
            let (path, number) = self.places.get(&scope.key(digest).tag())?;
            if open.as_ref().is_none_or(|(known, _)| *known != path) {
                open = Some((path.clone(), File::open(&*path).ok()?));
            }
            self.read(scope, &open.as_ref()?.1, number, std::slice::from_mut(block))
                .ok()
                .filter(|()| digest_of(block) == *digest)
        };
        let lacks = |&place: &usize| {
            !self.content.get(scope, &digests[place], &mut out[place])
                && read_from_its_place(&digests[place], &mut out[place]).is_none()
        };
        (0..digests.len()).filter(lacks).collect()
    }
}

/// Seals the digests of an image that has been quiet, and closes one that nobody uses or has a lease on.
fn keep_up(slot: &Slot) {
    let Some(image) = slot.lock().clone() else { return };
    // An idle disk asks for no lease, and a change that is noticed only after a restart would fence it.
    image.notice_changes().ok();
    image.users.lock().tidy();
    image.renew_horizon();
    if image.is_quiet() && image.needs_sealing() {
        image.seal();
        image.reopen_digests().unwrap_or_else(|error| tracing::warn!("no digests yet: {error}"));
    }
    drop(image);
    let mut slot = slot.lock();
    let is_unused = |image: &mut Arc<Image>| {
        Arc::strong_count(image) == 1 && image.leases.are_over() && image.users.lock().are_gone()
    };
    if let Some(unused) = slot.take_if(is_unused) {
        // A failed sync has yet to be reported to the writer, which may only be reconnecting.
        *slot = (!unused.seal()).then_some(unused);
    }
}

#[cfg(test)]
mod tests {
    use protocol::store::{Durability, Holder};

    use super::*;

    #[test]
    fn an_image_on_another_file_system_inherits_the_writer_of_release_0_1_0_once() {
        let dir = tempfile::tempdir().unwrap();
        let library = Library::open(dir.path(), Bytes::mib(1), false).unwrap();
        let [own, linked] =
            [OWN_MOUNT, 5].map(|mount| FileId { mount: Some(mount), ..FileId::from_inode(12) });
        let fates = || [own, linked].map(|file| library.custody(file).fate(Holder(1)));
        library.custody(own).hand_over(Some(Holder(1))).unwrap();
        assert_eq!(fates(), [Durability::Pending, Durability::Pending]);
        library.custody(own).hand_over(Some(Holder(2))).unwrap();
        assert_eq!(fates(), [Durability::Unknown, Durability::Pending]);

        library.custody(own).hand_over(Some(Holder(1))).unwrap();
        fs::write(library.record(CLAIMS, linked), "").unwrap();
        fs::remove_file(library.record(WRITERS, linked)).unwrap();
        assert_eq!(fates(), [Durability::Pending, Durability::Unknown]);
    }

    #[test]
    fn an_identity_is_kept_and_one_of_a_later_release_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(OWN_FOLDER).join("identity");
        fs::create_dir(path.parent().unwrap()).unwrap();
        assert_eq!(identity(dir.path()).unwrap(), identity(dir.path()).unwrap());
        fs::write(&path, "2:abc").unwrap();
        assert!(identity(dir.path()).unwrap_err().to_string().contains("later release"));
        assert_eq!(fs::read_to_string(path).unwrap(), "2:abc");
    }
}
