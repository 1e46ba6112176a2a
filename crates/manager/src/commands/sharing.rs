//! `kindred sharing`: the matrix, for a terminal.

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use model::text::list;
use model::{Blocks, VmName};

use super::plan::Source;
use crate::control::{Call, call};
use crate::home::Home;
use crate::matrix::{MAX_ROWS, Matrix, Period};
use crate::terminal::{Output, Page};

/// From the 256-colour palette, cold to hot.
const HEAT: [u8; 5] = [153, 229, 221, 208, 202];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show only these VMs
    #[arg(value_name = "VM")]
    vms: Vec<VmName>,
    /// Show the reads of the storms [default: if the last epoch was a quiet one between them]
    #[arg(long, conflicts_with = "epoch")]
    storms: bool,
    /// Show the reads of the last epoch
    #[arg(long)]
    epoch: bool,
    /// Also list each pair with its margin of error
    #[arg(long)]
    margin: bool,
    /// Show at most this many VMs, those that share most [default: 30, or 1000 with --json]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_ROWS as i64))]
    most: Option<u16>,
    #[command(flatten)]
    source: Source,
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let snapshot = options.source.saved()?.map_or_else(|| call(home, Call::Snapshot), Ok)?;
    let most = options.most.unwrap_or(if output.json { 1000 } else { 30 });
    let period = match (options.storms, options.epoch) {
        (true, _) => Period::Storms,
        (_, true) => Period::Epoch,
        _ => Period::most_telling(&snapshot),
    };
    let matrix = Matrix::new(&snapshot, period, &options.vms, most.into())?;
    output.show(&matrix.to_json(), |page| {
        if matrix.vms.is_empty() && period == Period::Storms {
            page.line("No storm has been seen. One is shown once its VMs have been quiet for a few epochs.");
            return;
        } else if matrix.vms.is_empty() {
            page.line(
                "No VM reported any reads. `kindred status` shows which are enrolled and report.",
            );
        } else {
            matrix.draw(page);
            matrix.explain(page, options.margin);
        }
        page.paragraph(&matrix.notes);
    })
}

impl Matrix<'_> {
    fn draw(&self, page: &mut Page) {
        let order = self.order();
        let label = |row: usize| match &self.vms[row].host {
            Some(host) => format!("{} on {host}", self.vms[row].name),
            None => self.vms[row].name.to_string(),
        };
        let width = order.iter().map(|&row| measure_text_width(&label(row))).max().unwrap_or(0);
        let cell = |row: usize, column: usize| match (100.0
            * self.overlap(row, column).similarity())
        .round() as usize
        {
            _ if row == column => "   -".to_owned(),
            0 => "   ·".to_owned(),
            percent => style(format!("{percent:>4}"))
                .black()
                .on_color256(HEAT[(percent - 1) * HEAT.len() / 100])
                .to_string(),
        };
        page.line(
            "Similarity in percent: of the blocks that either VM read, those that both read.",
        );
        page.line("");
        page.line(format!(
            "{:1$}{2}",
            "",
            width + 5,
            (1..=order.len()).map(|number| format!("{number:>4}")).collect::<String>()
        ));
        for (&row, number) in order.iter().zip(1..) {
            let cells: String = order.iter().map(|&column| cell(row, column)).collect();
            page.styled(format!(
                "{number:>3} {} {cells}",
                pad_str(&label(row), width, Alignment::Left, None)
            ));
        }
    }

    fn explain(&self, page: &mut Page, with_margins: bool) {
        page.paragraph(self.groups.iter().filter(|group| group.len() > 1).map(|group| {
            let hosts: std::collections::BTreeSet<_> =
                group.iter().filter_map(|&row| self.vms[row].host.as_ref()).collect();
            format!(
                "{} read alike, and run on {}.",
                list(group.iter().map(|&row| &self.vms[row].name), 6),
                list(hosts, 6)
            )
        }));
        page.paragraph((self.not_shown > 0).then(|| {
            format!(
                "{} VMs that share less are not shown; name them, or raise --most.",
                self.not_shown
            )
        }));
        let rows = self.pairs().into_iter().filter(|_| with_margins).map(|(a, b, overlap)| {
            let (similarity, margin) =
                (100.0 * overlap.similarity(), 100.0 * overlap.margin(self.blocks_per_sample));
            [
                a.to_string(),
                b.to_string(),
                format!("{similarity:.1}%"),
                format!("±{margin:.1}"),
                Blocks::new(overlap.common).bytes().to_string(),
            ]
        });
        page.table(["VM", "AND", "SIMILARITY", "95% MARGIN", "IN COMMON"], rows);
    }
}
