//! What `kindred sharing` prints.

use std::collections::BTreeSet;

use console::{Alignment, measure_text_width, pad_str, style};
use model::text::list;

use super::page::Page;
use crate::api::Period;
use crate::matrix::Matrix;

/// From the 256-colour palette, cold to hot.
const HEAT: [u8; 5] = [153, 229, 221, 208, 202];

pub(crate) fn matrix(page: &mut Page, matrix: &Matrix, with_margins: bool) {
    if matrix.vms.is_empty() && matrix.period == Period::Storms {
        page.line(
            "No storm has been seen. One is shown once its VMs have been quiet for a few epochs.",
        );
        return;
    }
    if matrix.vms.is_empty() {
        page.line(
            "No VM reported any reads. `kindred status` shows which are enrolled and report.",
        );
    } else {
        cells(page, matrix);
        groups(page, matrix);
        if with_margins {
            pairs(page, matrix);
        }
    }
    page.paragraph(&matrix.notes.texts);
}

fn cells(page: &mut Page, matrix: &Matrix) {
    let order = matrix.order();
    let label = |row: usize| match &matrix.vms[row].host {
        Some(host) => format!("{} on {host}", matrix.vms[row].name),
        None => matrix.vms[row].name.to_string(),
    };
    let width = order.iter().map(|&row| measure_text_width(&label(row))).max().unwrap_or(0);
    page.line("Similarity in percent: of the blocks that either VM read, those that both read.");
    page.line("");
    let numbers: String = (1..=order.len()).map(|number| format!("{number:>4}")).collect();
    page.line(" ".repeat(width + 5) + &numbers);
    for (&row, number) in order.iter().zip(1..) {
        let label = label(row);
        let label = pad_str(&label, width, Alignment::Left, None);
        let cells: String = order.iter().map(|&column| cell(matrix, row, column)).collect();
        page.styled_line(format!("{number:>3} {label} {cells}"));
    }
}

fn cell(matrix: &Matrix, row: usize, column: usize) -> String {
    match usize::from(matrix.similarity_percent(row, column)) {
        _ if row == column => "   -".to_owned(),
        0 => "   ·".to_owned(),
        percent => {
            let heat = HEAT[(percent - 1) * HEAT.len() / 100];
            style(format!("{percent:>4}")).black().on_color256(heat).to_string()
        }
    }
}

fn groups(page: &mut Page, matrix: &Matrix) {
    page.paragraph(matrix.groups.iter().filter(|group| group.len() > 1).map(|group| {
        let vms = || group.iter().map(|&row| matrix.vms[row]);
        let hosts: BTreeSet<_> = vms().filter_map(|vm| vm.host.as_ref()).collect();
        format!("{} read alike, and run on {}.", list(vms().map(|vm| &vm.name), 6), list(hosts, 6))
    }));
    if let hidden @ 1.. = matrix.not_shown {
        page.paragraph([format!(
            "{hidden} VMs that share less are not shown; name them, or raise --most."
        )]);
    }
}

fn pairs(page: &mut Page, matrix: &Matrix) {
    let rows = matrix.pairs().into_iter().map(|pair| {
        [
            pair.vms[0].to_string(),
            pair.vms[1].to_string(),
            format!("{:.1}%", 100.0 * pair.similarity),
            format!("±{:.1}", 100.0 * pair.margin),
            pair.common_bytes.to_string(),
        ]
    });
    page.table(["VM", "AND", "SIMILARITY", "95% MARGIN", "IN COMMON"], rows);
}
