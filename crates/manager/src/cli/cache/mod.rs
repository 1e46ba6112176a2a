//! `kindred cache`.

mod bulk;
mod named_images;

use anyhow::{Result, ensure};
use model::{CacheAction, HostName, VmName};

use super::console::Console;
use crate::api::{Attach, Detach, GetStatus, Prepare, SurveyCache};
use crate::reasons::InputError;

#[derive(clap::Args)]
struct Selection {
    /// Names of VMs, or patterns with * and ?. One VM may be followed by one of its disks, such as vda
    #[arg(value_name = "VM", required_unless_present = "all")]
    vms: Vec<VmName>,
    /// Every VM
    #[arg(long, conflicts_with = "vms")]
    all: bool,
    /// Only the disk with this target, such as vda
    #[arg(long, value_name = "DISK")]
    disk: Option<String>,
    /// Show what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Subcommand)]
#[expect(private_interfaces, reason = "only clap and this module look inside")]
pub(super) enum Options {
    /// Put the golden images of linked clones, and the images of full copies, behind the hosts' caches
    Attach {
        #[command(flatten)]
        selection: Selection,
        /// Freeze the images of full copies without asking
        #[arg(long, short)]
        yes: bool,
        /// Leave full copies as they are
        #[arg(long)]
        clones_only: bool,
        /// With VM DISK: use this image of a kindred-store or an --images folder [default: the disk's file name]
        #[arg(long, value_name = "NAME", conflicts_with_all = NOT_FOR_NAMED_IMAGES, conflicts_with = "clones_only")]
        image: Option<String>,
        /// With VM DISK on such an image: do not first compare the two, nor insist that the VM is shut down
        #[arg(long, conflicts_with_all = NOT_FOR_NAMED_IMAGES, conflicts_with = "clones_only")]
        unchecked: bool,
    },
    /// Fold what full copies have written into their images, so that the cache serves that too
    Refresh {
        #[command(flatten)]
        selection: Selection,
    },
    /// Give disks back the images that they had, with all that was written since
    Detach {
        #[command(flatten)]
        selection: Selection,
        /// With VM DISK on an image of a kindred-store or an --images folder: do not first compare it with the source,
        /// nor insist that the VM is shut down
        #[arg(long, conflicts_with_all = NOT_FOR_NAMED_IMAGES)]
        unchecked: bool,
    },
    /// Show which disks are behind the cache, how far their digests are, and where a refresh is worth it
    Status {
        /// Names of VMs, or patterns with * and ? [default: all]
        #[arg(value_name = "VM")]
        vms: Vec<VmName>,
    },
    /// Check that another host can serve a VM's disks, and have its cache offer those that are in a kindred-store
    Prepare { vm: VmName, host: HostName },
}

const NOT_FOR_NAMED_IMAGES: [&str; 3] = ["all", "disk", "dry_run"];

impl Selection {
    /// Takes two words for a VM and its disk, unless the second is a pattern or the name of a VM.
    fn take_disk(
        &mut self,
        is_certain: bool,
        console: &Console,
    ) -> Result<Option<(VmName, String)>> {
        let ([vm, word], None) = (&self.vms[..], &self.disk) else {
            ensure!(!is_certain, InputError::NeedsVmAndDisk);
            return Ok(None);
        };
        if !is_certain
            && (word.is_pattern() || console.call(GetStatus)?.vms.iter().any(|vm| vm.name == *word))
        {
            return Ok(None);
        }
        let pair = (vm.clone(), word.as_str().to_owned());
        self.vms.truncate(1);
        self.disk = Some(pair.1.clone());
        Ok(Some(pair).filter(|(vm, _)| is_certain || !self.dry_run && !vm.is_pattern()))
    }

    fn call(&self, action: CacheAction) -> SurveyCache {
        SurveyCache { action, vms: self.vms.clone(), disk: self.disk.clone() }
    }

    /// Whether its one disk is a matter for the cache's named images. Their commands also report what is not known.
    fn is_for_named_image(&self, action: CacheAction, console: &Console) -> bool {
        let found = console.call(self.call(CacheAction::Attach)).unwrap_or_default();
        found.first().is_none_or(|found| match action {
            CacheAction::Detach => {
                let is_ours = found.disk.cached && found.disk.base.is_some()
                    || found.disk.overlay_bytes.is_some();
                !is_ours && found.disk.under_way.is_none()
            }
            _ => found.takes_named_image,
        })
    }
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    match options {
        Options::Attach { mut selection, yes, clones_only, image, unchecked } => {
            let is_certain = image.is_some() || unchecked;
            let action = if clones_only { CacheAction::Attach } else { CacheAction::Freeze };
            match selection.take_disk(is_certain, console)? {
                Some((vm, disk))
                    if is_certain
                        || !yes
                            && !clones_only
                            && selection.is_for_named_image(action, console) =>
                {
                    named_images::attach(Attach { vm, disk, image, unchecked }, console)
                }
                _ => bulk::run(selection.call(action), selection.dry_run, yes, console),
            }
        }
        Options::Refresh { mut selection } => {
            selection.take_disk(false, console)?;
            bulk::run(selection.call(CacheAction::Refresh), selection.dry_run, true, console)
        }
        Options::Detach { mut selection, unchecked } => {
            let action = CacheAction::Detach;
            match selection.take_disk(unchecked, console)? {
                Some((vm, disk)) if selection.is_for_named_image(action, console) => {
                    named_images::detach(Detach { vm, disk, unchecked }, console)
                }
                _ => bulk::run(selection.call(action), selection.dry_run, true, console),
            }
        }
        Options::Status { vms } => bulk::status(vms, console),
        Options::Prepare { vm, host } => named_images::prepare(Prepare { vm, host }, console),
    }
}
