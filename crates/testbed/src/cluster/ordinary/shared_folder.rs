//! A folder that all hosts mount, as they would an NFS export, with a count of what its server reads.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::Result;
use model::Bytes;

use crate::machines::sandbox::Sandbox;
use crate::support::wait::wait_for;

/// libvirt takes a FUSE mount for shared storage if its subtype says so. With `direct_io` the hosts keep nothing of it
/// in their page cache, which here would be one for all of them. With `debug` the server logs each request.
const MOUNT_OPTIONS: &str = "subtype=glusterfs,attr_timeout=0,entry_timeout=0,direct_io,debug";
/// For a single host, which keeps files and their attributes as an NFS client does.
const PAGE_CACHE_OPTIONS: &str = "subtype=glusterfs,kernel_cache,debug";

pub struct SharedFolder {
    export: PathBuf,
    mount_point: PathBuf,
    request_log: PathBuf,
}

impl SharedFolder {
    /// The machines that are added to the sandbox after this have it mounted.
    pub fn mount(sandbox: &Sandbox) -> Result<Self> {
        Self::mount_with(sandbox, MOUNT_OPTIONS)
    }

    pub fn mount_with_page_cache(sandbox: &Sandbox) -> Result<Self> {
        Self::mount_with(sandbox, PAGE_CACHE_OPTIONS)
    }

    /// The server writes this much in a second, for all hosts together.
    pub fn mount_with_write_rate(sandbox: &Sandbox, rate: Bytes) -> Result<Self> {
        Self::mount_with(sandbox, &format!("{MOUNT_OPTIONS},write-rate={}", rate.get()))
    }

    fn mount_with(sandbox: &Sandbox, options: &str) -> Result<Self> {
        let export = sandbox.folder().join("export");
        let mount_point = sandbox.folder().join("shared");
        fs::create_dir(&export)?;
        fs::create_dir(&mount_point)?;
        let hub = sandbox.hub();
        let mut server = hub.command("bindfs");
        server.args(["-f", "--multithreaded", "-o", options]).arg(&export).arg(&mount_point);
        hub.spawn("bindfs", &mut server)?;
        wait_for("the shared folder", || {
            hub.script(r#"mountpoint "$1""#, &[mount_point.as_ref()])
        })?;
        Ok(Self { export, mount_point, request_log: sandbox.folder().join("logs/bindfs.log") })
    }

    /// The server's own folder.
    pub fn export(&self) -> &Path {
        &self.export
    }

    /// The mount point on the sandbox's machines.
    pub fn path(&self) -> &Path {
        &self.mount_point
    }

    /// All that the server reads for any host while `work` runs: images, overlays and digests.
    pub fn bytes_read_during(&self, work: impl FnOnce() -> Result<()>) -> Result<Bytes> {
        let mut log = File::open(&self.request_log)?;
        log.seek(SeekFrom::End(0))?;
        work()?;
        let mut total = 0;
        for line in BufReader::new(log).lines() {
            total += bytes_in_read_reply(&line?).unwrap_or(0);
        }
        Ok(Bytes::new(total))
    }
}

/// libfuse logs a read twice: as asked for, and then indented with the length that it returned.
fn bytes_in_read_reply(line: &str) -> Option<u64> {
    let reply = line.strip_prefix("   read[")?;
    reply.split(' ').nth(1)?.parse().ok()
}
