//! The command line. This file finds the command; each of the others is one family of commands.

mod accounts;
mod call;
mod chapps;
mod check;
mod checklist;
mod dmarc_report;
mod explain;
mod greylist;
mod help;
mod ledger;
mod list_rules;
mod maintenance;
#[cfg(test)]
mod manual_tests;
mod message_file;
mod output;
mod policy;
mod postconf;
mod postfix_check;
mod recipient;
mod schema;
mod sender;
mod signing;
mod signing_check;
mod simulate;
mod stash;
mod status;
mod sync_lists;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use crate::base::error::{Kind, Result};
use crate::base::text;
use crate::{daemon, logging};
use call::{Call, Command, GLOBAL_FLAGS};

const SERVE: Command = Command {
    name: "serve",
    operands: "",
    summary: "serve in the foreground; this is the default",
    flags: &[],
    run: |call| daemon::serve(|| call.new_setup()),
};

const FAMILIES: &[&[Command]] = &[
    &[SERVE, check::COMMAND, signing::COMMAND, status::COMMAND, explain::COMMAND],
    schema::COMMANDS,
    maintenance::COMMANDS,
    &[sync_lists::COMMAND],
    sender::COMMANDS,
    recipient::COMMANDS,
    stash::COMMANDS,
    ledger::COMMANDS,
    &[simulate::COMMAND, dmarc_report::COMMAND],
    policy::COMMANDS,
    greylist::COMMANDS,
    accounts::COMMANDS,
    chapps::COMMANDS,
];

fn commands() -> impl Iterator<Item = &'static Command> + Clone {
    FAMILIES.iter().copied().flatten()
}

/// Runs the program with these arguments, the first of which is its name.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    logging::start();
    let mut arguments: Vec<String> =
        arguments.into_iter().map(|word| text::decode(word.as_encoded_bytes()).into()).collect();
    // Installed under a command's old name, the program is that command.
    if let Some(program) = arguments.first_mut() {
        *program = Path::new(program).file_stem().unwrap_or_default().to_string_lossy().replace('_', "-");
        if !maintenance::OLD_PROGRAMS.contains(&program.as_str()) {
            arguments.remove(0);
        }
    }
    ExitCode::from(dispatch(arguments).unwrap_or_else(|error| {
        if error.kind != Kind::ClosedPipe {
            logging::last_words(&error);
        }
        error.kind.exit_code()
    }))
}

fn dispatch(mut arguments: Vec<String>) -> Result<u8> {
    let mut name = take_word(&mut arguments).unwrap_or_default();
    if name == policy::SPAWN {
        logging::keep_off_standard_error();
    }
    if name == "help" {
        arguments.insert(0, "--help".into());
        name = take_word(&mut arguments).unwrap_or_default();
    }
    let is_family = |name: &str| {
        commands().any(|command| command.name.strip_prefix(name).is_some_and(|rest| rest.starts_with(' ')))
    };
    while is_family(&name)
        && let Some(word) = take_word(&mut arguments)
    {
        name = format!("{name} {word}");
    }
    let command = commands().find(|command| command.name == name).or(name.is_empty().then_some(&SERVE));
    if command.is_none() && !is_family(&name) {
        let nearest = text::nearest(&name, commands().map(|command| command.name)).unwrap_or_default();
        return Err(Kind::Usage
            .error(format_args!("there is no command '{name}'; did you mean '{nearest}'? See postconfirm --help")));
    }
    let call = Call::parse(command.unwrap_or(&SERVE), &arguments)?;
    match command {
        _ if call.has("version") => output::line(concat!("postconfirm ", env!("CARGO_PKG_VERSION")))?,
        Some(command) if call.has("help") && !name.is_empty() => help::for_command(command)?,
        _ if call.has("help") => help::for_family(&name)?,
        Some(command) => call.check_operands().and_then(|()| (command.run)(&call))?,
        None => {
            return Err(Kind::Usage.error(format_args!("'{name}' needs a subcommand; see postconfirm {name} --help")));
        }
    }
    Ok(call.exit_code.get())
}

/// Removes the first argument that is neither an option nor a global option's value.
fn take_word(arguments: &mut Vec<String>) -> Option<String> {
    let mut at = 0;
    while arguments.get(at)?.starts_with('-') {
        at += 1 + usize::from(GLOBAL_FLAGS.iter().any(|flag| flag.takes_next(&arguments[at])));
    }
    Some(arguments.remove(at).replace('_', "-"))
}
