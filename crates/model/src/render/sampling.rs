//! A sampling rate in words.

use std::fmt;

use crate::sampling::Level;

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("1 in {}", self.one_in()))
    }
}
