//! The mailbox names and display names that programs send under.

use crate::base::text;
use crate::mail::spelling;

const NO_REPLY: [&str; 4] = ["noreply", "donotreply", "mailerdaemon", "devnull"];
const MAIL_SYSTEM: [&str; 8] = [
    "postmaster",
    "mailerdaemon",
    "maildaemon",
    "mdaemon",
    "doublebounce",
    "maildeliverysystem",
    "maildeliverysubsystem",
    "autoresponder",
];
const LIST_MANAGERS: [&str; 2] = ["listserv", "majordomo"];
/// "Postmaster" is not among these, because people who hold that post use it with their own address.
const DISPLAY_NAMES: [&str; 3] = ["mailerdaemon", "maildeliverysystem", "maildeliverysubsystem"];

/// Whether some run of whole words spells a robot's name: `no-reply+x` and `shop.noreply`, but not `bruno.reply`.
pub fn is_no_reply(local_part: &str) -> bool {
    let mut words = local_part.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    loop {
        let spells = |name: &str| {
            let mut rests = words.clone().take(3).scan(name, |rest, word| {
                *rest = rest.strip_prefix(word)?;
                Some(*rest)
            });
            rests.any(str::is_empty)
        };
        if NO_REPLY.into_iter().any(spells) {
            return true;
        }
        if words.next().is_none() {
            return false;
        }
    }
}

/// The whole name must match: `jo.postmaster` is a person.
pub fn is_mail_system(local_part: &str) -> bool {
    is_one_of(without_extension(local_part), &MAIL_SYSTEM)
}

/// The addresses to which lists have their bounces and commands sent.
pub fn is_list_manager(local_part: &str) -> bool {
    let name = without_extension(local_part);
    name.ends_with("-bounces") || LIST_MANAGERS.contains(&name)
}

/// Lists have such names (RFC 3834 section 2), but so do desks where people answer, such as `it-request`.
pub fn may_be_list_manager(local_part: &str) -> bool {
    let name = without_extension(local_part);
    name.starts_with("owner-") || name.ends_with("-request")
}

/// Whether the value of a From field names a mail system or a no-reply address. Bounces often have a malformed one,
/// such as `MAILER-DAEMON` or `<>`, so no valid address is required.
pub fn is_robot_author(value: &[u8]) -> bool {
    let value = spelling::without_comments(&text::decode(value).to_ascii_lowercase());
    let (display_name, mailbox) = match value.rsplit_once('<') {
        Some((name, rest)) if rest.trim() == ">" => return name.trim().is_empty() || is_mail_system(name),
        Some((before, rest)) => (before, rest.split_once('>').map_or(rest, |(inside, _)| inside)),
        None => ("", value.as_str()),
    };
    let local_part = spelling::split(mailbox.trim()).0;
    // Without angle brackets, a display name such as "Al, no reply needed" runs into the local part.
    let is_bare = !local_part.contains(char::is_whitespace);
    is_mail_system(local_part)
        || is_bare && is_no_reply(without_extension(local_part))
        || is_one_of(display_name, &DISPLAY_NAMES)
}

fn without_extension(local_part: &str) -> &str {
    local_part.split_once('+').map_or(local_part, |(name, _)| name)
}

/// Spacing and punctuation are ignored, so that `post_master` is `postmaster`.
fn is_one_of(text: &str, names: &[&str]) -> bool {
    names.iter().any(|name| text.chars().filter(|c| c.is_alphanumeric()).eq(name.chars()))
}
