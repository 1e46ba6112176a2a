//! Disks that `kindred cache attach` has put behind the cache, beside the same disks without it.
//!
//! An emulated guest would hide any difference behind its own slowness. So libvirt starts a real QEMU with no guest,
//! and the requests go into that QEMU's disk through an NBD export of it.

pub(super) mod pauses;
pub(super) mod storms;
pub(super) mod writes;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cluster::estate::{Estate, virsh};
use crate::data_path::rig::uri;
use crate::machines::guest::MACHINE;
use crate::machines::host::Host;

/// `cache` is the disk's cache mode.
fn define(estate: &Estate, name: &str, image: &str, cache: &str) -> Result<()> {
    let host = &estate.site.hosts[0];
    let disk = estate.disk("vda", image).replace("cache='none'", &format!("cache='{cache}'"));
    let disk = disk.replace("</disk>", "<alias name='ua-disk'/></disk>");
    // The device must let the export write too.
    let shares = "<qemu:override><qemu:device alias='ua-disk'><qemu:frontend>
        <qemu:property name='share-rw' type='bool' value='true'/></qemu:frontend></qemu:device></qemu:override>";
    let xml = format!(
        "<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'><name>{name}</name>
         <memory unit='MiB'>16</memory><os><type machine='{MACHINE}'>hvm</type></os>
         <devices><controller type='usb' model='none'/><memballoon model='none'/>{disk}</devices>{shares}</domain>"
    );
    host.define(&xml, &host.folder.join("domain.xml"))
}

fn monitor(host: &Host, vm: &str, command: &Value) -> Result<Value> {
    let answer = host.virsh(&["qemu-monitor-command", vm, &command.to_string()])?;
    let mut answer: Value = serde_json::from_str(&answer)?;
    ensure!(answer["error"].is_null(), "{answer}");
    Ok(answer["return"].take())
}

/// Starts the VM, and returns the URI of its disk.
fn start(host: &Host, vm: &str) -> Result<String> {
    virsh(host, &format!("start --paused {vm}"))?;
    let socket = host.folder.join(format!("{vm}.nbd"));
    std::fs::remove_file(&socket).ok();
    let disks = monitor(host, vm, &json!({"execute": "query-block"}))?;
    let node = disks[0]["inserted"]["node-name"].as_str().context("it has no disk")?;
    let address = json!({"addr": {"type": "unix", "data": {"path": socket}}});
    monitor(host, vm, &json!({"execute": "nbd-server-start", "arguments": address}))?;
    let export =
        json!({"type": "nbd", "id": "disk", "name": "disk", "node-name": node, "writable": true});
    monitor(host, vm, &json!({"execute": "block-export-add", "arguments": export}))?;
    Ok(uri(&socket, "disk"))
}

fn attach_all(estate: &Estate, pattern: &str) -> Result<()> {
    estate.cache(&format!("attach {pattern} --yes"))?;
    estate.wait_for_digests()
}
