//! The hours of the week in which moves may start.

use std::fmt;
use std::str::FromStr;

use jiff::civil::DateTime;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::reasons::ConfigMistake;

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
        let today = moment.weekday().to_monday_zero_offset() as usize;
        let minute = moment.hour() as u32 * 60 + moment.minute() as u32;
        if self.opens < self.closes {
            return self.days[today] && (self.opens..self.closes).contains(&minute);
        }
        let yesterday = (today + 6) % 7;
        self.days[today] && minute >= self.opens || self.days[yesterday] && minute < self.closes
    }

    fn parse(text: &str) -> Option<Self> {
        let plain = text.to_lowercase().replace(char::is_whitespace, "").replace('–', "-");
        let (days, hours) = plain.split_at(plain.find(|c: char| c.is_ascii_digit())?);
        let days = parse_days(days)?;
        let (opens, closes) = hours.split_once('-')?;
        let opens = parse_time(opens)?;
        let closes = parse_time(closes)?;
        (opens != closes).then(|| Self { text: text.to_owned(), days, opens, closes })
    }
}

/// An empty list means every day.
fn parse_days(list: &str) -> Option<[bool; 7]> {
    let mut days = [list.is_empty(); 7];
    for range in list.split(',').filter(|range| !range.is_empty()) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let first = parse_day(first)?;
        let last = parse_day(last)?;
        for offset in 0..=(7 + last - first) % 7 {
            days[(first + offset) % 7] = true;
        }
    }
    Some(days)
}

fn parse_day(word: &str) -> Option<usize> {
    DAYS.iter().position(|name| word.len() >= 3 && name.starts_with(word))
}

/// Gives the minutes since midnight.
fn parse_time(word: &str) -> Option<u32> {
    let (hour, minute) = word.split_once(':')?;
    let hour: u8 = hour.parse().ok()?;
    let minute: u8 = minute.parse().ok()?;
    let total = u32::from(hour) * 60 + u32::from(minute);
    (minute < 60 && total <= 24 * 60).then_some(total)
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or_else(|| ConfigMistake::NotAWindow(text.to_owned()).to_string())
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
