//! Follows a path through imports, globs and re-exports.

use crate::source::{Modules, Segments, joined};

/// The first module that `path` leads to from `module`, other than `module` and its parents.
/// So a parent's re-export leads on to the item's home, while any other module answers for its own.
pub fn dependency(modules: &Modules, module: &Segments, path: &[String]) -> Option<Segments> {
    let mut search = Search { modules, trail: Vec::new(), open: Vec::new() };
    let found = search.follow(module, path)?;
    // A lone name is a variable, even if a module in scope has the same one.
    if path.len() == 1 && matches!(found, Found::Module(_)) {
        return None;
    }
    search.trail.into_iter().find(|visited| !module.starts_with(visited))
}

enum Found {
    Module(Segments),
    Item,
}

struct Search<'a> {
    modules: &'a Modules,
    /// The modules that the path has led through.
    trail: Vec<Segments>,
    /// The names that are being looked up, since imports can lead in a circle.
    open: Vec<Segments>,
}

impl Search<'_> {
    /// Finds nothing if the path starts outside the crate, or at a local name.
    fn follow(&mut self, start: &Segments, path: &[String]) -> Option<Found> {
        let mut module = start.clone();
        for (index, name) in path.iter().enumerate() {
            match self.look_up(&module, name) {
                Some(Found::Module(next)) => module = next,
                None if index == 0 => return None,
                // An unknown name in a known module is one that a macro defines.
                Some(Found::Item) | None => return Some(Found::Item),
            }
            self.trail.push(module.clone());
        }
        Some(Found::Module(module))
    }

    fn look_up(&mut self, module: &Segments, name: &str) -> Option<Found> {
        let full_name = joined(module, &name);
        match name {
            "crate" => Some(Found::Module(Vec::new())),
            "self" => Some(Found::Module(module.clone())),
            "super" => Some(Found::Module(module.split_last()?.1.to_vec())),
            _ if self.modules.contains_key(&full_name) => Some(Found::Module(full_name)),
            _ if self.open.contains(&full_name) => None,
            _ => {
                self.open.push(full_name);
                let found = self.look_in_scope(module, name);
                self.open.pop();
                found
            }
        }
    }

    fn look_in_scope(&mut self, module: &Segments, name: &str) -> Option<Found> {
        let scope = self.modules.get(module)?;
        if let Some(path) = scope.imports.get(name) {
            return Some(self.follow(module, path).unwrap_or(Found::Item));
        }
        if scope.items.contains(name) {
            return Some(Found::Item);
        }
        let trail_length = self.trail.len();
        for glob in &scope.globs {
            if let Some(Found::Module(source)) = self.follow(module, glob)
                && let Some(found) = self.look_up(&source, name)
            {
                return Some(found);
            }
            self.trail.truncate(trail_length);
        }
        None
    }
}
