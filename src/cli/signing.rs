//! `postconfirm signing-key`: makes a DKIM key, and prints what DNS and the configuration need.

use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use super::call::{Call, Command, Flag};
use super::output;
use crate::auth::dkim::signature::Algorithm;
use crate::auth::dkim::{PrivateKey, SigningKey};
use crate::base::error::{Context, Kind, Result};
use crate::base::sys::{self, Account};
use crate::config::Settings;
use crate::config::signing::{as_domain, as_selector};
use crate::delivery::signing::read_key_file;

const DAEMON_USER: &str = "postconfirm";
/// A string in a TXT record holds 255 bytes at most.
const LONGEST_STRING: usize = 255;

pub const COMMAND: Command = Command {
    name: "signing-key",
    operands: "DOMAIN",
    summary: "make a DKIM key, and print its DNS record",
    flags: &[
        Flag::with_value("type", "TYPE", "rsa, the default, or ed25519"),
        Flag::with_value("selector", "NAME", "the key's name in DNS"),
        Flag::with_value("key-file", "FILE", "the key's file; by default beside the configuration"),
        Flag::with_value("user", "USER", "whom the daemon runs as, if not postconfirm"),
        Flag::switch("existing", "make nothing, and print the record of the key that is there"),
    ],
    run,
};

fn run(call: &Call) -> Result<()> {
    let domain = as_domain(&call.operands()[0]).map_err(|cause| call.usage(cause))?;
    let algorithm = call.parsed("type", as_algorithm)?.unwrap_or(Algorithm::Rsa);
    let usual_selector = if algorithm == Algorithm::Rsa { "postconfirm" } else { "postconfirm-ed25519" };
    let selector = call.parsed("selector", as_selector)?.unwrap_or(usual_selector.into());
    let usual_file = || configuration(call).with_file_name(format!("{domain}.{selector}.pem"));
    let path = call.value("key-file").map_or_else(usual_file, PathBuf::from);
    let path = std::path::absolute(path).context(Kind::Usage, "--key-file")?;
    let private = if call.has("existing") { read_key_file(&path)? } else { create(&path, algorithm, owner(call)?)? };
    print(&SigningKey { domain, selector, private }, &path)
}

fn as_algorithm(text: &str) -> Result<Algorithm, String> {
    match text.to_ascii_lowercase().as_str() {
        "rsa" => Ok(Algorithm::Rsa),
        "ed25519" => Ok(Algorithm::Ed25519),
        _ => Err(format!("expected rsa or ed25519, found '{text}'")),
    }
}

/// It is not read, so a key can be made before there is one.
fn configuration(call: &Call) -> PathBuf {
    let embedded = || call.value("embedded").map(|directory| Path::new(&directory).join("postconfirm.cfg"));
    call.value("config-file").map(PathBuf::from).or_else(embedded).unwrap_or_else(Settings::default_file)
}

/// None leaves the file to whoever runs the command.
fn owner(call: &Call) -> Result<Option<Account>> {
    let named = call.parsed("user", |name| sys::account(name).ok_or(format!("there is no user '{name}'")))?;
    Ok(named.or_else(|| sys::account(DAEMON_USER).filter(|_| sys::is_root())))
}

fn create(path: &Path, algorithm: Algorithm, owner: Option<Account>) -> Result<PrivateKey> {
    let key = PrivateKey::generate(algorithm).context(Kind::System, "making a key")?;
    let pem = key.to_pem().context(Kind::System, "making a key")?;
    let mut file = match OpenOptions::new().write(true).create_new(true).mode(0o400).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let advice = "print its record with --existing, or choose another --selector or --key-file";
            return Err(Kind::Conflict.error(format_args!("{} exists already; {advice}", path.display())));
        }
        opened => opened.context(Kind::System, path.display())?,
    };
    let given = owner.map_or(Ok(()), |owner| fchown(&file, Some(owner.uid), Some(owner.gid)));
    given
        .context(Kind::System, format_args!("giving {} to the daemon's user", path.display()))
        .and_then(|()| file.write_all(&pem).and_then(|()| file.sync_all()).context(Kind::System, path.display()))
        .inspect_err(|_| drop(fs::remove_file(path)))?;
    Ok(key)
}

/// All but the record is a comment, so that the output can go into a zone file whole.
fn print(key: &SigningKey, path: &Path) -> Result<()> {
    let strings = key.private.record.as_bytes().chunks(LONGEST_STRING);
    let strings: Vec<_> = strings.map(|string| format!("\"{}\"", String::from_utf8_lossy(string))).collect();
    let file = path.to_string_lossy().replace('\\', "\\\\").replace('\'', "\\'");
    let entry = format!("{{ domain: '{}', selector: '{}', key_file: '{file}' }}", key.domain, key.selector);
    output::line("; Publish this record:")?;
    output::line(format_args!("{}. IN TXT ( {} )", key.record_name(), strings.join(" ")))?;
    output::line("; Then put this in the configuration, or its entry in the list that is there, and reload:")?;
    output::line(format_args!(";   signing_keys: [{entry}]"))
}
