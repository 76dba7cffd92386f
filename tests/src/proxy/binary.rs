//! Finding the `cacheway` binary.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use crate::repository_path;

static BINARY: LazyLock<PathBuf> =
    LazyLock::new(|| env::var_os("CACHEWAY_BIN").map_or_else(build, PathBuf::from));

/// The binary named by `CACHEWAY_BIN`, or else one built from this tree: a release build if the
/// caller is one, as the benchmark is.
pub fn cacheway_binary() -> &'static Path {
    &BINARY
}

/// A command that runs [`cacheway_binary`].
pub fn cacheway() -> Command {
    command(&BINARY)
}

pub(super) fn command(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command.env("NO_COLOR", "1");
    command
}

fn build() -> PathBuf {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["build", "--quiet", "-p", "cacheway", "--message-format=json-render-diagnostics"]);
    cargo.arg(if cfg!(debug_assertions) { "--features=kafka" } else { "--release" });
    // Cargo set these for us, and build scripts that watch them would be run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo.current_dir(repository_path(".")).stderr(Stdio::inherit());
    let output = cargo.output().expect("run cargo");
    assert!(output.status.success(), "cacheway does not build");
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .map_while(Result::ok)
        .filter(|message| message["target"]["name"] == "cacheway")
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .expect("cargo names the binary that it built")
}
