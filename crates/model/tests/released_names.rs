//! A program that uses the names of release 0.1.0 still compiles, and gets the same values.
#![allow(deprecated)]

use model::images::Blur::GuestsWord;
use model::images::Side::New;
use model::images::{HostDatastore, HostDisk, MeterCaveat, NamedImage, SeenDatastore, SeenDisk};
use model::inventory::{CacheExports, Offer};
use model::{Snapshot, sharing};

#[test]
fn each_old_name_stands_for_the_new_one() {
    assert_eq!(GuestsWord, MeterCaveat::GuestsWord);
    assert_eq!(New, NamedImage::New);
    assert_eq!(None::<SeenDisk>, None::<HostDisk>);
    assert_eq!(None::<SeenDatastore>, None::<HostDatastore>);
    assert_eq!(None::<Offer>, None::<CacheExports>);
    assert_eq!(Snapshot::LARGEST_FILE, Snapshot::MAX_FILE_SIZE);
    assert_eq!(sharing::most_readers(1000), sharing::max_readers(1000));
}
