//! Two disks of one VM on one image of the cache. QEMU's locks refuse that with a file, but NBD cannot tell them apart.

use model::text::printable;

use crate::Definition;
use crate::storage::Layer;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "disks {} and {} would both have the image {}, and one would write it under the other",
    printable(.first), printable(.second), printable(.image)
)]
pub struct TwinDisks {
    first: String,
    second: String,
    image: String,
}

fn conflict(first: &Layer, second: &Layer) -> bool {
    let disturbs = |writer: &Layer, other: &Layer| !writer.read_only && !other.is_shareable;
    first.source == second.source
        && first.source.cache_owner().is_some()
        && (disturbs(first, second) || disturbs(second, first))
}

/// For libvirt's hook. What cannot be read is no reason to refuse.
pub fn check_twin_disks(domain_xml: &str) -> Result<(), TwinDisks> {
    Definition::parse(domain_xml).map_or(Ok(()), |definition| definition.check_twin_disks())
}

impl Definition {
    pub(crate) fn check_twin_disks(&self) -> Result<(), TwinDisks> {
        for (place, first) in self.sources.iter().enumerate() {
            let mut later = self.sources[place + 1..].iter();
            if let Some(second) = later.find(|second| conflict(first, second)) {
                return Err(TwinDisks {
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
                u8::from(Definition::parse(&xml).unwrap().check_twin_disks().is_ok())
            })
        });
        assert_eq!(taken, [[0, 0, 0], [0, 1, 0], [0, 0, 1]]);
    }
}
