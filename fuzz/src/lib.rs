//! What must hold for any bytes at all. Each function panics where it does not.

mod nbd;

use model::Snapshot;
use protocol::codec::{self, Message};
use protocol::guest::{Deframer, Report};
use protocol::{cache, peer, store};
use workload::profile::Profile;
use workload::trace::Trace;

pub use self::nbd::nbd_server;

/// What decodes can be sent on, and arrives as it left.
fn message<M: Message>(bytes: &[u8]) -> Option<M> {
    codec::receive::<M>(&mut &bytes[..]).ok();
    let message: M = codec::decode(bytes).ok()?;
    let sent = codec::encode(&message).ok()?;
    assert_eq!(codec::decode::<M>(&sent).and_then(|again| codec::encode(&again)), Ok(sent));
    Some(message)
}

/// Whatever comes before a frame, that frame is read.
pub fn guest_frames(bytes: &[u8]) {
    let mut stream = bytes.to_vec();
    let report = message::<Report>(bytes);
    report.iter().for_each(|report| assert_eq!(report.append_frame(&mut stream), Ok(())));
    let mut deframer = Deframer::default();
    let mut last = None;
    for piece in stream.chunks(1 + usize::from(bytes.last().copied().unwrap_or(0))) {
        deframer.feed(piece, |frame| last = frame.ok());
    }
    assert!(report.is_none() || last == report);
}

pub fn peer_messages(bytes: &[u8]) {
    message::<peer::Request>(bytes);
    message::<peer::Response>(bytes);
    String::from_utf8_lossy(bytes).parse::<protocol::token::Token>().ok();
}

pub fn store_protocol(bytes: &[u8]) {
    message::<store::ToStore>(bytes);
    message::<store::ToCache>(bytes);
    message::<cache::Request>(bytes);
    message::<cache::Response>(bytes);
}

/// One that is accepted is saved as it was read, and gets a plan that the checker passes.
pub fn snapshots(bytes: &[u8]) {
    let Ok(snapshot) = Snapshot::read(bytes) else { return };
    let saved = serde_json::to_vec(&snapshot).unwrap_or_default();
    assert_eq!(Snapshot::read(&saved[..]).ok().as_ref(), Some(&snapshot));
    assert_eq!(planner::plan(&snapshot).err(), None);
}

pub fn traces(bytes: &[u8]) {
    let mut profile = Profile::default();
    let mut requests = 0;
    for request in Trace::open(bytes).into_iter().flatten().flatten() {
        profile.add(&request);
        requests += 1;
    }
    let figures = profile.figures();
    assert_eq!(profile.sizes.buckets().iter().map(|bucket| bucket.count).sum::<u64>(), requests);
    assert!(
        [figures.read_percent, figures.random_percent]
            .into_iter()
            .flatten()
            .all(|share| (0.0..=100.0).contains(&share))
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_is_valid_input() {
        let seeds = |target: &str| {
            let files = std::fs::read_dir(format!("{}/seeds/{target}", env!("CARGO_MANIFEST_DIR")))
                .unwrap();
            files.map(|file| std::fs::read(file.unwrap().path()).unwrap())
        };
        for seed in seeds("snapshots") {
            snapshots(&seed);
            assert_eq!(Snapshot::read(&seed[..]).err().map(|error| error.to_string()), None);
        }
        for seed in seeds("traces") {
            traces(&seed);
            assert!(Trace::open(&seed[..]).unwrap().all(|request| request.is_ok()));
        }
    }
}
