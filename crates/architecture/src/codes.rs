//! Generates `docs/codes.md` from the enums that derive `strum::IntoStaticStr`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use heck::{ToKebabCase, ToSnakeCase};
use syn::spanned::Spanned;
use syn::{Attribute, Item, ItemEnum, Meta, Type, Variant};

use crate::finding::Finding;
use crate::source::{Module, Workspace, attribute_texts, meta_text, nested_metas};

const PAGE: &str = "docs/codes.md";
/// Marks an enum whose words never reach JSON as a `model::Code`, such as the labels of a metric.
const NO_CODES: &str = "// No codes:";
const INTRODUCTION: &str = "\
# Codes

In JSON, a code stands beside each sentence that gives a need, an obstacle, a reason, a note or a refusal. Sentences may
be reworded in any release. Codes never change, and later releases add more, so a script must accept one that it does not know.
The code `other` stands for a user's own words, and for a sentence that was stored without a code.

`KINDRED_UPDATE_DOCS=1 cargo test -p architecture` generates this page from the enums that give the codes.
";

/// Fails if the page is out of date.
pub fn check_page(workspace: &Workspace) -> Result<()> {
    let (old, new) = old_and_new_page(workspace)?;
    ensure!(
        old == new,
        "{PAGE} is out of date: run KINDRED_UPDATE_DOCS=1 cargo test -p architecture"
    );
    Ok(())
}

pub fn update_page(workspace: &Workspace) -> Result<()> {
    let (_, new) = old_and_new_page(workspace)?;
    fs::write(workspace.root.join(PAGE), new).with_context(|| format!("cannot write {PAGE}"))
}

/// Fails if the new page would lack a code of the old one.
fn old_and_new_page(workspace: &Workspace) -> Result<(String, String)> {
    let old = match fs::read_to_string(workspace.root.join(PAGE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        other => other.with_context(|| format!("cannot read {PAGE}"))?,
    };
    let new = page(workspace)?;
    let dropped: Vec<_> = listed_codes(&old).difference(&listed_codes(&new)).copied().collect();
    ensure!(
        dropped.is_empty(),
        "scripts rely on the codes in {PAGE}, and no enum gives these: {}. A renamed variant keeps its code with #[strum(serialize = \"...\")]. If no release had the code, delete its row first",
        dropped.join(", ")
    );
    Ok((old, new))
}

fn listed_codes(page: &str) -> BTreeSet<&str> {
    page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect()
}

fn page(workspace: &Workspace) -> Result<String> {
    let mut page = INTRODUCTION.to_owned();
    for (krate, _, definition) in enums_with_codes(workspace) {
        write_section(&mut page, krate, definition)?;
    }
    Ok(page)
}

/// Finds the variants whose row in the page would be empty.
pub fn check_doc_comments(workspace: &Workspace) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (_, module, definition) in enums_with_codes(workspace) {
        for variant in &definition.variants {
            let has_row = !has_flag(variant, "transparent") && !has_flag(variant, "disabled");
            if has_row && doc_lines(&variant.attrs).is_empty() {
                let message = format!(
                    "{} gives a code. Say what it means in a doc comment, or mark the enum with `{NO_CODES}` and a reason",
                    variant.ident
                );
                let line = variant.ident.span().start().line;
                findings.push(Finding::new(&module.file, line, message));
            }
        }
    }
    findings
}

/// Each enum comes with the name of its crate and with its module.
fn enums_with_codes(workspace: &Workspace) -> Vec<(&str, &Module, &ItemEnum)> {
    let mut enums = Vec::new();
    for krate in workspace.product_crates() {
        for (_, module) in krate.modules() {
            for item in &module.items {
                if let Item::Enum(definition) = item
                    && gives_codes(definition)
                    && !module.is_marked(definition.span().start().line, NO_CODES)
                {
                    enums.push((krate.name.as_str(), module, definition));
                }
            }
        }
    }
    enums.sort_by_key(|(krate, _, definition)| (*krate, &definition.ident));
    enums
}

fn has_flag(variant: &Variant, flag: &str) -> bool {
    entries(&variant.attrs, "strum").iter().any(|option| option.path().is_ident(flag))
}

fn gives_codes(definition: &ItemEnum) -> bool {
    let derived = entries(&definition.attrs, "derive");
    derived
        .iter()
        .filter_map(|name| name.path().segments.last())
        .any(|last| last.ident == "IntoStaticStr")
}

fn write_section(page: &mut String, krate: &str, definition: &ItemEnum) -> Result<()> {
    writeln!(page, "\n## {} ({krate})", definition.ident)?;
    let description = doc_lines(&definition.attrs);
    if !description.is_empty() {
        writeln!(page, "\n{}", description.join("\n"))?;
    }
    let mut rows = String::new();
    let mut wrapped = Vec::new();
    for variant in &definition.variants {
        if has_flag(variant, "transparent") {
            wrapped.push(format!("`{}`", wrapped_type(variant)?));
        } else if !has_flag(variant, "disabled") {
            let meaning = doc_lines(&variant.attrs).join(" ").replace('|', "\\|");
            writeln!(rows, "| `{}` | {meaning} |", code(definition, variant)?)?;
        }
    }
    if !rows.is_empty() {
        write!(page, "\n| Code | Meaning |\n|---|---|\n{rows}")?;
    }
    if !wrapped.is_empty() {
        writeln!(page, "\nIt passes on the codes of {}.", wrapped.join(", "))?;
    }
    Ok(())
}

/// This follows strum: `to_string` comes first, then the longest `serialize`, then the variant's name.
fn code(definition: &ItemEnum, variant: &Variant) -> Result<String> {
    let option = |attributes: &[Attribute], name| {
        let options = entries(attributes, "strum");
        options.iter().filter_map(|option| meta_text(option, name)).max_by_key(String::len)
    };
    let name = variant.ident.to_string();
    let explicit = option(&variant.attrs, "to_string").or(option(&variant.attrs, "serialize"));
    let word = match (explicit, option(&definition.attrs, "serialize_all").as_deref()) {
        (Some(word), _) => word,
        (None, None) => name,
        (None, Some("snake_case")) => name.to_snake_case(),
        (None, Some("kebab-case")) => name.to_kebab_case(),
        (None, Some("lowercase")) => name.to_lowercase(),
        (None, Some(style)) => bail!("{} has the unknown style {style}", definition.ident),
    };
    let prefix = option(&definition.attrs, "prefix").unwrap_or_default();
    let suffix = option(&definition.attrs, "suffix").unwrap_or_default();
    Ok(format!("{prefix}{word}{suffix}"))
}

fn wrapped_type(variant: &Variant) -> Result<String> {
    if let Some(Type::Path(wrapped)) = variant.fields.iter().next().map(|field| &field.ty)
        && let Some(last) = wrapped.path.segments.last()
    {
        return Ok(last.ident.to_string());
    }
    bail!("the transparent variant {} wraps no enum", variant.ident)
}

/// The entries of all attributes of the form `#[name(a, b)]`.
fn entries(attributes: &[Attribute], name: &str) -> Vec<Meta> {
    attributes.iter().flat_map(|attribute| nested_metas(&attribute.meta, name)).collect()
}

/// The brackets of rustdoc's links are dropped, as they lead nowhere on this page.
fn doc_lines(attributes: &[Attribute]) -> Vec<String> {
    attribute_texts(attributes, "doc")
        .map(|line| line.trim().replace("[`", "`").replace("`]", "`"))
        .collect()
}
