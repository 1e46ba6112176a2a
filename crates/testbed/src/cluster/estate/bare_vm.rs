//! A VM with one disk and no guest, which starts in a moment. Its monitor writes, and a backup reads.

use std::fs;

use anyhow::{Result, ensure};

use super::virsh;
use crate::machines::guest::MACHINE;
use crate::machines::host::Host;
use crate::support::wait::wait_for;

#[derive(Clone)]
pub struct BareVm {
    pub name: String,
    /// What its disk must hold.
    pub content: Vec<u8>,
    writes: usize,
}

impl BareVm {
    /// `disk` is the XML of vda.
    pub fn define(host: &Host, name: &str, disk: &str, content: &[u8]) -> Result<Self> {
        let xml = format!(
            "<domain type='qemu'><name>{name}</name><memory unit='MiB'>16</memory><os><type machine='{MACHINE}'>hvm</type></os>
             <devices><controller type='usb' model='none'/><memballoon model='none'/>{disk}</devices></domain>"
        );
        host.define(&xml, &host.folder.join(format!("{name}.xml")))?;
        Ok(Self::existing(name, content))
    }

    pub fn existing(name: &str, content: &[u8]) -> Self {
        Self { name: name.to_owned(), content: content.to_vec(), writes: 0 }
    }

    /// Runs virsh with the VM's name in place of `VM`.
    pub fn virsh(&self, host: &Host, line: &str) -> Result<String> {
        virsh(host, &line.replace("VM", &self.name))
    }

    /// Writes and flushes.
    pub fn write_at(&mut self, host: &Host, offset: usize, length: usize) -> Result<()> {
        self.writes += 1;
        let byte = (self.writes % 255 + 1) as u8;
        for command in [format!("write -P {byte} {offset} {length}"), "flush".to_owned()] {
            let line =
                format!("qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend \"{command}\"");
            host.virsh(&["qemu-monitor-command", &self.name, "--hmp", &line])?;
        }
        self.content[offset..offset + length].fill(byte);
        Ok(())
    }

    /// Writes some sectors at another place each time.
    pub fn write(&mut self, host: &Host) -> Result<()> {
        let length = 512 * (1 + self.writes * 7 % 40);
        let offset = self.writes * 1_234_567 % (self.content.len() - length) / 512 * 512;
        self.write_at(host, offset, length)
    }

    /// Runs `backup-begin` into a new file, whose path it returns. `extra` goes into the backup's XML.
    pub fn back_up(&self, host: &Host, format: &str, extra: &str) -> Result<std::path::PathBuf> {
        let [description, backup] =
            ["xml", "img"].map(|end| host.folder.join(format!("{}-backup.{end}", self.name)));
        fs::remove_file(&backup).ok();
        let disk = format!(
            "<disk name='vda' type='file'><target file={backup:?}/><driver type='{format}'/></disk>"
        );
        fs::write(
            &description,
            format!("<domainbackup>{extra}<disks>{disk}</disks></domainbackup>"),
        )?;
        self.virsh(host, &format!("backup-begin VM {}", description.display()))?;
        wait_for("the backup", || {
            ensure!(self.virsh(host, "domjobinfo VM")?.contains("None"), "it still runs");
            Ok(())
        })?;
        Ok(backup)
    }

    /// Fails unless its QEMU reads all that was written, and all that the image had.
    pub fn check(&self, host: &Host) -> Result<()> {
        let read = fs::read(self.back_up(host, "raw", "")?)?;
        ensure!(read.len() == self.content.len(), "{} has {} bytes", self.name, read.len());
        let sectors = read.chunks(512).zip(self.content.chunks(512)).enumerate();
        let wrong = sectors.filter(|(_, (read, expected))| read != expected);
        let wrong: Vec<_> = wrong.map(|(at, (read, right))| (at, read[0], right[0])).collect();
        ensure!(
            wrong.is_empty(),
            "after write {}, {} reads {} wrong sectors (number, first byte, right byte): {:?}",
            self.writes,
            self.name,
            wrong.len(),
            &wrong[..wrong.len().min(40)]
        );
        Ok(())
    }

    pub fn restart(&self, host: &Host) -> Result<()> {
        self.virsh(host, "destroy VM")?;
        self.virsh(host, "start VM").map(drop)
    }

    /// Whether it reads through a relay, or would from its next start.
    pub fn is_attached(&self, host: &Host) -> Result<bool> {
        Ok(self.virsh(host, "dumpxml VM")?.contains("protocol='nbd'"))
    }
}
