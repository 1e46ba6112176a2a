//! The name of the image to which a disk is copied.

use model::images::Image;

/// `web1.qcow2` becomes `web1.k12-3fa9c2.qcow2`. No other file has that name, so a failed copy can safely be deleted.
pub(super) fn new_name(old: &Image, plan: i64, random: u32) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let plain = old.file_name().replace(|c| !is_plain(c), "_");
    let parts = plain.split('.').filter(|part| !part.is_empty() && !is_earlier_mark(part));
    let unmarked = parts.collect::<Vec<_>>().join(".");
    let (stem, ending) = unmarked.rsplit_once('.').unwrap_or((&unmarked, "img"));
    let stem = if stem.is_empty() { "disk" } else { stem };
    format!("{stem:.150}.k{plan}-{:06x}.{ending:.20}", random >> 8)
}

fn is_earlier_mark(part: &str) -> bool {
    let mark = part.strip_prefix('k').and_then(|rest| rest.split_once('-'));
    mark.is_some_and(|(plan, random)| plan.parse::<u64>().is_ok() && random.len() == 6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_name_is_plain_and_does_not_grow_with_each_move() {
        for (old, new) in [
            ("vms/web1.qcow2", "web1.k7-000001.qcow2"),
            ("a.b.k3-abcdef.img", "a.b.k7-000001.img"),
            ("../'x' y", "_x__y.k7-000001.img"),
            ("", "disk.k7-000001.img"),
        ] {
            assert_eq!(
                new_name(&Image { location: "/".parse().unwrap(), name: old.to_owned() }, 7, 256),
                new
            );
        }
    }
}
