//! What can be done to a VM's disks at its host's cache.

crate::keywords! {
    pub enum CacheAction as "change of the cache" {
        /// Puts the backing files of linked clones behind the cache.
        Attach = "attach",
        /// As `Attach`, and each full copy gets an overlay, under which its image is frozen.
        Freeze = "freeze",
        /// Folds such overlays into their images, and gives the disks new ones.
        Refresh = "refresh",
        Detach = "detach",
    }
}
