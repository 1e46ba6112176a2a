//! What this machine's own files say. Nothing here calls libvirt, and no call waits for ever on a mount.

pub(crate) mod mounts;
pub(crate) mod pool_files;
