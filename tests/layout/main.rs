//! Checks that folders depend one way. `cargo test -p cacheway-layout` runs it, and
//! `CACHEWAY_CHECKOUT` points it at another checkout.
//!
//! In each folder, the files and folders directly inside it form a graph, with an edge wherever one
//! names something in another. No cycle may pass through a folder, and at the top of a crate there
//! may be no cycle at all. A folder's own `mod.rs` holds its children together, so it counts as a
//! part of that folder and not as one of its children. Test code is left out.
//!
//! The check reads paths and knows no types, so it doesn't see a method call.

mod controls;
mod cycles;
mod names;
mod source;

use std::env;
use std::path::{Path, PathBuf};

const CRATES: [&str; 4] = ["protocol", "routing", "proxy", "simulation"];

#[test]
fn folders_depend_one_way() {
    let other_checkout = env::var_os("CACHEWAY_CHECKOUT").map(PathBuf::from);
    let own_checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let checkout = other_checkout.as_ref().unwrap_or(&own_checkout);
    let mut checked = 0;
    let mut report = Vec::new();
    for name in CRATES {
        // An older checkout may have fewer crates.
        if other_checkout.is_some() && !checkout.join(name).exists() {
            continue;
        }
        let modules = source::read(checkout, &Path::new(name).join("src"));
        report.extend(cycles::find(&modules).iter().map(ToString::to_string));
        checked += 1;
    }
    assert!(checked > 0, "{} has none of the crates", checkout.display());
    assert!(report.is_empty(), "cycles: {}\n\n{}", report.len(), report.join("\n"));
}
