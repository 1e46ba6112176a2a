//! Repeated measurements, and the tables that they go into.

use std::fmt;

use anyhow::Result;

/// One figure from each round. It is shown as its median and its range.
#[derive(Clone, Default)]
pub(super) struct Measurements(pub(super) Vec<f64>);

/// Each round measures all sides, so that a slow spell of the machine affects them alike.
pub(super) fn interleave<const N: usize>(
    rounds: usize,
    mut round: impl FnMut() -> Result<[f64; N]>,
) -> Result<[Measurements; N]> {
    let rounds: Vec<[f64; N]> = (0..rounds).map(|_| round()).collect::<Result<_>>()?;
    Ok(std::array::from_fn(|side| Measurements(rounds.iter().map(|round| round[side]).collect())))
}

impl Measurements {
    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }

    pub(super) fn median(&self) -> f64 {
        let sorted = self.sorted();
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    pub(super) fn over(&self, baseline: &Self) -> f64 {
        self.median() / baseline.median()
    }

    /// Each round's figure over its baseline's. A drift of the machine's speed cancels out in these.
    pub(super) fn ratios(&self, baseline: &Self) -> Self {
        Self(self.0.iter().zip(&baseline.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// The mean percentage by which each round fell short of its baseline, and the half-width of its 95% interval.
    pub(super) fn loss(&self, baseline: &Self) -> (f64, f64) {
        let losses = self.ratios(baseline).0.into_iter().map(|ratio| 100.0 * (1.0 - ratio));
        let rounds = self.0.len() as f64;
        let mean = losses.clone().sum::<f64>() / rounds;
        let variance = losses.map(|loss| (loss - mean).powi(2)).sum::<f64>() / (rounds - 1.0);
        // Student's t, by its expansion in the degrees of freedom: within 1% from five of them.
        let t = 1.96 + 2.37 / (rounds - 1.0) + 2.82 / (rounds - 1.0).powi(2);
        (mean, t * (variance / rounds).sqrt())
    }
}

impl fmt::Display for Measurements {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sorted = self.sorted();
        let digits = f.precision().unwrap_or(1);
        let least = sorted[0];
        let most = sorted[sorted.len() - 1];
        write!(f, "{:.digits$} ({least:.digits$}–{most:.digits$})", self.median())
    }
}

/// Cells are joined by " | ".
pub(super) struct Table {
    lines: Vec<String>,
    has_miss: bool,
}

impl Table {
    pub(super) fn new(headings: &str) -> Self {
        let rule = "|---".repeat(headings.split(" | ").count()) + "|";
        Self { lines: vec![format!("| {headings} |"), rule], has_miss: false }
    }

    pub(super) fn row(&mut self, cells: String) {
        self.lines.push(format!("| {cells} |"));
    }

    /// The cell for a figure that has a target.
    pub(super) fn judge(&mut self, figure: &str, target: &str, is_met: bool) -> String {
        self.has_miss |= !is_met;
        format!("**{figure}**, {} {target}", if is_met { "meets" } else { "misses" })
    }

    pub(super) fn at_least(&mut self, figure: f64, least: f64) -> String {
        self.judge(&format!("{figure:.2}"), &format!("≥ {least}"), figure >= least)
    }

    pub(super) fn at_most(&mut self, figure: f64, most: f64) -> String {
        let digits = if figure < 0.1 { 3 } else { 2 };
        self.judge(&format!("{figure:.digits$}"), &format!("≤ {most}"), figure <= most)
    }

    pub(super) fn has_miss(&self) -> bool {
        self.has_miss
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.lines.iter().try_for_each(|line| writeln!(f, "{line}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_ranges_and_intervals_are_the_textbook_ones() {
        let ours = Measurements(vec![99.0, 95.0, 97.0, 96.0, 98.0, 94.0]);
        assert_eq!(format!("{ours:.1}"), "96.5 (94.0–99.0)");
        // 2.571 × 1.871 / √6
        let (mean, margin) = ours.loss(&Measurements(vec![100.0; 6]));
        assert!((mean - 3.5).abs() < 1e-9 && (margin / 1.963 - 1.0).abs() < 0.01, "{margin}");
    }
}
