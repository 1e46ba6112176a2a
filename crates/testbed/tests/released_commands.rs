//! Today's programs have every command and option that release 0.1.0 had.

use std::process::Command;

use testbed::support::programs::{built, output};

const COMMANDS: &str = include_str!("../../../fixtures/0.1.0/commands.txt");

#[test]
fn every_command_and_option_of_the_release_is_still_there() {
    for line in COMMANDS.lines() {
        let (options, command): (Vec<_>, Vec<_>) =
            line.split(' ').partition(|word| word.starts_with('-'));
        let program = built(command[0]).unwrap();
        let help = output(Command::new(program).args(&command[1..]).arg("--help"));
        let help = help.unwrap_or_else(|error| panic!("{line}: {error}"));
        for option in options {
            let is_listed = help.split([' ', ',', '\n']).any(|word| word == option);
            assert!(is_listed, "{} has lost {option}", command.join(" "));
        }
    }
}
