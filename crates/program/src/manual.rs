//! Man pages and shell completions, made from the same description as `--help`.

use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::{Command, Parser};
use clap_complete::Shell;

/// Parses the command line. With `--write-manual DIR` alone, which packaging uses, it writes the manual and exits.
pub fn arguments<A: Parser>() -> A {
    match &env::args_os().collect::<Vec<_>>()[..] {
        [_, flag, dir] if flag == "--write-manual" => {
            let written = write(A::command(), dir.as_ref())
                .with_context(|| format!("cannot write in {}", dir.display()));
            std::process::exit(crate::conclude(written, crate::is_bad_input).into())
        }
        _ => A::parse(),
    }
}

/// Writes the man pages and completions, in the layout of /usr/share.
fn write(mut command: Command, share: &Path) -> Result<()> {
    let folder = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    let name = command.get_name().to_owned();
    // Renamed, or the page of `kindred cache` would overwrite that of the program kindred-cache.
    let pages = command.clone().mut_subcommands(|sub| match sub.has_subcommands() {
        true => sub.clone().display_name(format!("{name}-{}-commands", sub.get_name())),
        false => sub,
    });
    clap_mangen::generate_to(pages, folder("man/man1")?)?;
    for (shell, subfolder, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::write(folder(subfolder)?.join(file), script)?;
    }
    Ok(())
}
