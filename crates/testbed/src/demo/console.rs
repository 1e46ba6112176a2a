//! What the demos print beside the output of their commands.

use std::process::Command;

use anyhow::{Result, ensure};
use console::style;

use crate::support::programs::output;
use crate::support::wait::not_interrupted;

pub(super) fn run_and_print(line: &str, command: &mut Command) -> Result<String> {
    println!("{}", style(format!("$ {line}")).bold());
    output(command).inspect(|printed| print!("{printed}"))
}

/// Gives the command the terminal, so that it shows colours and progress bars.
pub(super) fn run_on_terminal(line: &str, command: &mut Command) -> Result<String> {
    println!("\n{}", style(format!("$ {line}")).bold());
    let status = command.status()?;
    not_interrupted()?;
    ensure!(status.success(), "`{line}` failed");
    Ok(String::new())
}

pub(super) fn narrate(text: &str) {
    println!("\n{}", style(format!("# {text}")).cyan());
}
