//! Every `yaml` block in the README and in `docs/` is a whole config that passes `cacheway check`.
//! A fragment, or another proxy's config, goes in a `text` block.

use std::fs;
use std::path::{Path, PathBuf};

use cacheway_tests::{cacheway, repository_path};

/// The settings that name a file, which `check` reads.
const FILE_SETTINGS: [&str; 5] = ["cert:", "key:", "ca:", "client_ca:", "file:"];

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(repository_path("docs")).unwrap().map(|entry| entry.unwrap().path());
    let docs = docs.filter(|file| file.extension().is_some_and(|e| e == "md"));
    docs.chain([repository_path("README.md")]).collect()
}

/// Each block, with the number of its fence's line. Those in lists keep their indentation.
fn yaml_blocks(page: &str) -> Vec<(usize, String)> {
    let mut blocks = Vec::new();
    let mut lines = page.lines().enumerate();
    while let Some((index, _)) = lines.find(|(_, line)| line.trim() == "```yaml") {
        let block: Vec<&str> =
            lines.by_ref().map(|(_, line)| line).take_while(|line| line.trim() != "```").collect();
        blocks.push((index + 1, block.join("\n")));
    }
    blocks
}

/// The names in `${NAME}`. Those with a default keep it.
fn variables(block: &str) -> Vec<&str> {
    let insides = block.split("${").skip(1).filter_map(|rest| rest.split('}').next());
    insides.filter(|inside| !inside.contains(":-")).collect()
}

/// The block with `stand_in` for every file that it names.
fn with_files_replaced(block: &str, stand_in: &Path) -> String {
    let words: Vec<&str> = block.split([' ', '\n', ',', '{', '}']).collect();
    let mut text = block.to_owned();
    for pair in words.windows(2) {
        if FILE_SETTINGS.contains(&pair[0]) && pair[1].contains(['/', '.']) {
            text = text.replace(&pair.join(" "), &format!("{} {stand_in:?}", pair[0]));
        }
    }
    text
}

#[test]
fn every_yaml_block_passes_check() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("block.yaml");
    let stand_in = folder.path().join("any.pem");
    // One file serves as a certificate, a key, an authority and a secret.
    let made = rcgen::generate_simple_self_signed(vec!["localhost".to_owned()]).unwrap();
    fs::write(&stand_in, [made.cert.pem(), made.signing_key.serialize_pem()].concat()).unwrap();

    let mut checked = 0;
    let mut failures = Vec::new();
    for page in pages() {
        for (line, block) in yaml_blocks(&fs::read_to_string(&page).unwrap()) {
            fs::write(&config, with_files_replaced(&block, &stand_in)).unwrap();
            let values = variables(&block).into_iter().map(|name| (name, "secret"));
            let output = cacheway().arg("check").arg(&config).envs(values).output().unwrap();
            if !output.status.success() {
                let errors = String::from_utf8_lossy(&output.stderr);
                failures.push(format!("{}:{line}\n{errors}", page.display()));
            }
            checked += 1;
        }
    }
    assert!(checked > 0, "no yaml block was found");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
