//! Sizes. Their arithmetic saturates, because they come from files and peers.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::str::FromStr;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use crate::scalars::{whole, whole_part};

/// The unit of sampling, hashing and caching.
pub const BLOCK_SIZE: usize = 4096;

pub type Block = [u8; BLOCK_SIZE];

/// A size in bytes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
pub struct Bytes(u64);

/// A number of blocks of 4 KiB.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(inline))]
pub struct Blocks(#[serde(deserialize_with = "whole")] u64);

macro_rules! quantities {
    ($($name:ident),+) => {$(
        impl $name {
            pub const ZERO: Self = Self(0);

            pub const fn new(amount: u64) -> Self {
                Self(amount)
            }

            pub const fn get(self) -> u64 {
                self.0
            }

            pub fn is_zero(&self) -> bool {
                self.0 == 0
            }

            pub fn scaled(self, factor: f64) -> Self {
                Self((self.0 as f64 * factor).round() as u64)
            }
        }

        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl SubAssign for $name {
            fn sub_assign(&mut self, other: Self) {
                *self = *self - other;
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
                amounts.fold(Self::ZERO, Add::add)
            }
        }
    )+};
}

quantities!(Bytes, Blocks);

impl Blocks {
    pub const fn bytes(self) -> Bytes {
        Bytes(self.0.saturating_mul(BLOCK_SIZE as u64))
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SizeError {
    #[error(
        "\"{0}\" is not a size; write a number of bytes, or a number and a unit such as \"4 GiB\""
    )]
    Number(String),
    #[error(
        "unknown unit \"{0}\"; use B, KiB, MiB, GiB, TiB, PiB or EiB, or KB to EB for powers of 1000"
    )]
    Unit(String),
    #[error("the size is past the limit of 16 EiB")]
    TooLarge,
}

impl Bytes {
    pub const fn kib(amount: u64) -> Self {
        Self(amount.saturating_mul(1 << 10))
    }

    pub const fn mib(amount: u64) -> Self {
        Self(amount.saturating_mul(1 << 20))
    }

    pub const fn gib(amount: u64) -> Self {
        Self(amount.saturating_mul(1 << 30))
    }

    /// Whole blocks in this size.
    pub const fn blocks(self) -> Blocks {
        Blocks(self.0 / BLOCK_SIZE as u64)
    }

    /// Reads a unit as libvirt does: in any case, `G` and `GiB` are powers of 1024 and `GB` of 1000.
    pub fn from_parts(number: &str, unit: &str) -> Result<Self, SizeError> {
        let clipped = |text: &str| text.chars().take(40).collect::<String>();
        let lower = unit.trim().to_ascii_lowercase();
        let scale: u128 = if matches!(&*lower, "" | "b" | "byte" | "bytes") {
            1
        } else {
            let power = lower
                .bytes()
                .next()
                .and_then(|first| b"kmgtpe".iter().position(|&prefix| prefix == first));
            match (power, lower.get(1..)) {
                (Some(power), Some("" | "ib")) => 1024u128.pow(power as u32 + 1),
                (Some(power), Some("b")) => 1000u128.pow(power as u32 + 1),
                _ => return Err(SizeError::Unit(clipped(unit.trim()))),
            }
        };
        let number = number.trim();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits = format!("{whole}{fraction}");
        // A fraction of a byte is more likely a thousands separator.
        let odd_fraction = fraction.len() > 18 || (scale == 1 && !fraction.is_empty());
        if whole.is_empty() || odd_fraction || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(SizeError::Number(clipped(number)));
        }
        let scaled = digits.parse::<u128>().ok().and_then(|amount| amount.checked_mul(scale));
        let bytes = scaled
            .and_then(|scaled| u64::try_from(scaled / 10u128.pow(fraction.len() as u32)).ok());
        bytes.map(Self).ok_or(SizeError::TooLarge)
    }
}

impl FromStr for Bytes {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        match text.trim().find(char::is_alphabetic) {
            Some(0) => Err(SizeError::Number(text.chars().take(40).collect())),
            Some(unit) => Self::from_parts(&text.trim()[..unit], &text.trim()[unit..]),
            None => Self::from_parts(text, ""),
        }
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let amount = self.0 as f64 / 1024f64.powi(power as i32);
        let number = if amount >= 100.0 { format!("{amount:.0}") } else { format!("{amount:.1}") };
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        f.pad(&format!("{} {unit}", number.trim_end_matches(".0")))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        if reader.is_human_readable() {
            reader.deserialize_any(SizeVisitor)
        } else {
            u64::deserialize(reader).map(Self)
        }
    }
}

struct SizeVisitor;

impl Visitor<'_> for SizeVisitor {
    type Value = Bytes;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole number of bytes, or a size such as \"4 GiB\"")
    }

    fn visit_u64<E: de::Error>(self, amount: u64) -> Result<Bytes, E> {
        Ok(Bytes(amount))
    }

    fn visit_i64<E: de::Error>(self, amount: i64) -> Result<Bytes, E> {
        u64::try_from(amount)
            .map(Bytes)
            .map_err(|_| E::invalid_value(de::Unexpected::Signed(amount), &self))
    }

    /// Some programs write every JSON number with a fraction or an exponent.
    fn visit_f64<E: de::Error>(self, amount: f64) -> Result<Bytes, E> {
        whole_part(amount)
            .map(Bytes)
            .ok_or_else(|| E::invalid_value(de::Unexpected::Float(amount), &self))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Bytes, E> {
        text.parse().map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_mean_what_they_mean_to_libvirt() {
        for (text, bytes) in [
            ("4 GiB", 4 << 30),
            ("4G", 4 << 30),
            ("512mb", 512_000_000),
            (" 1.5 kib ", 1536),
            ("1\u{a0}KB", 1000),
            ("7 bytes", 7),
            ("7", 7),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in [
            "",
            "GiB",
            "-1",
            "1,5 GiB",
            "1.024",
            "1..2 G",
            "4 GiBs",
            "4 é",
            "16 EiB",
            &"9".repeat(60),
        ] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_short() {
        let shown = [0, 1023, 1536, 192 << 20, u64::MAX].map(|bytes| Bytes(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "192 MiB", "16 EiB"]);
    }
}
