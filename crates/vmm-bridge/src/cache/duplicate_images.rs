//! Two disks of one VM on one image of the cache. QEMU's locks refuse that with a file, but NBD cannot tell them apart.

use crate::error::DuplicateImage;
use crate::xml::definition::Definition;
use crate::xml::source::Layer;

fn conflict(first: &Layer, second: &Layer) -> bool {
    let disturbs = |writer: &Layer, other: &Layer| !writer.read_only && !other.is_shareable;
    first.source == second.source
        && first.source.cache_owner().is_some()
        && (disturbs(first, second) || disturbs(second, first))
}

/// For libvirt's hook. XML that cannot be read passes.
pub fn check_duplicate_images(domain_xml: &str) -> Result<(), DuplicateImage> {
    Definition::parse(domain_xml).map_or(Ok(()), |definition| definition.check_duplicate_images())
}

impl Definition {
    pub(crate) fn check_duplicate_images(&self) -> Result<(), DuplicateImage> {
        for (index, first) in self.layers.iter().enumerate() {
            let mut later = self.layers[index + 1..].iter();
            if let Some(second) = later.find(|second| conflict(first, second)) {
                return Err(DuplicateImage {
                    first: first.target.clone(),
                    second: second.target.clone(),
                    image: first.source.name(),
                });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use model::VmId;

    use super::*;

    #[test]
    fn one_image_is_on_two_disks_only_if_neither_writes_or_both_share() {
        let disk = |target: &str, extra: &str| {
            format!(
                "<disk type='network'><source protocol='nbd' name='a'><host transport='unix' socket='/run/c.d/{}.sock'/></source><target dev='{target}'/>{extra}</disk>",
                VmId::from(1)
            )
        };
        let kinds = ["", "<readonly/>", "<shareable/>"];
        let taken = kinds.map(|first| {
            kinds.map(|second| {
                let disks = disk("vda", first) + &disk("vdb", second);
                let xml = format!("<domain><name>a</name><devices>{disks}</devices></domain>");
                u8::from(Definition::parse(&xml).unwrap().check_duplicate_images().is_ok())
            })
        });
        assert_eq!(taken, [[0, 0, 0], [0, 1, 0], [0, 0, 1]]);
    }
}
