//! Phrases that every crate's sentences are made of: lists, counts, durations and suggestions.

use std::fmt::Display;

use super::printable;

/// What to say after "unknown …": the nearest known word, or else a few of the known ones.
pub fn suggest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let typed: String = unknown.to_lowercase().chars().take(64).collect();
    let similarity = |word: &str| strsim::jaro_winkler(&typed, &word.to_lowercase());
    let nearest =
        known.iter().rev().map(|word| (similarity(word), word)).max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        None => "there are none to choose from".to_owned(),
        Some((score, word)) if score >= 0.6 => format!("did you mean \"{}\"?", printable(word)),
        Some(_) => format!("choose from {}", list(known.iter().map(|word| printable(word)), 12)),
    }
}

/// Ends a sentence, unless its last clause has done so with a question or a full stop of its own.
pub fn with_full_stop(clause: impl Display) -> String {
    let clause = clause.to_string();
    if clause.ends_with(['.', '?']) { clause } else { clause + "." }
}

/// "a, b and c", or "a, b and 7 more" when there are more than `max`.
pub fn list(items: impl IntoIterator<Item = impl Display>, max: usize) -> String {
    let mut items = items.into_iter();
    let mut words: Vec<String> = items.by_ref().take(max).map(|item| item.to_string()).collect();
    match items.count() {
        0 => {}
        rest => words.push(format!("{rest} more")),
    }
    match words.split_last() {
        None => String::new(),
        Some((only, [])) => only.clone(),
        Some((last, others)) => format!("{} and {last}", others.join(", ")),
    }
}

/// "1 move", "2 moves".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "42 s", "15 min" or "3 h".
pub fn span(seconds: f64) -> String {
    match seconds {
        seconds if seconds < 10.0 => format!("{seconds:.1} s"),
        seconds if seconds < 120.0 => format!("{seconds:.0} s"),
        seconds if seconds < 7200.0 => format!("{:.0} min", seconds / 60.0),
        seconds => format!("{:.0} h", seconds / 3600.0),
    }
}

/// "0.35 ms", "4.2 ms" or "58 ms".
pub fn milliseconds(amount: f64) -> String {
    let decimals = usize::from(amount < 10.0) + usize::from(amount < 1.0);
    format!("{amount:.decimals$} ms")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_read_as_prose() {
        assert_eq!(list(["a"], 3), "a");
        assert_eq!(list(["a", "b", "c"], 3), "a, b and c");
        assert_eq!(list(["a", "b", "c", "d"], 2), "a, b and 2 more");
    }
}
