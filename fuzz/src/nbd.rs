//! The NBD server, for any bytes from a client.

use datapath::cache::fuzzing::{CONTENT, SIZE, converse};

const MAX_REPLIES: u64 = 4 << 20;
const REQUEST_MAGIC: [u8; 4] = 0x2560_9513_u32.to_be_bytes();
const OPTION_REPLY_MAGIC: [u8; 8] = 0x0003_e889_0455_65a9_u64.to_be_bytes();
const CHUNK_MAGIC: [u8; 4] = 0x668e_33ef_u32.to_be_bytes();
const GREETING_SIZE: usize = 18;
const CHUNK_DATA: u16 = 1;

fn option(number: u32, body: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &(body.len() as u32).to_be_bytes(), body].concat()
}

fn handshake(disk: &[u8; 2], is_structured: bool) -> Vec<u8> {
    let name = [&2_u32.to_be_bytes()[..], disk].concat();
    let mut bytes = 3_u32.to_be_bytes().to_vec();
    if is_structured {
        bytes.extend(option(8, &[]));
        bytes.extend(option(
            10,
            &[&name[..], &[0, 0, 0, 1, 0, 0, 0, 15], b"base:allocation"].concat(),
        ));
    }
    bytes.extend(option(7, &[&name[..], &[0, 0]].concat()));
    bytes
}

/// A request from every eight bytes, near enough to the disk that most are carried out.
fn requests(bytes: &[u8]) -> Vec<u8> {
    let mut stream = Vec::new();
    for (cookie, &[command, flags, a, b, c, d, e, f]) in
        bytes.as_chunks().0.iter().take(16).enumerate()
    {
        let offset = u64::from_be_bytes([0, 0, 0, 0, 0, a & 0x1f, b, c]);
        let length = u32::from_be_bytes([0, d & 0x1f, e, f]) >> (d >> 5 << 1);
        stream.extend(REQUEST_MAGIC);
        stream.extend([0, flags & 0x0f, 0, command & 7]);
        stream.extend((cookie as u64).to_be_bytes());
        stream.extend(offset.to_be_bytes());
        stream.extend(length.to_be_bytes());
        if command & 7 == 1 {
            stream.resize(stream.len() + length as usize, 0);
        }
    }
    stream
}

/// Returns how many bytes of data they carried. The last may be cut short.
fn check_structured_replies(mut rest: &[u8]) -> usize {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
    let mut data = 0;
    while let Some((head, tail)) = rest.split_at_checked(20) {
        assert!(
            head.starts_with(&OPTION_REPLY_MAGIC) || head.starts_with(&CHUNK_MAGIC),
            "{head:?}"
        );
        let Some((body, tail)) = tail.split_at_checked(number(&head[16..])) else { break };
        if head.starts_with(&CHUNK_MAGIC) && head[6..8] == CHUNK_DATA.to_be_bytes() {
            assert!(number(&body[..8]) + body.len() - 8 <= SIZE as usize);
            assert!(body[8..] == vec![CONTENT; body.len() - 8]);
            data += body.len() - 8;
        }
        rest = tail;
    }
    data
}

/// The first byte chooses how much of the conversation is made for the rest. Returns the bytes of data that were read.
fn run(bytes: &[u8]) -> usize {
    let Some((&mode, rest)) = bytes.split_first() else { return 0 };
    let disk = if mode & 4 == 0 { b"rw" } else { b"ro" };
    let is_structured = mode & 8 == 0 && mode & 3 != 0;
    let stream = match mode & 3 {
        0 => rest.to_vec(),
        1 => [&handshake(disk, is_structured), rest].concat(),
        _ => [handshake(disk, is_structured), requests(rest)].concat(),
    };
    let Ok(outcome) = converse(&stream, MAX_REPLIES) else { return 0 };
    assert!(outcome.replies.starts_with(b"NBDMAGICIHAVEOPT"));
    assert!(outcome.furthest_read <= SIZE.next_multiple_of(4096) && outcome.furthest_write <= SIZE);
    assert!(!outcome.wrote_read_only);
    if is_structured { check_structured_replies(&outcome.replies[GREETING_SIZE..]) } else { 0 }
}

/// The server ends, stays within the disk, writes to none that is read-only, and answers in whole messages.
pub fn nbd_server(bytes: &[u8]) {
    run(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_made_conversations_reach_the_disk() {
        let read_at = |offset: u8| [0, 0, offset, 0, 0, 0, 0x10, 0x01];
        assert_eq!(run(&[&[2][..], &read_at(0), &read_at(1), &read_at(0x1f)].concat()), 2 * 4097);
        let write = requests(&[1, 0, 0, 0, 7, 0, 0, 9]);
        let written = |disk| {
            converse(&[handshake(disk, false), write.clone()].concat(), MAX_REPLIES).unwrap()
        };
        assert_eq!([b"rw", b"ro"].map(|disk| written(disk).furthest_write), [16, 0]);
    }
}
