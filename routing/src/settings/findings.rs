//! The errors and warnings that checking a config has found, each with its place in the file.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::yaml::{Document, Path, Problem, Size};

/// What is wrong with a file so far.
pub(crate) struct Findings<'a> {
    pub document: &'a Document,
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Findings<'_> {
    /// For building again from a config that has passed its checks.
    pub fn ignored<T>(build: impl FnOnce(&mut Findings) -> T) -> T {
        let document = &Document::empty();
        build(&mut Findings { document, errors: Vec::new(), warnings: Vec::new() })
    }

    pub fn error(&mut self, path: &Path, message: impl Into<String>, hint: impl Into<String>) {
        self.errors.push(self.document.problem(path, message).with_hint(hint));
    }

    pub fn error_at_key(
        &mut self,
        path: &Path,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) {
        self.errors.push(self.document.problem_at_key(path, message).with_hint(hint));
    }

    pub fn warning(&mut self, path: &Path, message: impl Into<String>, hint: impl Into<String>) {
        self.warnings.push(self.document.problem_at_key(path, message).with_hint(hint));
    }

    pub fn require_time(&mut self, path: &Path, time: Duration) {
        if time < Duration::from_millis(1) {
            self.error(path, format!("`{path}` is too short"), "use 1ms or more");
        }
    }

    pub fn require_range(
        &mut self,
        path: &Path,
        noun: &str,
        value: f64,
        range: RangeInclusive<f64>,
    ) {
        if !range.contains(&value) {
            let hint = format!("use a number from {} to {}", range.start(), range.end());
            self.error(path, format!("this {noun} is out of range"), hint);
        }
    }

    pub fn require_count(&mut self, path: &Path, count: usize) {
        if count == 0 {
            self.error(path, format!("`{path}` can't be 0"), "use 1 or more");
        }
    }

    pub(crate) fn require_size(&mut self, path: &Path, size: Size, max: Size) {
        if size.0 == 0 || size > max {
            let hint = format!("use a size from 1B to {max}");
            self.error(path, format!("`{path}` is out of range"), hint);
        }
    }
}
