//! Image formats that need a larger file as they fill. An NBD export cannot grow.

use std::fs::File;

use crate::files;

/// How many bytes at the start of a file decide its format.
pub(super) const HEADER_SIZE: usize = 72;

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "UPPERCASE")]
pub(super) enum GrowingFormat {
    #[strum(serialize = "qcow2")]
    Qcow2,
    Qed,
    Vmdk,
    Vhdx,
    Vdi,
}

/// Each format with the offset and the bytes of its magic number.
const MAGIC_NUMBERS: [(GrowingFormat, usize, &[u8]); 5] = [
    (GrowingFormat::Qcow2, 0, b"QFI\xfb"),
    (GrowingFormat::Qed, 0, b"QED\0"),
    (GrowingFormat::Vmdk, 0, b"KDMV"),
    (GrowingFormat::Vhdx, 0, b"vhdxfile"),
    (GrowingFormat::Vdi, 64, b"\x7f\x10\xda\xbe"),
];
const QCOW2_VIRTUAL_SIZE_OFFSET: usize = 24;

pub(super) fn growing_format(file: &File, size: u64) -> Option<GrowingFormat> {
    let mut header = [0; HEADER_SIZE];
    files::read_padded(file, 0, &mut header).ok()?;
    let &(format, ..) =
        MAGIC_NUMBERS.iter().find(|(_, offset, magic)| header[*offset..].starts_with(magic))?;
    // A qcow2 file that is preallocated, or was enlarged beforehand, need not grow.
    let virtual_size = u64::from_be_bytes(*header[QCOW2_VIRTUAL_SIZE_OFFSET..].first_chunk()?);
    let has_room = format == GrowingFormat::Qcow2 && size > virtual_size;
    (!has_room).then_some(format)
}
