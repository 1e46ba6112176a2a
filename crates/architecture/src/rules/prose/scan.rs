//! Walks one module and notes what it does with each sentence.

use proc_macro2::{TokenStream, TokenTree};
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{BinOp, Block, Expr, Lit, Pat, Token};

use super::english::is_prose;
use crate::source::{Module, impl_item_attributes, is_test_only, item_attributes};

const EXEMPTIONS: [&str; 2] = ["// Foreign text:", "// Stored key:"];

/// The text of these macros goes to a log or into a failure that no caller tells apart.
const MACROS_WITH_TEXT: [&str; 21] = [
    "anyhow",
    "assert",
    "assert_eq",
    "assert_ne",
    "bail",
    "compile_error",
    "debug",
    "debug_assert",
    "debug_assert_eq",
    "debug_assert_ne",
    "ensure",
    "error",
    "event",
    "format_err",
    "info",
    "keywords",
    "panic",
    "trace",
    "unimplemented",
    "unreachable",
    "warn",
];

const FUNCTIONS_WITH_TEXT: [&str; 18] = [
    // The text of a failure that is only ever shown.
    "context",
    "expect",
    "expect_err",
    "with_context",
    // serde's errors.
    "custom",
    "expecting",
    "invalid_length",
    "invalid_value",
    // The help of a command, a metric or an API.
    "about",
    "counter",
    "description",
    "gauge",
    "gauges",
    "help",
    "summary",
    // Text for a machine: the context of a derived key, and the layout of a progress bar.
    "derive_key",
    "new_derive_key",
    "with_template",
];
/// A variable of this name holds the help of a command or a metric.
const HELP_VARIABLE: &str = "help";
const ERROR_CONSTRUCTORS: [&str; 3] = ["msg", "new", "other"];

/// A method compares or parses its argument if its name starts with one of these.
const COMPARING_METHODS: [&str; 15] = [
    "contains",
    "ends_with",
    "eq",
    "find",
    "match_indices",
    "matches",
    "replace",
    "rfind",
    "rsplit",
    "split",
    "starts_with",
    "strip_",
    "trim_end_matches",
    "trim_matches",
    "trim_start_matches",
];

/// On a message these parse a sentence, even if they look for a single word.
const SEARCHING_METHODS: [&str; 6] =
    ["contains", "ends_with", "split_once", "starts_with", "strip_prefix", "strip_suffix"];

pub(super) enum Usage {
    SearchedMessage,
    Built(String),
    Compared(String),
    /// Whether the constant holds prose is known once all modules are scanned.
    ComparedConstant(String),
}

#[derive(Default)]
pub(super) struct Scan {
    /// Each usage comes with its line.
    pub(super) usages: Vec<(usize, Usage)>,
    pub(super) prose_constants: Vec<String>,
}

pub(super) fn module(module: &Module) -> Scan {
    let mut scanner = Scanner {
        module,
        has_exemptions: EXEMPTIONS.iter().any(|mark| module.text.contains(mark)),
        position: Position::Code,
        constant: None,
        scan: Scan::default(),
    };
    for item in &module.items {
        scanner.visit_item(item);
    }
    scanner.scan
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Code,
    /// Inside a log line, the text of a failure or the like.
    AllowedText,
    /// Inside a pattern, or an operand of a comparison.
    Comparison,
}

struct Scanner<'a> {
    module: &'a Module,
    has_exemptions: bool,
    position: Position,
    /// The constant whose value is being visited.
    constant: Option<String>,
    scan: Scan,
}

impl Scanner<'_> {
    fn within(&mut self, position: Position, visit: impl FnOnce(&mut Self)) {
        let outer = std::mem::replace(&mut self.position, position);
        visit(self);
        self.position = outer;
    }

    /// The position of the arguments of a call that compares nothing.
    fn arguments_position(&self, allows_text: bool) -> Position {
        if allows_text { Position::AllowedText } else { self.position }
    }

    /// Whether the comments and attributes at the top of the node exempt it, and give a reason.
    fn is_exempt(&self, node: &impl Spanned) -> bool {
        let is_marked = |mark: &&str| self.module.is_marked(node.span().start().line, mark);
        self.has_exemptions && EXEMPTIONS.iter().any(is_marked)
    }

    fn visit_constant(&mut self, name: &syn::Ident, value: &Expr) {
        self.constant = Some(name.to_string());
        self.visit_expr(value);
        self.constant = None;
    }

    fn note_name(&mut self, name: &syn::Ident) {
        if self.position == Position::Comparison {
            let usage = Usage::ComparedConstant(name.to_string());
            self.scan.usages.push((name.span().start().line, usage));
        }
    }

    /// Most macros take expressions or statements. In the others, each group gets its own try.
    fn visit_tokens(&mut self, tokens: TokenStream) {
        if let Ok(list) = Punctuated::<Expr, Token![,]>::parse_terminated.parse2(tokens.clone()) {
            for expression in &list {
                self.visit_expr(expression);
            }
        } else if let Ok(statements) = Block::parse_within.parse2(tokens.clone()) {
            for statement in &statements {
                self.visit_stmt(statement);
            }
        } else {
            self.visit_unparsed_tokens(tokens);
        }
    }

    fn visit_unparsed_tokens(&mut self, tokens: TokenStream) {
        let mut callee = String::new();
        for token in tokens {
            match token {
                TokenTree::Ident(name) => callee = name.to_string(),
                TokenTree::Punct(mark) if mark.as_char() == '!' => {}
                TokenTree::Punct(mark) => callee = mark.to_string(),
                TokenTree::Literal(literal) => self.visit_lit(&Lit::new(literal)),
                TokenTree::Group(group) => {
                    let name = std::mem::take(&mut callee);
                    let is_attribute = name == "#";
                    let allows_text = is_attribute
                        || MACROS_WITH_TEXT.contains(&name.as_str())
                        || FUNCTIONS_WITH_TEXT.contains(&name.as_str());
                    let position = if compares(&name) {
                        Position::Comparison
                    } else {
                        self.arguments_position(allows_text)
                    };
                    self.within(position, |scanner| scanner.visit_tokens(group.stream()));
                }
            }
        }
    }
}

fn compares(method: &str) -> bool {
    COMPARING_METHODS.iter().any(|prefix| method.starts_with(prefix))
}

/// Whether the expression is `x.to_string()`, `x.message()` or `x.reason`.
fn is_message(expression: &Expr) -> bool {
    match expression {
        Expr::MethodCall(call) => call.method == "to_string" || call.method == "message",
        Expr::Field(field) => matches!(&field.member, syn::Member::Named(name) if name == "reason"),
        _ => false,
    }
}

fn function_allows_text(function: &Expr) -> bool {
    let Expr::Path(function) = function else { return false };
    let mut names = function.path.segments.iter().rev().map(|segment| segment.ident.to_string());
    let name = names.next().unwrap_or_default();
    let is_error = names.next().is_some_and(|owner| owner == "Error");
    FUNCTIONS_WITH_TEXT.contains(&name.as_str())
        || (is_error && ERROR_CONSTRUCTORS.contains(&name.as_str()))
}

/// The arguments of `matches!`: a value, a pattern, and the tokens of its guard.
fn parse_matches(input: ParseStream<'_>) -> syn::Result<(Expr, Pat, TokenStream)> {
    let value = input.parse()?;
    input.parse::<Token![,]>()?;
    let pattern = Pat::parse_multi_with_leading_vert(input)?;
    input.parse::<Option<Token![if]>>()?;
    Ok((value, pattern, input.parse()?))
}

impl Visit<'_> for Scanner<'_> {
    fn visit_attribute(&mut self, _: &syn::Attribute) {}

    fn visit_item(&mut self, item: &syn::Item) {
        let attributes = item_attributes(item);
        // A deprecated item stays only because a release had it, and rustc warns of every use.
        let is_deprecated = attributes.iter().any(|it| it.path().is_ident("deprecated"));
        if is_test_only(attributes) || is_deprecated || self.is_exempt(item) {
            return;
        }
        match item {
            syn::Item::Const(constant) => self.visit_constant(&constant.ident, &constant.expr),
            syn::Item::Static(constant) => self.visit_constant(&constant.ident, &constant.expr),
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_impl_item(&mut self, item: &syn::ImplItem) {
        if is_test_only(impl_item_attributes(item)) || self.is_exempt(item) {
            return;
        }
        match item {
            syn::ImplItem::Const(constant) => self.visit_constant(&constant.ident, &constant.expr),
            syn::ImplItem::Fn(function) if function.sig.ident == "expecting" => {
                self.within(Position::AllowedText, |scanner| scanner.visit_block(&function.block));
            }
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_stmt(&mut self, statement: &syn::Stmt) {
        if !self.is_exempt(statement) {
            visit::visit_stmt(self, statement);
        }
    }

    fn visit_local(&mut self, local: &syn::Local) {
        let is_help = matches!(&local.pat, Pat::Ident(name) if name.ident == HELP_VARIABLE);
        self.within(self.arguments_position(is_help), |scanner| visit::visit_local(scanner, local));
    }

    fn visit_field_value(&mut self, field: &syn::FieldValue) {
        if !self.is_exempt(field) {
            visit::visit_field_value(self, field);
        }
    }

    fn visit_arm(&mut self, arm: &syn::Arm) {
        if !self.is_exempt(arm) {
            visit::visit_arm(self, arm);
        }
    }

    fn visit_pat(&mut self, pattern: &Pat) {
        self.within(Position::Comparison, |scanner| {
            if let Pat::Ident(binding) = pattern {
                scanner.note_name(&binding.ident);
            }
            visit::visit_pat(scanner, pattern);
        });
    }

    fn visit_expr_path(&mut self, expression: &syn::ExprPath) {
        if let Some(last) = expression.path.segments.last() {
            self.note_name(&last.ident);
        }
    }

    fn visit_expr_binary(&mut self, expression: &syn::ExprBinary) {
        let is_comparison = matches!(expression.op, BinOp::Eq(_) | BinOp::Ne(_));
        let position = if is_comparison { Position::Comparison } else { self.position };
        self.within(position, |scanner| visit::visit_expr_binary(scanner, expression));
    }

    // The closure that `Iterator::find` takes is code of its own, and not what is searched for.
    fn visit_expr_closure(&mut self, closure: &syn::ExprClosure) {
        let position = match self.position {
            Position::Comparison => Position::Code,
            other => other,
        };
        self.within(position, |scanner| visit::visit_expr_closure(scanner, closure));
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        let method = call.method.to_string();
        if SEARCHING_METHODS.contains(&method.as_str()) && is_message(&call.receiver) {
            self.scan.usages.push((call.method.span().start().line, Usage::SearchedMessage));
        }
        // `SENTENCES.contains(&text)` compares its receiver as well.
        let receiver = if method == "contains" { Position::Comparison } else { self.position };
        self.within(receiver, |scanner| scanner.visit_expr(&call.receiver));
        let position = if compares(&method) {
            Position::Comparison
        } else {
            self.arguments_position(FUNCTIONS_WITH_TEXT.contains(&method.as_str()))
        };
        for argument in &call.args {
            self.within(position, |scanner| scanner.visit_expr(argument));
        }
    }

    fn visit_expr_call(&mut self, call: &syn::ExprCall) {
        let position = self.arguments_position(function_allows_text(&call.func));
        self.within(position, |scanner| visit::visit_expr_call(scanner, call));
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let name = call.path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        if name == "matches"
            && let Ok((value, pattern, guard)) = call.parse_body_with(parse_matches)
        {
            self.visit_expr(&value);
            self.visit_pat(&pattern);
            self.visit_tokens(guard);
            return;
        }
        let position = self.arguments_position(MACROS_WITH_TEXT.contains(&name.as_str()));
        self.within(position, |scanner| scanner.visit_tokens(call.tokens.clone()));
    }

    fn visit_lit_str(&mut self, literal: &syn::LitStr) {
        let text = literal.value();
        if !is_prose(&text) {
            return;
        }
        if let Some(name) = &self.constant {
            self.scan.prose_constants.push(name.clone());
        }
        let usage = match self.position {
            Position::Code => Usage::Built(text),
            Position::Comparison => Usage::Compared(text),
            Position::AllowedText => return,
        };
        self.scan.usages.push((literal.span().start().line, usage));
    }
}
