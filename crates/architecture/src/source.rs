//! Reads the manifests and parses the modules of every crate.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow};
use syn::punctuated::Punctuated;
use syn::{Attribute, Expr, Item, Lit, Meta, Token};

pub(crate) const ARCHITECTURE_PAGE: &str = "docs/architecture.md";

/// The names from the crate's root down to a module. The root's path is empty.
pub(crate) type ModulePath = Vec<String>;

/// The crates under `crates/`, and the page that gives their order.
pub struct Workspace {
    pub(crate) root: PathBuf,
    pub(crate) crates: Vec<Crate>,
    pub(crate) architecture_page: String,
}

pub(crate) struct Crate {
    pub(crate) name: String,
    pub(crate) manifest: PathBuf,
    /// Each dependency of any kind, with its line in the manifest.
    pub(crate) dependencies: BTreeMap<String, usize>,
    /// The library and each binary have a tree of their own.
    pub(crate) trees: Vec<ModuleTree>,
}

pub(crate) type ModuleTree = BTreeMap<ModulePath, Module>;

pub(crate) struct Module {
    pub(crate) file: PathBuf,
    /// The text of the whole file, for the comments that the parser drops.
    pub(crate) text: Rc<str>,
    /// Child modules are not among the items. They have their own entries in the tree.
    pub(crate) items: Vec<Item>,
}

impl Module {
    /// Whether the comments around the attributes that start on `line` hold `marker`, followed by a reason.
    pub(crate) fn is_marked(&self, line: usize, marker: &str) -> bool {
        let lines: Vec<_> = self.text.lines().map(str::trim_start).collect();
        let (above, below) = lines.split_at(line.saturating_sub(1));
        let is_preamble = |line: &&&str| line.starts_with("//") || line.starts_with("#[");
        let above = above.iter().rev().take_while(is_preamble);
        let below = below.iter().take_while(is_preamble);
        above
            .chain(below)
            .filter_map(|line| line.strip_prefix(marker))
            .any(|reason| !reason.trim().is_empty())
    }
}

impl Workspace {
    pub fn read(root: &Path) -> Result<Self> {
        let architecture_page = read(root, Path::new(ARCHITECTURE_PAGE))?;
        let crates = list(root, Path::new("crates"))?
            .iter()
            .filter(|folder| root.join(folder).join("Cargo.toml").exists())
            .map(|folder| Crate::read(root, folder))
            .collect::<Result<_>>()?;
        Ok(Self { root: root.to_owned(), crates, architecture_page })
    }

    /// The crates that users get, which are all but those of the group Proof.
    pub(crate) fn product_crates(&self) -> impl Iterator<Item = &Crate> {
        self.crates.iter().filter(|krate| !["architecture", "testbed"].contains(&&*krate.name))
    }
}

impl Crate {
    fn read(root: &Path, folder: &Path) -> Result<Self> {
        let manifest = folder.join("Cargo.toml");
        let text = read(root, &manifest)?;
        let table: toml::Table =
            text.parse().with_context(|| format!("cannot parse {}", manifest.display()))?;
        let name = table
            .get("package")
            .and_then(|package| package.get("name")?.as_str())
            .with_context(|| format!("{} names no package", manifest.display()))?;

        let sources = folder.join("src");
        let mut root_files = vec![sources.join("lib.rs"), sources.join("main.rs")];
        if root.join(&sources).join("bin").exists() {
            for binary in list(root, &sources.join("bin"))? {
                let is_folder = root.join(&binary).is_dir();
                root_files.push(if is_folder { binary.join("main.rs") } else { binary });
            }
        }
        let mut trees = Vec::new();
        for file in root_files.iter().filter(|file| root.join(file).exists()) {
            let mut reader = TreeReader { root, tree: ModuleTree::new() };
            reader.add_file(Vec::new(), file, file.parent().unwrap_or(&sources))?;
            trees.push(reader.tree);
        }
        let dependencies = dependencies(&table, &text);
        Ok(Self { name: name.to_owned(), manifest, dependencies, trees })
    }

    pub(crate) fn modules(&self) -> impl Iterator<Item = (&ModulePath, &Module)> {
        self.trees.iter().flatten()
    }
}

fn dependencies(manifest: &toml::Table, text: &str) -> BTreeMap<String, usize> {
    let targets = manifest.get("target").and_then(toml::Value::as_table);
    let by_target = targets.into_iter().flatten().filter_map(|(_, target)| target.as_table());
    let mut found = BTreeMap::new();
    for section in by_target.chain([manifest]) {
        for kind in ["dependencies", "dev-dependencies", "build-dependencies"] {
            for (key, value) in
                section.get(kind).and_then(toml::Value::as_table).into_iter().flatten()
            {
                let package = value.get("package").and_then(toml::Value::as_str).unwrap_or(key);
                let line = text.lines().position(|line| line.starts_with(key)).unwrap_or(0);
                found.insert(package.to_owned(), line + 1);
            }
        }
    }
    found
}

struct TreeReader<'a> {
    root: &'a Path,
    tree: ModuleTree,
}

impl TreeReader<'_> {
    /// The files of the module's children are in `folder`.
    fn add_file(&mut self, path: ModulePath, file: &Path, folder: &Path) -> Result<()> {
        let text = read(self.root, file)?;
        let parsed = syn::parse_file(&text).map_err(|error| {
            anyhow!("{}:{}: {error}", file.display(), error.span().start().line)
        })?;
        if is_test_only(&parsed.attrs) {
            return Ok(());
        }
        let module = Module { file: file.to_owned(), text: text.into(), items: parsed.items };
        self.add(path, module, folder)
    }

    fn add(&mut self, path: ModulePath, mut module: Module, folder: &Path) -> Result<()> {
        for item in std::mem::take(&mut module.items) {
            if is_test_only(item_attributes(&item)) {
                continue;
            }
            let Item::Mod(child) = item else {
                module.items.push(item);
                continue;
            };
            let name = child.ident.to_string();
            let child_folder = folder.join(name.trim_start_matches("r#"));
            let child_path = [path.as_slice(), &[name]].concat();
            if let Some((_, items)) = child.content {
                let inline = Module { file: module.file.clone(), text: module.text.clone(), items };
                self.add(child_path, inline, &child_folder)?;
            } else if let Some(file) = attribute_texts(&child.attrs, "path").next() {
                let file = module.file.with_file_name(file);
                self.add_file(child_path, &file, file.parent().unwrap_or(folder))?;
            } else {
                let mut file = child_folder.with_extension("rs");
                if !self.root.join(&file).exists() {
                    file = child_folder.join("mod.rs");
                }
                self.add_file(child_path, &file, &child_folder)?;
            }
        }
        self.tree.insert(path, module);
        Ok(())
    }
}

fn read(root: &Path, file: &Path) -> Result<String> {
    fs::read_to_string(root.join(file)).with_context(|| format!("cannot read {}", file.display()))
}

fn list(root: &Path, folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(root.join(folder))
        .with_context(|| format!("cannot list {}", folder.display()))?;
    let mut paths = Vec::new();
    for entry in entries {
        paths.push(folder.join(entry?.file_name()));
    }
    paths.sort();
    Ok(paths)
}

/// The values of all attributes of the form `#[name = "value"]`.
pub(crate) fn attribute_texts(
    attributes: &[Attribute],
    name: &str,
) -> impl Iterator<Item = String> {
    attributes.iter().filter_map(move |attribute| meta_text(&attribute.meta, name))
}

pub(crate) fn meta_text(meta: &Meta, name: &str) -> Option<String> {
    let pair = meta.require_name_value().ok()?;
    if pair.path.is_ident(name)
        && let Expr::Lit(literal) = &pair.value
        && let Lit::Str(text) = &literal.lit
    {
        return Some(text.value());
    }
    None
}

/// The entries of `name(a, b = "c")`, or nothing if `meta` has another name.
pub(crate) fn nested_metas(meta: &Meta, name: &str) -> Vec<Meta> {
    match meta {
        Meta::List(list) if list.path.is_ident(name) => list
            .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
            .map(|metas| metas.into_iter().collect())
            .unwrap_or_default(),
        _ => Vec::new(),
    }
}

/// Whether the attributes hold `#[cfg(test)]` or `#[cfg(all(test, ..))]`.
pub(crate) fn is_test_only(attributes: &[Attribute]) -> bool {
    fn needs_test(condition: &Meta) -> bool {
        condition.path().is_ident("test") || nested_metas(condition, "all").iter().any(needs_test)
    }
    attributes.iter().any(|attribute| nested_metas(&attribute.meta, "cfg").iter().any(needs_test))
}

pub(crate) fn item_attributes(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Mod(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}

pub(crate) fn impl_item_attributes(item: &syn::ImplItem) -> &[Attribute] {
    match item {
        syn::ImplItem::Const(item) => &item.attrs,
        syn::ImplItem::Fn(item) => &item.attrs,
        _ => &[],
    }
}
