//! Made-up crates, which show what the check catches and what it lets pass.

use std::fs;
use std::path::Path;

use crate::{cycles, source};

fn report(files: &[(&str, &str)]) -> String {
    let checkout = tempfile::tempdir().expect("create a folder");
    for (name, text) in files {
        let path = checkout.path().join("src").join(name);
        fs::create_dir_all(path.parent().expect("a file has a folder")).expect("create a folder");
        fs::write(path, text).expect("write a file");
    }
    let modules = source::read(checkout.path(), Path::new("src"));
    cycles::find(&modules).iter().map(ToString::to_string).collect()
}

/// The report for a crate in which `high` uses `low`, and `low/leaf.rs` holds `text`.
fn report_with_leaf(text: &str) -> String {
    report(&[
        ("lib.rs", "mod high; mod low; pub use high::Top as Renamed; pub use high::inner::*;"),
        ("high/mod.rs", "pub mod inner; pub struct Top(crate::low::Bottom);"),
        ("high/inner.rs", "pub struct Globbed;"),
        ("low/mod.rs", "mod leaf; #[cfg(test)] mod tests; pub struct Bottom;"),
        ("low/tests.rs", "use crate::high::Top;"),
        ("low/leaf.rs", text),
    ])
}

#[test]
fn a_cycle_is_shown_with_a_line_for_each_edge() {
    let files = [
        ("a.rs", "use crate::b::B;\nuse crate::outside::D;"),
        ("b/mod.rs", "\nuse crate::c::C;"),
        ("c.rs", "\n\nfn f() { super::a::g() }"),
        ("outside.rs", ""),
    ];
    let expected = "In src: a, b, c
  a -> b: src/a.rs:1 crate::b::B
  b -> c: src/b/mod.rs:2 crate::c::C
  c -> a: src/c.rs:3 super::a::g
";
    assert_eq!(report(&files), expected);
}

#[test]
fn every_way_to_name_an_item_is_seen() {
    for text in [
        "use crate::high::Top;",
        "use crate::{low::Bottom, high::{self as other}};",
        "use crate::high::*;",
        "use super::super::high;",
        "fn f() { use crate::high::Top; }",
        "fn f() -> Vec<crate::high::Top> {}",
        "impl crate::high::Trait for u8 {}",
        "mod inline { type T = super::super::super::high::Top; }",
        "fn f() { assert!(matches!(x, crate::high::Top(_))); }",
        "fn f() { vec![0..crate::high::size::<u8>()]; }",
        "wrap! { use crate::{low::Bottom, high::Top}; }",
        "macro_rules! m { ($name:ident) => { $crate::high::$name } }",
        "struct S { #[serde(default = \"crate::high::port\")] port: u16 }",
        "use crate::Renamed;",
        "use crate::Globbed;",
        "use crate::*; fn f(_: Renamed) {}",
        "use crate as root; fn f(_: root::high::Top) {}",
        "#[cfg(not(test))] use crate::high::Top;",
        "#[cfg(any(test, unix))] use crate::high::Top;",
    ] {
        assert!(report_with_leaf(text).contains("low -> high: src/low/leaf.rs:1"), "{text}");
    }
}

#[test]
fn tests_comments_and_namesakes_are_not_dependencies() {
    for text in [
        "use super::Bottom;",
        "#[cfg(test)] use crate::high::Top;",
        "#[cfg(all(test, unix))] mod tests { use crate::high::Top; }",
        "impl S { #[cfg(test)] fn f(_: crate::high::Top) {} }",
        "fn f() { #[cfg(test)] crate::high::g(); }",
        "/// See [`crate::high::Top`].\nconst TEXT: &str = \"crate::high::Top\";",
        "use other::high; fn f(_: high::Top) {}",
        "use crate::*; struct Renamed; fn f(high: Renamed) { g(high) }",
    ] {
        assert_eq!(report_with_leaf(text), "", "{text}");
    }
}

#[test]
fn below_the_top_only_files_may_form_a_cycle() {
    let with_second = |second| {
        report(&[
            ("outer/mod.rs", "use first::First; use second::Second;"),
            ("outer/first.rs", "use super::Second;"),
            (second, "use super::First;"),
        ])
    };
    assert_eq!(with_second("outer/second.rs"), "");
    assert!(with_second("outer/second/mod.rs").starts_with("In src/outer: first, second\n"));

    let at_the_top = report(&[("a.rs", "use crate::b::B;"), ("b.rs", "use crate::a::A;")]);
    assert!(at_the_top.starts_with("In src: a, b\n"));
}
