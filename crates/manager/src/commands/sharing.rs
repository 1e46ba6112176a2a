//! `kindred sharing`: the data-sharing matrix, with similar VMs side by side.

use std::cmp::Reverse;

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use model::sharing::Overlap;
use model::text::list;
use model::{Blocks, Snapshot, Vm, VmName};
use serde_json::{Value, json};

use super::plan::Source;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, Page};

/// From the 256-colour palette, cold to hot.
const HEAT: [u8; 5] = [153, 229, 221, 208, 202];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show only these VMs
    #[arg(value_name = "VM")]
    vms: Vec<VmName>,
    /// Also list each pair with its margin of error
    #[arg(long)]
    margin: bool,
    /// Show at most this many VMs, those that share most [default: 30, or 1000 with --json]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=2000))]
    most: Option<u16>,
    #[command(flatten)]
    source: Source,
}

struct Matrix<'a> {
    vms: Vec<&'a Vm>,
    /// Blocks that both read. The diagonal has all that a VM read.
    common: Vec<Vec<u64>>,
    /// Rows that are linked by similarities above the threshold, largest group first.
    groups: Vec<Vec<usize>>,
    blocks_per_sample: f64,
    not_shown: usize,
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    let snapshot = options.source.saved()?.map_or_else(|| call(home, Call::Snapshot), Ok)?;
    let most = options.most.unwrap_or(if output.json { 1000 } else { 30 });
    let matrix = Matrix::new(&snapshot, &options.vms, most.into())?;
    let notes = snapshot.measurement.as_ref().map_or(&[][..], |measurement| &measurement.notes);
    output.show(&matrix.to_json(notes), |page| {
        if matrix.vms.is_empty() {
            page.line(
                "No VM reported any reads. `kindred status` shows which are enrolled and report.",
            );
        } else {
            matrix.draw(page);
            matrix.explain(page, options.margin);
        }
        page.paragraph(notes);
    })
}

impl<'a> Matrix<'a> {
    fn new(snapshot: &'a Snapshot, wanted: &[VmName], most: usize) -> Result<Self> {
        if let Some(unknown) =
            wanted.iter().find(|name| snapshot.vms.iter().all(|vm| vm.name != **name))
        {
            return Err(crate::unknown(
                "VM",
                unknown.as_str(),
                snapshot.vms.iter().map(|vm| vm.name.as_str()),
            )
            .into());
        }
        let classes = snapshot.classes().classes;
        let mut shared: Vec<Option<u64>> = vec![None; snapshot.vms.len()];
        for class in &classes {
            for &vm in &class.readers {
                *shared[vm as usize].get_or_insert(0) +=
                    if class.readers.len() > 1 { class.count } else { 0 };
            }
        }
        let is_wanted = |vm: &usize| {
            if wanted.is_empty() {
                shared[*vm].is_some()
            } else {
                wanted.contains(&snapshot.vms[*vm].name)
            }
        };
        let mut shown: Vec<usize> = (0..snapshot.vms.len()).filter(is_wanted).collect();
        shown.sort_by_key(|&vm| Reverse(shared[vm]));
        let not_shown = shown.split_off(most.min(shown.len())).len();
        shown.sort_unstable();

        let mut common = vec![vec![0; shown.len()]; shown.len()];
        for class in &classes {
            let rows: Vec<usize> = class
                .readers
                .iter()
                .filter_map(|&vm| shown.binary_search(&(vm as usize)).ok())
                .collect();
            for &row in &rows {
                rows.iter().for_each(|&column| common[row][column] += class.count);
            }
        }
        let blocks_per_sample =
            snapshot.measurement.as_ref().map_or(1.0, |measurement| measurement.blocks_per_sample);
        let vms = shown.into_iter().map(|vm| &snapshot.vms[vm]).collect();
        let mut matrix = Self { vms, common, groups: Vec::new(), blocks_per_sample, not_shown };
        matrix.groups = matrix.group(snapshot.policy.similarity_threshold);
        Ok(matrix)
    }

    fn overlap(&self, row: usize, column: usize) -> Overlap {
        let common = self.common[row][column];
        Overlap { common, total: self.common[row][row] + self.common[column][column] - common }
    }

    fn group(&self, threshold: f64) -> Vec<Vec<usize>> {
        let (mut groups, mut left): (Vec<Vec<usize>>, Vec<usize>) =
            (Vec::new(), (0..self.vms.len()).collect());
        while !left.is_empty() {
            let (mut group, mut reached) = (vec![left.remove(0)], 0);
            while let Some(&member) = group.get(reached) {
                group.extend(
                    left.extract_if(.., |other| {
                        self.overlap(member, *other).similarity() > threshold
                    }),
                );
                reached += 1;
            }
            groups.push(group);
        }
        groups.sort_by_key(|group| Reverse(group.len()));
        groups
    }

    /// Those with anything in common, in the order drawn.
    fn pairs(&self) -> Vec<(&VmName, &VmName, Overlap)> {
        let order = self.groups.concat();
        let pairs = order
            .iter()
            .enumerate()
            .flat_map(|(place, &a)| order[place + 1..].iter().map(move |&b| (a, b)));
        pairs
            .filter(|&(a, b)| self.common[a][b] > 0)
            .map(|(a, b)| (&self.vms[a].name, &self.vms[b].name, self.overlap(a, b)))
            .collect()
    }

    fn to_json(&self, notes: &[String]) -> Value {
        let vm = |row: usize| json!({"name": self.vms[row].name, "host": self.vms[row].host, "read_bytes": Blocks::new(self.common[row][row]).bytes()});
        let pair = |(a, b, overlap): (_, _, Overlap)| {
            let (similarity, margin) =
                (overlap.similarity(), overlap.margin(self.blocks_per_sample));
            json!({"vms": [a, b], "similarity": similarity, "margin": margin, "common_bytes": Blocks::new(overlap.common).bytes()})
        };
        let names =
            |group: &Vec<usize>| group.iter().map(|&row| &self.vms[row].name).collect::<Vec<_>>();
        json!({
            "vms": self.groups.concat().into_iter().map(vm).collect::<Value>(),
            "pairs": self.pairs().into_iter().map(pair).collect::<Value>(),
            "groups": self.groups.iter().filter(|group| group.len() > 1).map(names).collect::<Vec<_>>(),
            "not_shown": self.not_shown,
            "notes": notes,
        })
    }

    fn draw(&self, page: &mut Page) {
        let order = self.groups.concat();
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
