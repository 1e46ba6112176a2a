//! How a daemon's release is named.

use std::fmt;

use crate::greeting::Greeting;

impl fmt::Display for Greeting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "release {:.40}", model::text::printable(&self.release))
    }
}
