//! Each rule finds what breaks it, and nothing else.
#![allow(clippy::unwrap_used)]

use std::fs;

use architecture::{Finding, Workspace, codes, rules};
use tempfile::TempDir;

const PAGE: &str = "\
## The parts

| Group | Crate |
|---|---|
| Vocabulary | `model` |
| Programs | `datapath` |
| | `manager` |

## The manager

| Module | Its job | Uses |
|---|---|---|
| `db` | Stores | `rusqlite` |
| `fleet` | Calls | |
| `assemble` | Computes | `planner` |
| `service` | Runs | All above |
| `http`, `cli` | Serve | `db` |
";

struct Tree(TempDir);

impl Tree {
    fn new(crate_name: &str, library: &str) -> Self {
        let tree = Self(TempDir::new().unwrap());
        tree.write("docs/architecture.md", PAGE);
        tree.add_crate(crate_name, "", library);
        tree
    }

    fn write(&self, file: &str, text: &str) {
        let path = self.0.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    fn add_crate(&self, name: &str, sections: &str, library: &str) {
        let manifest = format!("[package]\nname = '{name}'\n{sections}");
        self.write(&format!("crates/{name}/Cargo.toml"), &manifest);
        self.write(&format!("crates/{name}/src/lib.rs"), library);
    }

    fn findings(&self, rule: fn(&Workspace) -> Vec<Finding>) -> Vec<String> {
        rule(&Workspace::read(self.0.path()).unwrap()).iter().map(Finding::to_string).collect()
    }
}

#[test]
fn a_circle_is_reported_with_its_files_and_lines() {
    let tree = Tree::new("model", "mod a; mod b; mod c; mod outside { use crate::a; }");
    tree.write("crates/model/src/a.rs", "mod x;");
    tree.write("crates/model/src/a/x.rs", "\nuse crate::b::B;");
    tree.write("crates/model/src/b/mod.rs", "use super::c;");
    tree.write("crates/model/src/c.rs", "use crate::a::A;");
    assert_eq!(
        tree.findings(rules::circles::check),
        [
            "crates/model/src/a/x.rs:2: circle a -> b -> c -> a. Move what they share into a module that uses neither",
            "crates/model/src/b/mod.rs:1: circle b -> c -> a -> b. Move what they share into a module that uses neither",
            "crates/model/src/c.rs:1: circle c -> a -> b -> c. Move what they share into a module that uses neither",
        ]
    );
}

/// The circles that there are if `a` uses `b`, and `b` holds this code.
fn circles_with(code: &str) -> Vec<String> {
    let library = format!(
        "pub use a::{{A, inner::*}};
         pub struct Root;
         mod a {{
             use crate::b::B;
             pub struct A;
             pub mod inner {{ pub struct Inner; }}
             #[macro_export] macro_rules! shout {{ () => {{}} }}
         }}
         mod b {{ {code} }}"
    );
    Tree::new("model", &library).findings(rules::circles::check)
}

#[test]
fn every_way_to_name_a_module_counts() {
    for code in [
        "use crate::{Root, a::{self as other}};",
        "use crate::a::*;",
        "use crate::A;",
        "use crate::Inner;",
        "use super::*; fn f(_: A) {}",
        "fn f() { use super::a::A; }",
        "fn f() -> Vec<crate::a::A> {}",
        "fn f() { self::super::a::g() }",
        "fn f() { println!(\"{}\", crate::A::NAME) }",
        "fn f() { crate::shout!() }",
        "struct S { #[serde(with = \"crate::a\")] field: u8 }",
        "mod deep { use super::super::a::inner::Inner; }",
        "#[cfg(not(test))] use crate::a::A;",
    ] {
        assert_eq!(circles_with(code).len(), 2, "{code}");
    }
}

#[test]
fn parents_tests_and_comments_make_no_circle() {
    for code in [
        "use crate::Root;",
        "use child::C; mod child { use super::B; }",
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "impl B { #[cfg(test)] fn f(_: crate::A) {} }",
        "/// See [`crate::a::A`].\nfn f(a: u8) -> u8 { a }",
        "use other_crate::a::A;",
    ] {
        assert_eq!(circles_with(code), [""; 0], "{code}");
    }
}

#[test]
fn a_crate_may_not_use_its_own_group_or_a_lower_one() {
    let tree = Tree::new("model", "");
    tree.add_crate("datapath", "[dependencies]\nmodel = '1'\nserde = '1'", "");
    assert_eq!(tree.findings(rules::crate_groups::check), [""; 0]);

    tree.add_crate("manager", "[dev-dependencies]\ndatapath.workspace = true", "");
    tree.add_crate("model", "[target.x.dependencies]\nm = { package = 'manager' }", "");
    tree.add_crate("stray", "", "");
    assert_eq!(
        tree.findings(rules::crate_groups::check),
        [
            "crates/manager/Cargo.toml:4: manager uses datapath, which is not in a group above it. Move what both need into a crate that is",
            "crates/model/Cargo.toml:4: model uses manager, which is not in a group above it. Move what both need into a crate that is",
            "crates/stray/Cargo.toml:1: stray has no row. Add one under \"## The parts\" in docs/architecture.md",
        ]
    );
}

/// A manager that keeps the rules, with more code in one of its modules.
fn manager_with(module: &str, code: &str) -> Tree {
    let modules = [
        ("db", "pub use rusqlite::Connection; pub struct Db;"),
        ("fleet", "use protocol::network::Network;"),
        ("assemble", "use std::time::Duration; fn f(now: jiff::Timestamp) { planner::plan(now) }"),
        ("service", "use crate::{assemble, db, fleet}; async fn f() { tokio::spawn(g()); }"),
        ("http", "use crate::db::Db;"),
        ("cli", "use serde::Serialize;"),
    ];
    let library = modules.map(|(name, body)| {
        format!("mod {name} {{ {body} {} }}", if name == module { code } else { "" })
    });
    Tree::new("manager", &library.join("\n"))
}

#[track_caller]
fn assert_one_finding(findings: &[String], expected: &str) {
    assert!(matches!(findings, [only] if only.contains(expected)), "{expected}: {findings:?}");
}

#[test]
fn the_managers_modules_keep_to_their_rows() {
    assert_eq!(manager_with("cli", "").findings(rules::manager_modules::check), [""; 0]);
    for (module, code, expected) in [
        ("cli", "use crate::http;", "lib.rs:6: cli uses http"),
        ("service", "use crate::cli;", "service uses cli"),
        ("cli", "mod deep { fn f() { planner::plan(); } }", "cli uses planner"),
        ("cli", "use crate::db::Connection;", "belongs to db"),
        ("cli", "use protocol::network; fn f(_: network::Network) {}", "belongs to fleet"),
        ("service", "fn g(_: libp2p::PeerId) {}", "belongs to fleet"),
        ("assemble", "use jiff::Timestamp; fn g() { Timestamp::now(); }", "Timestamp::now"),
        ("assemble", "use std::fs; fn g() { fs::read(x); }", "is pure, and uses std::fs"),
        ("assemble", "fn g(path: &Path) { path.exists(); }", "is pure, and uses exists()"),
        ("assemble", "async fn g() {}", "is pure, and uses async"),
        ("cli", "} mod stray {", "stray has no row"),
    ] {
        let findings = manager_with(module, code).findings(rules::manager_modules::check);
        assert_one_finding(&findings, expected);
    }
}

#[test]
fn the_managers_table_is_in_order_and_names_real_modules() {
    for (page, expected) in [
        (PAGE.replace("| Calls | |", "| Calls | `http` |"), "fleet uses http, which is not above"),
        (format!("{PAGE}| `gone` | | |\n"), "the manager has no module gone"),
    ] {
        let tree = manager_with("cli", "");
        tree.write("docs/architecture.md", &page);
        assert_one_finding(&tree.findings(rules::manager_modules::check), expected);
    }
}

#[test]
fn a_code_needs_a_doc_comment() {
    let definition = "#[derive(IntoStaticStr)]\nenum E {\n/// Meaning.\nA,\nB }";
    let findings = Tree::new("model", definition).findings(codes::check_doc_comments);
    assert_one_finding(&findings, "lib.rs:5: B gives a code");
    let labels = Tree::new("model", &format!("// No codes: they label a metric.\n{definition}"));
    assert_eq!(labels.findings(codes::check_doc_comments), [""; 0]);
}

fn prose_in(crate_name: &str, library: &str) -> Vec<String> {
    Tree::new(crate_name, library).findings(rules::prose::check)
}

#[test]
fn only_render_builds_sentences() {
    for code in [
        r#"const WHY: &str = "not shared";"#,
        r#"fn f() { format!("{vm} has no disk") }"#,
        r#"fn f() { format!("{vm} on {host}") }"#,
        r#"fn f() { json!({ "why": "the VM" }) }"#,
        r#"fn f() { g("is read-only").context("x") }"#,
        r#"fn f() { select! { a = b => { g("too late"); } } }"#,
        "// Foreign text:\nconst NO_REASON: &str = \"not shared\";",
        "// Foreign text: libvirt has no code for it.\nfn f() {}\nconst NEXT: &str = \"not shared\";",
    ] {
        assert_eq!(prose_in("model", code).len(), 1, "{code}");
        assert_eq!(prose_in("model", &format!("mod render {{ mod x {{\n{code}\n}} }}")), [""; 0]);
        assert_eq!(prose_in("datapath", code).len(), 1, "{code}");
        assert_eq!(prose_in("testbed", code), [""; 0]);
    }
}

#[test]
fn logs_failures_and_languages_for_machines_are_no_findings() {
    for code in [
        r#"#[derive(Error)] enum E { #[error("not shared")] A }"#,
        r#"fn f() { tracing::warn!(%vm, "cannot move it"); }"#,
        r#"fn f() { g().with_context(|| format!("cannot read {x}")).expect("it is there"); }"#,
        r#"fn f() { ensure!(ok, "not ok"); io::Error::other("too long"); D::Error::custom("too long"); }"#,
        r#"fn f() { select! { a = b => bail!("too late"), } }"#,
        r#"fn f() { metrics.gauge("vms", "How many there are.", 1) }"#,
        r#"fn f() { let help = "How many there are."; blake3::derive_key("kindred tenant 1", x) }"#,
        r#"#[deprecated] pub const WHY: &str = "not shared";"#,
        r#"impl V { fn expecting(f: F) { f.write_str("a size") } }"#,
        r#"keywords! { enum K as "a kind" { A = "a", } }"#,
        r#"const Q: [&str; 3] = ["SELECT id, body FROM plans", "<a b='c'>d e</a>", "{a} {b}"];"#,
        r#"#[cfg(test)] fn f() { x.contains("not shared") }"#,
        "// Foreign text: libvirt has no code for it.\n/// Docs.\nfn f() { x.contains(\"not shared\") }",
        "// Stored key: a release has it.\nfn f() { format!(\"{path} on {host}\") }",
        "fn f() {\n// Foreign text: libvirt has no code for it.\nlet y = x == \"not shared\";\n}",
    ] {
        assert_eq!(prose_in("model", code), [""; 0], "{code}");
    }
}

#[test]
fn nothing_compares_or_parses_a_sentence() {
    for code in [
        r#"x.contains("not shared")"#,
        r#"x.strip_prefix(&format!("{vm} is on "))"#,
        r#"x.split_once(WHY)"#,
        r#"x.trim_end_matches(other::WHY)"#,
        r#"[WHY].contains(&x)"#,
        r#"error.to_string().contains("locked")"#,
        r#"x == "not shared""#,
        r#"Some(WHY) != x"#,
        r#"match x { "not shared" => 1, _ => 2 }"#,
        r#"match x { WHY => 1, _ => 2 }"#,
        r#"matches!(x, Some("a" | "not shared"))"#,
        r#"ensure!(x.ends_with("not shared"), "it is shared")"#,
        r#"xs.find(|x| x.starts_with(WHY))"#,
    ] {
        let library =
            format!("mod render {{ const WHY: &str = \"not shared\"; fn f() {{ {code} }} }}");
        for crate_name in ["model", "datapath"] {
            let findings = prose_in(crate_name, &library);
            assert!(
                matches!(&findings[..], [only] if only.contains("compared")),
                "{code}: {findings:?}"
            );
        }
        assert_eq!(prose_in("testbed", &library), [""; 0]);
    }
}

#[test]
fn the_page_of_codes_follows_the_enums_and_never_loses_a_code() {
    let library = |variants: &str| {
        format!(
            "/// Why a VM stays.
             #[derive(Debug, strum::IntoStaticStr)]
             #[strum(serialize_all = \"snake_case\")]
             enum Obstacle {{ {variants} }}
             enum NoCodes {{ Hidden }}"
        )
    };
    let variants =
        "#[doc = \" Its CPU differs.\"] OtherCPU { cpu: u8 }, #[strum(transparent)] Lacks(Need),";
    let tree = Tree::new("model", &library(variants));
    let root = tree.0.path();
    let workspace = || Workspace::read(root).unwrap();
    let page = || fs::read_to_string(root.join("docs/codes.md")).unwrap();
    assert!(codes::check_page(&workspace()).is_err());
    codes::update_page(&workspace()).unwrap();
    codes::check_page(&workspace()).unwrap();
    let first = page();
    let section = "## Obstacle (model)\n\nWhy a VM stays.\n\n| Code | Meaning |\n|---|---|\n\
                   | `other_cpu` | Its CPU differs. |\n\nIt passes on the codes of `Need`.\n";
    assert!(first.ends_with(section), "{first}");

    tree.add_crate("model", "", &library("WrongCpu"));
    assert!(codes::update_page(&workspace()).unwrap_err().to_string().contains("other_cpu"));
    assert_eq!(page(), first);

    tree.add_crate("model", "", &library("#[strum(serialize = \"other_cpu\")] WrongCpu, Pinned"));
    assert!(codes::check_page(&workspace()).is_err());
    codes::update_page(&workspace()).unwrap();
    assert!(page().ends_with("| `other_cpu` |  |\n| `pinned` |  |\n"));
}

#[test]
fn a_path_in_the_table_of_changes_must_exist_in_the_crate_named_before_it() {
    let tree = Tree::new("model", "");
    tree.add_crate("manager", "", "mod cli;");
    tree.write("crates/manager/src/cli.rs", "");
    let row = "| Add | `manager`: a `Command` in `cli.rs`. `model`: `lib.rs` and `cli.rs` |";
    let page = format!("## Where to change what\n\n| To | Change |\n|---|---|\n{row}\n");
    tree.write("docs/architecture.md", &page);
    assert_eq!(
        tree.findings(rules::signposts::check),
        ["docs/architecture.md:5: crates/model/src/cli.rs does not exist"]
    );
}
