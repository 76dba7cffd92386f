//! Reads a crate's files into modules, each with the names that it has and the paths that it uses.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::visit::{self, Visit};
use syn::{Attribute, Item, UseTree};

/// The segments of a path. Those of a module count from the crate's root.
pub type Segments = Vec<String>;

pub type Modules = BTreeMap<Segments, Module>;

#[derive(Default)]
pub struct Module {
    /// The folder that holds the module's children, if they have files of their own.
    pub folder: Option<PathBuf>,
    pub items: BTreeSet<String>,
    pub imports: BTreeMap<String, Segments>,
    pub globs: Vec<Segments>,
    pub references: Vec<Reference>,
    test_children: BTreeSet<String>,
}

pub struct Reference {
    pub path: Segments,
    pub file: PathBuf,
    pub line: usize,
}

/// Reads the crate whose source is in `folder`, which is relative to `checkout`.
pub fn read(checkout: &Path, folder: &Path) -> Modules {
    let mut modules = Modules::new();
    read_folder(checkout, folder, &[], &mut modules);
    modules
}

/// Goes by the files, not by `mod` lines, so that a module that a macro declares is found too.
fn read_folder(checkout: &Path, folder: &Path, module: &[String], modules: &mut Modules) {
    let entries = fs::read_dir(checkout.join(folder))
        .unwrap_or_else(|error| panic!("read {}: {error}", folder.display()));
    let mut children = BTreeSet::new();
    for entry in entries {
        let path = folder.join(entry.expect("list a folder").file_name());
        let name = path.file_stem().expect("a file has a name").to_string_lossy().into_owned();
        let is_rust = path.extension().is_some_and(|extension| extension == "rs");
        if is_rust && ["lib", "main", "mod"].contains(&name.as_str()) {
            read_file(checkout, &path, module, modules);
        } else if is_rust || checkout.join(&path).is_dir() {
            children.insert(name);
        }
    }

    let parent = modules.entry(module.to_vec()).or_default();
    parent.folder = Some(folder.to_owned());
    for name in &children - &parent.test_children {
        let child = joined(module, &name);
        let file = folder.join(format!("{name}.rs"));
        if checkout.join(&file).is_file() {
            read_file(checkout, &file, &child, modules);
        }
        if checkout.join(folder).join(&name).is_dir() {
            read_folder(checkout, &folder.join(&name), &child, modules);
        }
    }
}

fn read_file(checkout: &Path, file: &Path, module: &[String], modules: &mut Modules) {
    let text = fs::read_to_string(checkout.join(file)).expect("read a source file");
    let syntax =
        syn::parse_file(&text).unwrap_or_else(|error| panic!("parse {}: {error}", file.display()));
    modules.entry(module.to_vec()).or_default();
    if !syntax.attrs.iter().any(is_cfg_test) {
        Reader { file, current: module.to_vec(), modules }.visit_file(&syntax);
    }
}

pub fn joined(path: &[String], name: &impl ToString) -> Segments {
    [path, &[name.to_string()]].concat()
}

struct Reader<'a> {
    file: &'a Path,
    current: Segments,
    modules: &'a mut Modules,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn refer(&mut self, path: Segments, span: Span) {
        let reference = Reference { path, file: self.file.to_owned(), line: span.start().line };
        self.module().references.push(reference);
    }

    fn read_use(&mut self, prefix: &[String], tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Name(leaf) => (&leaf.ident, &leaf.ident),
            UseTree::Rename(leaf) => (&leaf.ident, &leaf.rename),
            UseTree::Path(path) => return self.read_use(&joined(prefix, &path.ident), &path.tree),
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.read_use(prefix, tree);
                }
                return;
            }
            UseTree::Glob(glob) => {
                self.module().globs.push(prefix.to_vec());
                return self.refer(prefix.to_vec(), glob.star_token.span);
            }
        };
        let alias = match prefix.last() {
            Some(module) if alias == "self" => module.clone(),
            _ => alias.to_string(),
        };
        self.module().imports.insert(alias, joined(prefix, name));
        self.refer(joined(prefix, name), name.span());
    }

    /// Finds the paths in tokens that have no known grammar. `prefix` is that of a `use` group.
    fn read_tokens(&mut self, prefix: &[String], tokens: TokenStream) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let mut path = prefix.to_vec();
        for (index, token) in tokens.iter().enumerate() {
            let before = &tokens[..index];
            let after = &tokens[index + 1..];
            match token {
                TokenTree::Ident(name) if is_separator(after) => path.push(name.to_string()),
                TokenTree::Ident(name) => {
                    let is_member =
                        matches!(before, [.., owner, dot] if is(dot, '.') && !is(owner, '.'));
                    if !is_member {
                        self.refer(joined(&path, name), name.span());
                    }
                    path = prefix.to_vec();
                }
                TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                    self.read_tokens(&path, group.stream());
                    path = prefix.to_vec();
                }
                TokenTree::Group(group) => self.read_tokens(&[], group.stream()),
                _ if is(token, ':') || path == prefix => {}
                // The path ends in `::<`, `::*` or `::$name`.
                _ => {
                    self.refer(path, token.span());
                    path = prefix.to_vec();
                }
            }
        }
    }
}

/// Writes visitor methods that pass over a node with `#[cfg(test)]`.
macro_rules! skip_test_code {
    ($($method:ident: $node:ident),* $(,)?) => {$(
        fn $method(&mut self, node: &syn::$node) {
            if !is_test_code(node) {
                visit::$method(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Reader<'_> {
    skip_test_code! {
        visit_impl_item: ImplItem, visit_trait_item: TraitItem, visit_stmt: Stmt, visit_arm: Arm,
        visit_field: Field, visit_field_value: FieldValue, visit_variant: Variant,
    }

    fn visit_item(&mut self, item: &Item) {
        if is_test_code(item) {
            if let Item::Mod(child) = item {
                self.module().test_children.insert(child.ident.to_string());
            }
            return;
        }
        if let Some(name) = name_of(item) {
            self.module().items.insert(name.to_string());
        }
        visit::visit_item(self, item);
    }

    fn visit_item_mod(&mut self, child: &syn::ItemMod) {
        self.current.push(child.ident.to_string());
        visit::visit_item_mod(self, child);
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.read_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if let Some(first) = path.segments.first() {
            let segments = path.segments.iter().map(|segment| segment.ident.to_string());
            self.refer(segments.collect(), first.ident.span());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.read_tokens(&[], call.tokens.clone());
    }

    /// serde and its like take paths in strings, as in `#[serde(default = "super::port")]`.
    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.read_tokens(&[], list.tokens.clone());
        for token in list.tokens.clone() {
            if let Ok(text) = syn::parse2::<syn::LitStr>(token.into())
                && let Ok(path) = text.parse::<syn::Path>()
            {
                self.visit_path(&path);
            }
        }
    }
}

fn name_of(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        _ => None,
    }
}

fn is(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

/// Whether the tokens start with `::`.
fn is_separator(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [first, second, ..] if is(first, ':') && is(second, ':'))
}

/// syn has no common way to a node's attributes, but they are always its first tokens.
fn is_test_code(node: &impl ToTokens) -> bool {
    let leading_attributes = |input: ParseStream| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>()?;
        Ok(attributes)
    };
    let attributes = leading_attributes.parse2(node.to_token_stream()).expect("parse attributes");
    attributes.iter().any(is_cfg_test)
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    let text = attribute.meta.to_token_stream().to_string().replace(' ', "");
    text == "cfg(test)" || text.starts_with("cfg(all(test,")
}
