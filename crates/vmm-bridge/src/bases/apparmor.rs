//! Lets a confined QEMU commit into a backing file.
//!
//! libvirt writes a rule that denies writing for each backing file into a VM's profile. For a commit it adds one that
//! allows it and loads the profile again, but leaves the first, which wins. So that one is taken out beforehand.
//! libvirt writes all the rules anew when the job has ended.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use model::VmId;

use crate::error::{LibvirtError, Refusal};
use crate::host::mounts;

const PROFILES: &str = "/etc/apparmor.d/libvirt";

pub(super) fn allow_commit_into(vm: VmId, image: &Path) -> Result<(), LibvirtError> {
    let path = Path::new(PROFILES).join(format!("libvirt-{vm}.files"));
    let removed = remove_denial(&path, &mounts::real_path(image));
    removed.map_err(|cause| Refusal::ChangeFailed { path, cause: cause.into() }.into())
}

/// A VM that is not confined has no such file.
fn remove_denial(rules: &Path, image: &Path) -> io::Result<()> {
    let before = match fs::read_to_string(rules) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        text => text?,
    };
    // Foreign text: it is a rule as libvirt's virt-aa-helper writes it.
    let denial = format!("  deny \"{}\" w,\n", image.display());
    let after = before.replace(&denial, "");
    if after == before {
        return Ok(());
    }
    let draft = rules.with_extension("kindred");
    fs::write(&draft, after)?;
    fs::rename(draft, rules)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_one_image_is_no_longer_denied() {
        let folder = tempfile::tempdir().unwrap();
        let rules = folder.path().join("vm.files");
        remove_denial(&rules, "/a".as_ref()).unwrap();
        let others = "  \"/a\" rk,\n  deny \"/golden/a\" w,\n";
        fs::write(&rules, format!("  deny \"/a\" w,\n{others}")).unwrap();
        remove_denial(&rules, "/a".as_ref()).unwrap();
        assert_eq!(fs::read_to_string(rules).unwrap(), others);
    }
}
