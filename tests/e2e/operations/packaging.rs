//! The Debian package and the image's files, made from the binary under test, in scratch folders.

use std::fs;
use std::path::Path;
use std::process::Command;

use cacheway_tests::Protocol::{Memcached, Redis};
use cacheway_tests::{Admin, Client, Endpoint, Server, cacheway, repository_path};

use super::support::{config_before, output_of, start};
use crate::support::assert_served;

/// Runs one of the scripts that take the binary and a folder.
fn build(script: &str, folder: &Path) -> String {
    let mut command = Command::new(repository_path(script));
    command.arg(cacheway().get_program()).arg(folder).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    output_of(command.current_dir("/"))
}

/// dpkg on a system of its own at `root`, which has none of the package's dependencies.
fn dpkg(root: &Path, action: &str, package: &str) {
    fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    let mut command = Command::new("dpkg");
    command
        .arg("--root")
        .arg(root)
        .args(["--log=/dev/null", "--force-depends,not-root,script-chrootless"]);
    output_of(command.args([action, package]));
}

#[test]
fn the_package_installs_serves_and_is_purged() {
    let folder = tempfile::tempdir().unwrap();
    let package = build("deploy/debian/build-package", folder.path());
    let root = folder.path().join("root");
    dpkg(&root, "--install", package.trim());
    assert!(fs::read_to_string(root.join("etc/passwd")).unwrap().contains("cacheway:"));
    assert_documented(&root);
    assert_units_are_sound(&root);
    assert_serves_its_config(&root);

    let config = root.join("etc/cacheway/cacheway.yaml");
    let edited = fs::read(&config).unwrap();
    dpkg(&root, "--install", package.trim());
    dpkg(&root, "--remove", "cacheway");
    assert_eq!(fs::read(&config).unwrap(), edited);
    assert!(root.join("var/lib/cacheway").exists() && !root.join("usr/bin/cacheway").exists());
    dpkg(&root, "--purge", "cacheway");
    assert!(!root.join("var/lib/cacheway").exists() && !config.exists());
}

fn assert_documented(root: &Path) {
    let share = root.join("usr/share");
    for (page, text) in [("cacheway", "--log-format"), ("cacheway-explain", "--listener")] {
        let shown = output_of(
            Command::new("man").arg("-M").arg(share.join("man")).arg(page).env("LC_ALL", "C"),
        );
        assert!(shown.contains(text), "{shown}");
    }
    let complete = r#"source "$0"; COMP_WORDS=(cacheway exp); COMP_CWORD=1; _cacheway cacheway exp cacheway; echo "${COMPREPLY[@]}""#;
    let script = share.join("bash-completion/completions/cacheway");
    assert_eq!(output_of(Command::new("bash").args(["-c", complete]).arg(script)), "explain\n");
    for file in ["zsh/vendor-completions/_cacheway", "fish/vendor_completions.d/cacheway.fish"] {
        assert!(fs::read_to_string(share.join(file)).unwrap().contains("explain"));
    }
}

fn assert_units_are_sound(root: &Path) {
    // Copies, since `verify` looks for the binary where the unit says that it is.
    let [service, socket] = ["cacheway.service", "cacheway.socket"].map(|name| {
        let text = fs::read_to_string(root.join("lib/systemd/system").join(name)).unwrap();
        fs::write(
            root.join(name),
            text.replace("=/usr/bin/", &format!("={}/usr/bin/", root.display())),
        )
        .unwrap();
        root.join(name)
    });
    let mut verify = Command::new("systemd-analyze");
    // Makes a warning about these units, such as of an unknown setting, a failure.
    verify.args(["verify", "--recursive-errors=no"]).env("MANPATH", root.join("usr/share/man"));
    output_of(verify.args([&service, &socket]));
    output_of(
        Command::new("systemd-analyze")
            .args(["security", "--offline=true", "--threshold=20"])
            .arg(service),
    );
}

fn assert_serves_its_config(root: &Path) {
    let servers = [Server::start(Memcached), Server::start(Redis)];
    let [memcached, redis, admin] = [(); 3].map(|()| Endpoint::ipv4());
    let addresses = [&memcached, &redis, &admin]
        .map(Endpoint::address)
        .into_iter()
        .chain(servers.iter().map(Server::address));
    let file = root.join("etc/cacheway/cacheway.yaml");
    let mut text = fs::read_to_string(&file).unwrap();
    for (port, address) in [11211, 6379, 11280, 11212, 6380].into_iter().zip(addresses) {
        let written = format!("127.0.0.1:{port}");
        assert!(text.contains(&written), "the package's config has no {written}");
        text = text.replace(&written, &address.to_string());
    }
    fs::write(&file, text).unwrap();

    let mut command = Command::new(root.join("usr/bin/cacheway"));
    command.arg("run").arg(file).current_dir("/").env_clear();
    let _process = start(command.env("STATE_DIRECTORY", root.join("var/lib/cacheway")));
    assert_served(&mut Client::connect(Memcached, memcached.address()));
    assert_served(&mut Client::connect(Redis, redis.address()));
    assert!(Admin::at(admin.address()).text("/").contains("<title>Cacheway</title>"));
}

#[test]
fn the_images_files_are_all_that_the_proxy_needs() {
    let root = tempfile::tempdir().unwrap();
    let server = Server::start(Memcached);
    build("deploy/container/build-root", root.path());
    let config = config_before(&server);
    fs::write(root.path().join("etc/cacheway/cacheway.yaml"), config.to_string()).unwrap();

    let mut command = Command::new("unshare");
    command.args(["--map-user=65532", "--map-group=65532", "--root"]).arg(root.path());
    command.args(["/usr/bin/cacheway", "run", "/etc/cacheway/cacheway.yaml"]);
    let _process = start(command.env("STATE_DIRECTORY", "/var/lib/cacheway"));
    assert_served(&mut Client::connect(Memcached, config.listeners["app"].endpoint.address()));
}
