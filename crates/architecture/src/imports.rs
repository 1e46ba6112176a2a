//! Finds what each module uses, and follows re-exports to the module that defines it.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Item, UseTree};

use crate::source::{
    Module, ModulePath, ModuleTree, impl_item_attributes, is_test_only, item_attributes,
};

/// Imports can refer to each other without end, as two globs do. No real chain is this long.
const MAX_REEXPORTS: usize = 8;

type Segments = Vec<String>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Target {
    /// A module of the same crate.
    Module(ModulePath),
    /// An item of this module of the same crate.
    ItemOf(ModulePath),
    /// A full path in another crate.
    External(Segments),
    /// A method of a type that the source alone does not tell.
    Method(String),
    /// An async function or block.
    Async,
}

impl Target {
    pub(crate) fn module(&self) -> Option<&ModulePath> {
        match self {
            Self::Module(path) | Self::ItemOf(path) => Some(path),
            Self::External(_) | Self::Method(_) | Self::Async => None,
        }
    }
}

pub(crate) struct Import<'a> {
    pub(crate) from: &'a ModulePath,
    pub(crate) module: &'a Module,
    pub(crate) line: usize,
    pub(crate) target: Target,
}

/// Every path that the tree's modules name, in `use` items, code, macro calls and attributes.
pub(crate) fn all(tree: &ModuleTree) -> Vec<Import<'_>> {
    let resolver = Resolver::new(tree);
    let mut imports = Vec::new();
    for (from, module) in tree {
        for mention in &resolver.scopes[from].mentions {
            let target = resolver.resolve(from, &mention.segments, mention.kind, 0);
            imports.push(Import { from, module, line: mention.line, target });
        }
        for (line, target) in &resolver.scopes[from].pathless_uses {
            imports.push(Import { from, module, line: *line, target: target.clone() });
        }
    }
    imports
}

/// A function and a module may have the same name. Only a `use` item can end in the module.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PathKind {
    Use,
    Code,
}

struct Mention {
    segments: Segments,
    kind: PathKind,
    line: usize,
}

/// The names that one module defines, imports and mentions.
#[derive(Default)]
struct Scope {
    defined: BTreeSet<String>,
    imported: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    exported_macros: Vec<String>,
    mentions: Vec<Mention>,
    /// Method calls and `async`, each with its line.
    pathless_uses: Vec<(usize, Target)>,
}

impl Scope {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(path) => {
                return self.add_use(&[prefix, &[path.ident.to_string()]].concat(), &path.tree);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(prefix, tree);
                }
                return;
            }
            UseTree::Glob(glob) => {
                let line = glob.star_token.span.start().line;
                self.globs.push(prefix.to_vec());
                self.mentions.push(Mention {
                    segments: prefix.to_vec(),
                    kind: PathKind::Use,
                    line,
                });
                return;
            }
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        let mut segments = prefix.to_vec();
        if name != "self" {
            segments.push(name.to_string());
        }
        if let Some(bound) = alias.or_else(|| segments.last().cloned()) {
            self.imported.insert(bound, segments.clone());
        }
        self.mentions.push(Mention {
            segments,
            kind: PathKind::Use,
            line: name.span().start().line,
        });
    }

    /// The arguments of a macro or an attribute follow no known grammar, so any `a::b` counts.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let mut rest = tokens.as_slice();
        while let [first, tail @ ..] = rest {
            rest = tail;
            match first {
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                TokenTree::Ident(ident) => {
                    let mut segments = vec![ident.to_string()];
                    while let [
                        TokenTree::Punct(a),
                        TokenTree::Punct(b),
                        TokenTree::Ident(next),
                        tail @ ..,
                    ] = rest
                        && a.as_char() == ':'
                        && b.as_char() == ':'
                    {
                        segments.push(next.to_string());
                        rest = tail;
                    }
                    if let [TokenTree::Ident(name), ..] = rest
                        && (ident == "enum" || ident == "struct")
                    {
                        self.defined.insert(name.to_string());
                    }
                    self.mention(segments, ident.span().start().line);
                }
                // serde names modules and functions in strings, as in `with = "crate::hex"`.
                TokenTree::Literal(literal) => {
                    let text = literal.to_string();
                    if text.starts_with("\"crate::") || text.starts_with("\"super::") {
                        let segments = text.trim_matches('"').split("::").map(str::to_owned);
                        let segments = segments.collect();
                        let line = literal.span().start().line;
                        self.mentions.push(Mention { segments, kind: PathKind::Use, line });
                    }
                }
                TokenTree::Punct(_) => {}
            }
        }
    }

    fn mention(&mut self, segments: Segments, line: usize) {
        // A single word in lower case is nearly always a local variable.
        if !matches!(segments.as_slice(), [word] if !word.starts_with(char::is_uppercase)) {
            self.mentions.push(Mention { segments, kind: PathKind::Code, line });
        }
    }
}

impl Visit<'_> for Scope {
    fn visit_item(&mut self, item: &Item) {
        if !is_test_only(item_attributes(item)) {
            self.defined.extend(item_name(item));
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &syn::ImplItem) {
        if !is_test_only(impl_item_attributes(item)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_item_macro(&mut self, item: &syn::ItemMacro) {
        if let Some(name) = &item.ident
            && item.attrs.iter().any(|attribute| attribute.path().is_ident("macro_export"))
        {
            self.exported_macros.push(name.to_string());
        }
        visit::visit_item_macro(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if let Some(first) = path.segments.first() {
            let segments = path.segments.iter().map(|segment| segment.ident.to_string());
            self.mention(segments.collect(), first.ident.span().start().line);
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.visit_path(&list.path);
        self.add_tokens(list.tokens.clone());
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        let line = call.method.span().start().line;
        self.pathless_uses.push((line, Target::Method(call.method.to_string())));
        visit::visit_expr_method_call(self, call);
    }

    fn visit_signature(&mut self, signature: &syn::Signature) {
        if let Some(keyword) = signature.asyncness {
            self.pathless_uses.push((keyword.span.start().line, Target::Async));
        }
        visit::visit_signature(self, signature);
    }

    fn visit_expr_async(&mut self, block: &syn::ExprAsync) {
        self.pathless_uses.push((block.async_token.span.start().line, Target::Async));
        visit::visit_expr_async(self, block);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn item_name(item: &Item) -> Option<String> {
    let ident = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return None,
    };
    Some(ident.to_string())
}

struct Resolver {
    scopes: BTreeMap<ModulePath, Scope>,
}

impl Resolver {
    fn new(tree: &ModuleTree) -> Self {
        let mut scopes = BTreeMap::new();
        let mut exported = BTreeMap::new();
        for (path, module) in tree {
            let mut scope = Scope::default();
            for item in &module.items {
                scope.visit_item(item);
            }
            for name in &scope.exported_macros {
                let segments = [&["crate".to_owned()], &path[..], std::slice::from_ref(name)];
                exported.insert(name.clone(), segments.concat());
            }
            scopes.insert(path.clone(), scope);
        }
        if let Some(root) = scopes.get_mut(&ModulePath::new()) {
            root.imported.extend(exported);
        }
        Self { scopes }
    }

    fn resolve(
        &self,
        from: &ModulePath,
        segments: &[String],
        kind: PathKind,
        depth: usize,
    ) -> Target {
        let mut target = Target::Module(from.clone());
        for (position, name) in segments.iter().enumerate() {
            let may_be_module = kind == PathKind::Use || position + 1 < segments.len();
            target = match target {
                Target::ItemOf(_) | Target::Method(_) | Target::Async => break,
                Target::External(path) => {
                    Target::External([&path, &segments[position..=position]].concat())
                }
                Target::Module(mut module) => match name.as_str() {
                    "crate" => Target::Module(ModulePath::new()),
                    "self" => Target::Module(module),
                    "super" => {
                        module.pop();
                        Target::Module(module)
                    }
                    _ => match self.look_up(&module, name, may_be_module, depth) {
                        Some(found) => found,
                        None if position == 0 => Target::External(vec![name.clone()]),
                        None => Target::ItemOf(module),
                    },
                },
            };
        }
        target
    }

    fn look_up(
        &self,
        module: &ModulePath,
        name: &str,
        may_be_module: bool,
        depth: usize,
    ) -> Option<Target> {
        if depth > MAX_REEXPORTS {
            return None;
        }
        let scope = self.scopes.get(module)?;
        let child = [&module[..], &[name.to_owned()]].concat();
        if may_be_module && self.scopes.contains_key(&child) {
            return Some(Target::Module(child));
        }
        // In `use anyhow::anyhow`, the first segment is the crate and not the import itself.
        if let Some(segments) = scope.imported.get(name)
            && segments
                .first()
                .is_some_and(|first| first != name || self.scopes.contains_key(&child))
        {
            return Some(self.resolve(module, segments, PathKind::Use, depth + 1));
        }
        if scope.defined.contains(name) {
            return Some(Target::ItemOf(module.clone()));
        }
        scope.globs.iter().find_map(|glob| {
            if glob.first().is_some_and(|first| first == name) {
                return None;
            }
            match self.resolve(module, glob, PathKind::Use, depth + 1) {
                Target::Module(source) => self.look_up(&source, name, may_be_module, depth + 1),
                _ => None,
            }
        })
    }
}
