//! A chapps.ini, turned into our configuration.

use std::collections::BTreeMap;
use std::path::Path;

use crate::base::error::{Kind, Result};
use crate::config::section::Notes;
use crate::config::{Settings, cfg};

const QUOTA: &str = "OutboundQuotaPolicy";
const SENDER_AUTH: &str = "SenderDomainAuthPolicy";
const GREYLIST: &str = "GreylistingPolicy";
const SPF: &str = "SPFEnforcementPolicy";

/// What has no meaning here: the other stores, the API's password, and keys that CHAPPS itself ignores.
const LEFT_SECTIONS: [&str; 3] = ["policyconfigadapter", "redis", "default"];
const LEFT_KEYS: [&str; 9] = [
    "password",
    "payload_encoding",
    "listener_backlog",
    "null_sender_ok",
    "whitelist",
    "adapter",
    "config_file",
    "version",
    "docpath",
];

pub struct Converted {
    pub lines: Vec<String>,
    pub warnings: Vec<String>,
}

/// Values and their lines, by section and key in lower case.
struct Ini(BTreeMap<(String, String), (String, usize)>);

impl Ini {
    fn parse(text: &str) -> Result<Ini, (usize, &'static str)> {
        let mut entries = BTreeMap::<_, (String, usize)>::new();
        let (mut section, mut last) = (None, None);
        for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()) {
            let (indent, line) = (line.len() - line.trim_start().len(), line.trim());
            if line.starts_with(['#', ';']) {
                continue;
            }
            // As in Python's configparser, a line that is indented deeper than its key continues the value.
            if let Some((value, _)) =
                last.as_ref().filter(|(_, depth)| indent > *depth).and_then(|(key, _)| entries.get_mut(key))
            {
                *value = format!("{value} {line}").trim().into();
            } else if let Some((name, _)) = line.strip_prefix('[').and_then(|open| open.split_once(']')) {
                (section, last) = (Some(name.trim().to_lowercase()), None);
            } else {
                let (key, value) = line.split_once(['=', ':']).ok_or((number, "expected [section] or key = value"))?;
                let key =
                    (section.clone().ok_or((number, "a key comes before any [section]"))?, key.trim().to_lowercase());
                entries.insert(key.clone(), (value.trim().into(), number));
                last = Some((key, indent));
            }
        }
        if section.is_none() { Err((1, "there is no [section]; is this a chapps.ini?")) } else { Ok(Ini(entries)) }
    }

    fn take(&mut self, section: &str, key: &str) -> Option<String> {
        let own = self.0.remove(&(section.to_lowercase(), key.into()));
        let (value, _) = own.or_else(|| self.0.get(&("default".into(), key.into())).cloned())?;
        // A reply may hold any character, so a comment is recognised only after a single word.
        let value = match value.split_once(char::is_whitespace) {
            Some((word, rest)) if rest.trim_start().starts_with(['#', ';']) => word.into(),
            _ => value,
        };
        let unquoted = ['"', '\''].iter().find_map(|&quote| value.strip_prefix(quote)?.strip_suffix(quote));
        Some(unquoted.unwrap_or(&value).to_owned()).filter(|value| !value.is_empty())
    }

    /// `ours: value` for each of these keys that is set. A key is `theirs>ours`, or the same in both.
    fn carry(&mut self, section: &str, keys: &[&str]) -> Vec<String> {
        let carry = |key: &&str| {
            let (theirs, ours) = key.split_once('>').unwrap_or((key, key));
            Some(format!("{ours}: {}", literal(&self.take(section, theirs)?)))
        };
        keys.iter().filter_map(carry).collect()
    }

    fn endpoint(&mut self, section: &str, port: &str) -> String {
        let host = self.take(section, "listen_address").unwrap_or("localhost".into());
        literal(&format!("inet:{host}:{}", self.take(section, "listen_port").unwrap_or(port.into())))
    }

    fn listeners(&mut self) -> Vec<String> {
        let services = [
            (self.endpoint(SENDER_AUTH, "10225"), r#"["sender_auth", "quota"]"#),
            (self.endpoint(QUOTA, "10225"), r#"["quota"]"#),
            (self.endpoint(SPF, "10227"), r#"["spf", "greylist"]"#),
            (self.endpoint(GREYLIST, "10226"), r#"["greylist"]"#),
        ];
        let mut lines = vec![
            "# chapps.ini does not say which services ran. Keep those that Postfix asks.".into(),
            "listeners: [".into(),
        ];
        for (at, (endpoint, checks)) in services.iter().enumerate() {
            let is_taken = services[..at].iter().any(|earlier| earlier.0 == *endpoint);
            lines.push(format!("    {}{{ listen: {endpoint}, checks: {checks} }}", if is_taken { "# " } else { "" }));
        }
        [lines, vec!["]".into()]].concat()
    }

    fn greylist(&mut self) -> Vec<String> {
        let reply = self.take(GREYLIST, "rejection_message");
        let reply = reply.as_deref().unwrap_or("DEFER_IF_PERMIT Service temporarily unavailable - greylisted");
        let (action, text) = reply.split_once(' ').unwrap_or((reply, "Greylisted"));
        let mut lines = vec![format!("action: {}", literal(action)), format!("text: {}", literal(text))];
        lines.push(format!(
            "auto_whitelist: {}",
            literal(&self.take(GREYLIST, "whitelist_threshold").unwrap_or("10".into()))
        ));
        lines.extend(self.carry(GREYLIST, &["acceptance_message"]));
        let fixed = [
            "# CHAPPS has the rest fixed in its code. Our defaults delay less mail.",
            r#"domains: "flagged", on_trouble: "pass", add_header: false, whitelist_recipients: []"#,
            r#"delay: 60, retry_window: "24h", max_age: "24h", auto_whitelist_interval: 0"#,
            "ipv4_prefix: 32, ipv6_prefix: 128, fold_senders: false",
        ];
        [lines, fixed.map(String::from).into()].concat()
    }

    fn spf(&mut self) -> Vec<String> {
        const ACTIONS: &str = "PostfixSPFActions";
        let mut actions = self.carry(ACTIONS, &["passing>pass", "fail", "softfail", "temperror", "permerror"]);
        if let Some(action) = self.take(ACTIONS, "none_neutral") {
            actions.extend(["none", "neutral"].map(|key| format!("{key}: {}", literal(&action))));
        }
        [vec![r#"domains: "flagged""#.into()], block("actions", actions)].concat()
    }
}

fn literal(value: &str) -> String {
    let is_number =
        value.parse::<f64>().is_ok_and(|number| [format!("{number}"), format!("{number:?}")].contains(&value.into()));
    match value.to_lowercase().as_str() {
        flag @ ("true" | "false") => flag.into(),
        _ if is_number && value.starts_with(|c: char| c.is_ascii_digit()) => value.into(),
        _ => serde_json::Value::from(value).to_string(),
    }
}

fn block(name: &str, lines: Vec<String>) -> Vec<String> {
    if lines.is_empty() {
        return lines;
    }
    [format!("{name}: {{")]
        .into_iter()
        .chain(lines.iter().map(|line| format!("    {line}")))
        .chain(["}".into()])
        .collect()
}

pub fn convert(path: &Path) -> Result<Converted> {
    convert_text(&super::read(path)?, path)
}

fn convert_text(text: &str, path: &Path) -> Result<Converted> {
    let place = path.display();
    let mut ini =
        Ini::parse(text).map_err(|(line, cause)| Kind::Data.error(format_args!("{place}:{line}: {cause}")))?;
    let general = ini.carry("CHAPPS", &["user_key", "require_user_key", "no_user_key_response", "helo_whitelist"]);
    let quota_keys = ["margin", "min_delta", "counting_recipients", "acceptance_message", "rejection_message"];
    let lines = [
        block("policy", [ini.listeners(), general].concat()),
        block("sender_auth", ini.carry(SENDER_AUTH, &["null_sender_ok", "acceptance_message", "rejection_message"])),
        block("quota", ini.carry(QUOTA, &quota_keys)),
        block("greylist", ini.greylist()),
        block("spf", ini.spf()),
        block("dns", ini.carry(SPF, &["spf_query_timeout>timeout"])),
        vec!["chapps_replies: true".into()],
    ]
    .concat();
    let checked = cfg::read(&lines.join("\n"), Path::new("as converted"))
        .and_then(|ours| Settings::check(&ours, &Notes::default()));
    checked.map_err(|error| Kind::Data.error(error.during(&place)))?;
    let is_left = |(section, key): &(String, String)| {
        LEFT_SECTIONS.contains(&section.as_str()) || LEFT_KEYS.contains(&key.as_str())
    };
    let unknown = ini.0.iter().filter(|(key, _)| !is_left(key));
    let warnings = unknown
        .map(|((section, key), (_, line))| format!("{place}:{line}: '{key}' in [{section}] is unknown, and left out"));
    Ok(Converted { lines, warnings: warnings.collect() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn any_text_comes_through_as_text() {
        let mut rng = Rng::new(56);
        for _ in 0..500 {
            let pieces = ["'", "\"", "\\", "`$HOME`", "${a}", "#", "é", "}", " ", "%(x)s"];
            let message = format!("REJECT a{}z", rng.text(&pieces, 6));
            let ini =
                format!("[OutboundQuotaPolicy]\nrejection_message = {message}\n  more\n; note\nMargin: 1.0  # all\n");
            let ours = convert_text(&ini, Path::new("f")).unwrap().lines.join("\n");
            let quota = crate::config::parse(&ours).unwrap().policy.quota;
            assert_eq!((quota.replies.rejection, quota.margin.of(7)), (message + " more", 7));
            if let Ok(converted) = convert_text(&String::from_utf8_lossy(&rng.damage(ini.as_bytes())), Path::new("f")) {
                assert!(crate::config::parse(&converted.lines.join("\n")).unwrap().warnings.is_empty());
            }
        }
    }
}
