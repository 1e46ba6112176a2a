//! Maps a disk's source to an image on a datastore, and back.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use model::VmId;
use model::images::{ExportFolders, HostDatastore, Image, Location};
use model::inventory::{store_export, vm_socket};

use super::image_files;
use crate::connection::hypervisor::Pool;
use crate::connection::session::{ConnectionSettings, Session};
use crate::host::mounts;
use crate::host::mounts::Mount;
use crate::xml::pool::kind_and_folder;
use crate::xml::source::{Source, is_loopback};

/// What the names on the host's cache stand for.
#[derive(Debug, Clone, Default)]
pub struct CacheNames {
    /// The identity of the store that has the images whose names give none.
    pub first_store: Option<String>,
    pub read_only_images: Vec<String>,
}

/// How hosts recognise a datastore as the same. Its text goes into [`HostDatastore::shared_as`].
pub(crate) enum SharedId {
    /// It is under one of the node's `shared_paths`.
    Declared(PathBuf),
    Mount {
        source: String,
        mount_point: PathBuf,
    },
    /// Its location alone names the same data on every host.
    Location,
}

pub(super) struct DatastoreMap {
    cache: CacheNames,
    cache_folder: PathBuf,
    folders: ExportFolders,
    mounts: Arc<[Mount]>,
    /// Each of the node's `shared_paths` that is a folder: with its symbolic links resolved, and as it was written.
    declared: Vec<(PathBuf, PathBuf)>,
}

impl DatastoreMap {
    pub(super) fn new(
        settings: &ConnectionSettings,
        cache: CacheNames,
        folders: ExportFolders,
    ) -> Self {
        // A path that does not answer counts as a folder, so that its datastore does not vanish while its mount hangs.
        let is_folder = |path: &Path| mounts::call(path, Path::is_dir).unwrap_or(true);
        let declared = (settings.shared_paths.iter())
            .filter(|path| !path.starts_with("/dev") && is_folder(path))
            .map(|path| (mounts::real_path(path), path.clone()))
            .collect();
        let cache_folder = settings.cache_folder.clone();
        Self { cache, cache_folder, folders, mounts: mounts::table(), declared }
    }

    pub(super) fn in_folder(&self, path: &Path) -> Image {
        let real = mounts::real_path(path);
        let declared =
            self.declared.iter().map(|(root, written)| (root.as_path(), written.as_path()));
        let mounted = self
            .mounts
            .iter()
            .map(|mount| (mount.mount_point.as_path(), mount.mount_point.as_path()));
        let roots = mounted
            .chain(declared)
            .filter_map(|(root, written)| Some((real.strip_prefix(root).ok()?, written)));
        let (rest, root) = roots
            .rev()
            .min_by_key(|(rest, _)| rest.as_os_str().len())
            .unwrap_or((&real, Path::new("/")));
        Image {
            location: Location::Folder(root.components().collect()),
            name: rest.to_string_lossy().into_owned(),
        }
    }

    pub(super) fn image(&self, session: &Session, source: &Source) -> Image {
        let other = |address: String, name: &str| Image {
            location: Location::Other(address),
            name: name.to_owned(),
        };
        match source {
            Source::File(path) if !path.starts_with("/dev") => self.in_folder(path),
            Source::File(path) | Source::Block(path) => other(
                path.parent().unwrap_or(path).display().to_string(),
                &path.file_name().unwrap_or_default().to_string_lossy(),
            ),
            Source::Volume { pool, volume } => {
                let found = session
                    .connection
                    .lookup_storage_pool_by_name(pool)
                    .and_then(|pool| pool.lookup_storage_vol_by_name(volume)?.path());
                let file = found.ok().map(PathBuf::from).filter(|path| {
                    path.is_absolute() && mounts::call(path, Path::is_file).unwrap_or(true)
                });
                file.map_or_else(
                    || other(format!("pool {pool}"), volume),
                    |path| self.in_folder(&path),
                )
            }
            Source::Socket { path, name } if !session.is_cached(source) => {
                other(path.display().to_string(), name)
            }
            Source::Socket { name, .. } | Source::CacheDevice { name, .. } => {
                let in_first = self
                    .cache
                    .first_store
                    .as_deref()
                    .filter(|_| !self.cache.read_only_images.contains(name));
                match name.split_once('/').or(in_first.map(|store| (store, name.as_str()))) {
                    Some((store, name)) => {
                        Image { location: Location::Store(store.to_owned()), name: name.to_owned() }
                    }
                    None => other("cache".to_owned(), name),
                }
            }
            Source::Network { protocol, host, port, name } if protocol == "nbd" => {
                Image { location: Location::nbd(host, *port), name: name.clone() }
            }
            Source::Network { protocol, host, name, .. } => {
                let (pool, name) = name.rsplit_once('/').unwrap_or(("", name));
                other(format!("{protocol}://{host}/{pool}"), name)
            }
        }
    }

    /// The source through which this VM's QEMU opens the image.
    pub(super) fn source(&self, vm: VmId, image: &Image) -> Option<Source> {
        Some(match &image.location {
            Location::Folder(_) => Source::File(self.file(image)?),
            Location::Nbd { host, port } => Source::Network {
                protocol: "nbd".to_owned(),
                host: host.clone(),
                port: Some(*port),
                name: image.name.clone(),
            },
            Location::Store(store) => Source::Socket {
                path: vm_socket(&self.cache_folder, vm),
                name: store_export(store, &image.name),
            },
            Location::Other(_) => return None,
        })
    }

    fn folder<'l>(&'l self, location: &'l Location) -> Option<&'l Path> {
        match location {
            Location::Folder(root) => Some(root),
            _ => self
                .folders
                .iter()
                .find(|(server, _)| server == location)
                .map(|(_, folder)| folder.as_path()),
        }
    }

    /// The image as a file of this host's, and never one outside its datastore.
    pub(super) fn file(&self, image: &Image) -> Option<PathBuf> {
        let name = Path::new(&image.name);
        let stays_inside = !image.name.is_empty()
            && name.components().all(|part| matches!(part, Component::Normal(_)));
        self.folder(&image.location).filter(|_| stays_inside).map(|folder| folder.join(name))
    }

    /// The pools of files among these, by name, each with its folder.
    pub(super) fn pool_folders(&self, pools: Vec<Pool>) -> BTreeMap<String, Image> {
        let folders = pools.into_iter().filter_map(|Pool { name, xml }| {
            let (kind, folder) = kind_and_folder(&xml)?;
            let folder = folder.filter(|_| matches!(&*kind, "dir" | "fs" | "netfs"))?;
            Some((name, self.in_folder(&folder)))
        });
        folders.collect()
    }

    /// The datastores in use, and all others that the host could use.
    pub(super) fn datastores<'l>(
        &self,
        pools: Vec<Pool>,
        in_use: impl Iterator<Item = &'l Location>,
    ) -> Vec<HostDatastore> {
        let pools = self.pool_folders(pools);
        let shared = self
            .mounts
            .iter()
            .filter(|mount| mount.shared_source.is_some())
            .map(|mount| mount.mount_point.as_path());
        let roots = shared.chain(self.declared.iter().map(|(_, written)| written.as_path()));
        let locations: BTreeSet<Location> = (roots.map(|root| self.in_folder(root).location))
            .chain(pools.values().map(|folder| folder.location.clone()))
            .chain(self.folders.iter().map(|(server, _)| server.clone()))
            .chain(in_use.filter(|location| !matches!(location, Location::Store(_))).cloned())
            .collect();
        let datastores = locations.into_iter().map(|location| HostDatastore {
            shared_as: self.shared_id(&location).map(|id| id.to_string()),
            pool: pools
                .iter()
                .find(|(_, folder)| folder.location == location)
                .map(|(name, folder)| (name.clone(), folder.name.clone())),
            space: self.folder(&location).and_then(image_files::space),
            location,
        });
        datastores.collect()
    }

    /// `None` if the datastore is this host's own.
    fn shared_id(&self, location: &Location) -> Option<SharedId> {
        match location {
            Location::Folder(root) => {
                if self.declared.iter().any(|(_, written)| root.starts_with(written)) {
                    return Some(SharedId::Declared(root.clone()));
                }
                let mount = self.mounts.iter().rfind(|mount| mount.mount_point == *root)?;
                let source = mount.shared_source.clone()?;
                Some(SharedId::Mount { source, mount_point: mount.mount_point.clone() })
            }
            Location::Nbd { host, .. } if is_loopback(host) => None,
            _ => Some(SharedId::Location),
        }
    }
}
