//! The open images. Each file is open once, whatever the number of its names and of its caches.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use model::images::Space;
use parking_lot::Mutex;
use protocol::store::claims::FileId;
use protocol::store::{Fault, LEASE_TERM};

use super::folder::{self, CLAIMS, WRITERS};
use super::image::access::ImageAccess;
use super::image::last_writer::LastWriter;
use super::image::{Image, open_file};
use crate::failure::Failure;
use crate::files::file_id::{self, OWN_MOUNT};
use crate::files::{digests, is_image_name};
use crate::workers;

/// Device and inode number. No other file gets them while this one is open.
type Inode = (u64, u64);
/// Each image is opened under its own lock, so that a slow one does not hold up the others.
type Slot = Arc<Mutex<Option<Arc<Image>>>>;

pub(super) struct ImageRegistry {
    dir: PathBuf,
    started: Instant,
    /// The images whose background maintenance is under way.
    in_maintenance: Mutex<HashSet<Inode>>,
    images: Mutex<HashMap<Inode, Slot>>,
    /// For each path, the file that the digest file beside it describes.
    digest_owners: Mutex<HashMap<PathBuf, Inode>>,
}

impl ImageRegistry {
    pub(super) fn new(dir: &Path) -> Arc<Self> {
        Arc::new(Self {
            dir: dir.to_owned(),
            started: Instant::now(),
            in_maintenance: Mutex::default(),
            images: Mutex::default(),
            digest_owners: Mutex::default(),
        })
    }

    /// Opens the very file that a cache had open under `name`. It may have been renamed or deleted since.
    pub(super) fn reopen(&self, name: &str, file: FileId) -> Result<Arc<Image>, Fault> {
        // A cache that opened it under release 0.1.0 knows only its inode number, which is unique within one file
        // system.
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
        } else if let Some(image) = self.find_open(anywhere) {
            return Ok(image);
        } else {
            self.image_names().unwrap_or_default().into_iter().find(|name| leads_to(name, anywhere))
        };
        let image = found.map(|name| self.image(&name)).transpose()?;
        image
            .filter(|image| image.id.matches(file))
            .ok_or_else(|| Failure::FileGone { image: name.to_owned() }.into())
    }

    fn find_open(&self, file: FileId) -> Option<Arc<Image>> {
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
        folder::record_folder(&self.dir, kind).join(name)
    }

    fn last_writer(&self, file: FileId) -> LastWriter {
        let path = self.record(WRITERS, file);
        // Release 0.1.0 named every record by the number alone, and kept no claims.
        if !path.exists() && !self.record(CLAIMS, file).exists() {
            return LastWriter::inherit(path, self.record(WRITERS, FileId::from_inode(file.inode)));
        }
        LastWriter::open(path)
    }

    pub(super) fn image(&self, name: &str) -> Result<Arc<Image>, Fault> {
        let path = self.dir.join(name);
        if !is_image_name(name) || !path.is_file() {
            return Err(Fault::NoSuchImage);
        }
        let real_path = path.canonicalize()?;
        let (file, is_writable) = open_file(&path)?;
        let path = real_path;
        let found = file.metadata()?;
        // Two names of one file must share its leases.
        let id = (found.dev(), found.ino());
        let slot = self.images.lock().entry(id).or_default().clone();
        let mut slot = slot.lock();
        if let Some(image) = &*slot {
            return Ok(image.clone());
        }
        if self.digest_owners.lock().insert(path.clone(), id).is_some_and(|earlier| earlier != id) {
            // The file that had this name may still be open and write to its digest file, so the new one needs its own.
            fs::remove_file(digests::beside(&path)).ok();
        }
        let id = file_id::in_store(&self.dir, &path, &file)?;
        let last_writer = self.last_writer(id);
        if is_writable {
            last_writer.reserve();
        }
        let access = ImageAccess::open(&file, id, self.record(CLAIMS, id), self.started)?;
        // Leases from before a restart have run out by then.
        let writable_from = self.started + LEASE_TERM;
        let image = Image::open(path, (file, is_writable), id, last_writer, access, writable_from)?;
        Ok(slot.insert(image.into()).clone())
    }

    pub(super) fn image_names(&self) -> io::Result<Vec<String>> {
        folder::image_names(&self.dir)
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
        if made.is_err() {
            fs::remove_file(&path).ok();
        }
        Ok(made?)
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
        if slot.as_ref().is_some_and(|image| !image.access.lock().is_unused()) {
            return Err(Failure::StillOpen.into());
        }
        // If the file has another name, or this one is a symlink, its records stay.
        let is_last_name = found.nlink() == 1 && !path.is_symlink();
        let id = self.id_at(&path).ok().filter(|_| is_last_name);
        if let Some(image) = slot.take() {
            image.checkpoint();
        }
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

    /// Each image is maintained on a thread of its own, because its sync may take long.
    pub(super) fn maintain(self: &Arc<Self>) {
        self.images.lock().retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().is_some());
        for (inode, slot) in self.slots() {
            if self.in_maintenance.lock().insert(inode) {
                let registry = self.clone();
                workers::spawn(move || {
                    maintain_image(&slot);
                    registry.in_maintenance.lock().remove(&inode);
                });
            }
        }
    }

    /// Syncs every image and marks its digests clean. A write that comes later marks them dirty again, as any write
    /// does.
    pub(super) fn shut_down(&self) {
        let slots = self.slots();
        std::thread::scope(|threads| {
            for (_, slot) in &slots {
                threads.spawn(|| {
                    let image = slot.lock().clone();
                    image.map(|image| image.checkpoint())
                });
            }
        });
    }
}

/// Marks the digests of an idle image clean, and closes an image that nobody has open or a lease on.
fn maintain_image(slot: &Slot) {
    let Some(image) = slot.lock().clone() else { return };
    // An idle disk asks for no lease, so look for changes here too. One that was only noticed after a restart would
    // fence the VM.
    image.detect_changes().ok();
    image.access.lock().release_unused();
    image.renew_mtime_bound();
    if image.is_idle() && image.needs_checkpoint() {
        image.checkpoint();
        image.reopen_digests().unwrap_or_else(|error| tracing::warn!("no digests yet: {error}"));
    }
    drop(image);
    let mut slot = slot.lock();
    let is_unused = |image: &mut Arc<Image>| {
        Arc::strong_count(image) == 1
            && image.leases.have_all_expired()
            && image.access.lock().is_unused()
    };
    if let Some(unused) = slot.take_if(is_unused) {
        // A failed sync has yet to be reported to the writer, which may only be reconnecting.
        let may_close = unused.checkpoint();
        if !may_close {
            *slot = Some(unused);
        }
    }
}

#[cfg(test)]
mod tests {
    use protocol::store::{Durability, Holder};

    use super::*;

    #[test]
    fn an_image_on_another_file_system_inherits_the_writer_of_release_0_1_0_once() {
        let dir = tempfile::tempdir().unwrap();
        folder::create_record_folders(dir.path());
        let registry = ImageRegistry::new(dir.path());
        let [own, linked] =
            [OWN_MOUNT, 5].map(|mount| FileId { mount: Some(mount), ..FileId::from_inode(12) });
        let durabilities =
            || [own, linked].map(|file| registry.last_writer(file).durability(Holder(1)));
        registry.last_writer(own).set_writer(Some(Holder(1))).unwrap();
        assert_eq!(durabilities(), [Durability::Pending, Durability::Pending]);
        registry.last_writer(own).set_writer(Some(Holder(2))).unwrap();
        assert_eq!(durabilities(), [Durability::Unknown, Durability::Pending]);

        registry.last_writer(own).set_writer(Some(Holder(1))).unwrap();
        fs::write(registry.record(CLAIMS, linked), "").unwrap();
        fs::remove_file(registry.record(WRITERS, linked)).unwrap();
        assert_eq!(durabilities(), [Durability::Pending, Durability::Unknown]);
    }
}
