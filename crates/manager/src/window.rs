//! The hours of the week in which moves may start.

use std::fmt;
use std::str::FromStr;

use jiff::civil::DateTime;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// "22:00-06:00", "Sat,Sun 01:00-05:00" or "Mon-Fri 22:00-06:00". One that passes midnight belongs to the day on which it opens.
#[derive(Debug, Clone)]
pub(crate) struct Window {
    text: String,
    days: [bool; 7],
    /// Minutes since midnight.
    opens: u32,
    closes: u32,
}

impl Window {
    pub(crate) fn contains(&self, moment: DateTime) -> bool {
        let (day, minute) = (
            moment.weekday().to_monday_zero_offset() as usize,
            moment.hour() as u32 * 60 + moment.minute() as u32,
        );
        if self.opens < self.closes {
            self.days[day] && (self.opens..self.closes).contains(&minute)
        } else {
            self.days[day] && minute >= self.opens
                || self.days[(day + 6) % 7] && minute < self.closes
        }
    }
}

fn day(word: &str) -> Option<usize> {
    DAYS.iter().position(|name| word.len() >= 3 && name.starts_with(word))
}

fn minute(word: &str) -> Option<u32> {
    let (hour, minute) = word.split_once(':')?;
    let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
    Some(u32::from(hour) * 60 + u32::from(minute)).filter(|&total| minute < 60 && total <= 24 * 60)
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let plain = text.to_lowercase().replace(char::is_whitespace, "").replace('–', "-");
            let (named, hours) = plain.split_at(plain.find(|c: char| c.is_ascii_digit())?);
            let mut days = [named.is_empty(); 7];
            for range in named.split(',').filter(|range| !range.is_empty()) {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                let (first, last) = (day(first)?, day(last)?);
                (0..=(7 + last - first) % 7).for_each(|step| days[(first + step) % 7] = true);
            }
            let (opens, closes) = hours.split_once('-')?;
            let (opens, closes) = (minute(opens)?, minute(closes)?);
            (opens != closes).then(|| Self { text: text.to_owned(), days, opens, closes })
        };
        parse().ok_or_else(|| {
            format!(
                "\"{text:.60}\" is not a window; write \"22:00-06:00\" or \"Sat,Sun 00:00-24:00\""
            )
        })
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl Serialize for Window {
    fn serialize<S: Serializer>(&self, writer: S) -> Result<S::Ok, S::Error> {
        writer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Window {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        model::document::parse_word(reader)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_past_midnight_belongs_to_the_day_on_which_it_opens() {
        let window: Window = "FRI-Sunday, wed 22:00 - 6:00".parse().unwrap();
        // The 1st is a Monday.
        let is_open =
            |(day, hour)| window.contains(jiff::civil::date(2024, 1, day).at(hour, 0, 0, 0));
        assert_eq!(
            [(1, 5), (1, 6), (1, 23), (3, 22), (4, 5), (5, 5), (5, 23)].map(is_open),
            [true, false, false, true, true, false, true]
        );
        assert!(
            ["", "Sat", "s 1:00-2:00", "25:00-1:00", "1:00-1:00", "1:60-3:00"]
                .iter()
                .all(|text| text.parse::<Window>().is_err())
        );
    }
}
