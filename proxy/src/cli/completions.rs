//! `cacheway completions`: a shell's script, made from the command line's own definition.

use clap::Command;
use clap_complete::Shell;

pub fn run(mut command: Command, shell: Shell) -> String {
    let name = command.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    String::from_utf8_lossy(&script).into_owned()
}
