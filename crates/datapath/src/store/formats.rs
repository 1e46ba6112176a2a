//! Image formats that need a larger file as they fill. An NBD export cannot grow.

use std::fs::File;

use crate::files;

/// All that is looked at.
pub(super) const HEADER_SIZE: usize = 72;

/// By name, with the place and the bytes of each one's magic number.
const FORMATS: [(&str, usize, &[u8]); 5] = [
    ("qcow2", 0, b"QFI\xfb"),
    ("QED", 0, b"QED\0"),
    ("VMDK", 0, b"KDMV"),
    ("VHDX", 0, b"vhdxfile"),
    ("VDI", 64, b"\x7f\x10\xda\xbe"),
];
const QCOW2_VIRTUAL_SIZE: usize = 24;

pub(super) fn growing_format(file: &File, size: u64) -> Option<&'static str> {
    let mut header = [0; HEADER_SIZE];
    files::read_padded(file, 0, &mut header).ok()?;
    let (name, ..) =
        FORMATS.iter().find(|(_, place, magic)| header[*place..].starts_with(magic))?;
    // A qcow2 file that is preallocated, or was enlarged beforehand, has its room.
    let virtual_size = u64::from_be_bytes(*header[QCOW2_VIRTUAL_SIZE..].first_chunk()?);
    let has_room = *name == "qcow2" && size > virtual_size;
    (!has_room).then_some(name)
}
