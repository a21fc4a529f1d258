//! Random histories of held mail, against a model of what the manual promises.
//!
//! The histories share one daemon, and each has its own addresses. They take a step each, the cron jobs run, and then
//! every copy must be where the model says. `HISTORIES` and `SEED` in the environment give another run.

mod history;
mod oracle;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use crate::rig::http::Client;
use crate::rig::relay::{Fault, Stage as SmtpStage};
use crate::rig::world::World;
use crate::rig::{Daemon, Mail, Site, Verdict};
use history::History;
use oracle::{EXCEPTIONS, Exception, Oracle, ROUTE, Rule, State};

const HISTORIES_AT_ONCE: usize = 200;
const ROUNDS: usize = 14;
const TOKEN: &str = "0123456789abcdefghij";

const SETTINGS: &str = "spam_header: {}, allowlists: 'allow', review: { address: 'review@example.org', keep: '1d' }
    limits: { challenges_per_hour: 0, challenges_per_domain_per_hour: 0, challenges_per_sender_per_day: 0 }
    web: { listen: '127.0.0.1:0', base_url: 'https://example.test' }, api: { listen: '127.0.0.1:0', token_file: 'token' }";

const RULES: &str = "
    SELECT 'senders', sender, type, action, source, '', '' FROM senders WHERE is_settled(action)
    UNION ALL SELECT 'senders_static', sender, type, action, source, '', '' FROM senders_static
    UNION ALL SELECT 'never_allow', email, 'E', '', '', '', '' FROM never_allow
    UNION ALL SELECT 'sender_routes', sender, 'E', 'accept', source, '', domain FROM sender_routes
    UNION ALL SELECT 'scoped_rules', sender, type, action, source, recipient, route FROM scoped_rules
    UNION ALL SELECT 'list_rules', list_id, 'E', action, source, recipient, route FROM list_rules
    ORDER BY 1, 2, 6, 7";

/// Each copy's subject, recipient and state: from the stash while it is there, and then from its record.
const COPIES: &str = "
    SELECT subject, recipient, CASE WHEN is_refused THEN 'refused' ELSE c.state END FROM stash m JOIN stash_copies c ON stash_id = m.id
    UNION ALL SELECT subject, recipient, state FROM stash_history WHERE state IN ('delivered', 'deleted', 'purged')";

/// One list in ten is gone from the relay.
fn is_refused_by_relay(recipient: &str) -> bool {
    recipient.starts_with("dev-") && recipient.contains("7@")
}

/// The number of the history that an address or a subject belongs to.
fn history_of(text: &str) -> Option<usize> {
    text.split(|letter: char| !letter.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

/// What the histories act on.
pub struct Stage {
    daemon: Daemon,
    site: Site,
    world: World,
    web: Client,
    api: Client,
}

impl Stage {
    fn new(histories: usize) -> Stage {
        let world = World::default();
        ["home.example", "esp.example"].iter().for_each(|domain| world.domain(domain, "-all", ""));
        [ROUTE, "fwd.example"].iter().for_each(|domain| world.publish_key(domain, ""));
        let site = Site::new(&(world.settings("forwarders: ['fwd.example']") + SETTINGS));
        let token = site.scratch.write("token", TOKEN);
        std::fs::set_permissions(token, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        site.sql(&format!(
            "CREATE TEMPORARY TABLE mailboxes AS SELECT name, name || '-' || n || '@example.test' AS address
             FROM generate_series(0, {histories} - 1) n, unnest(ARRAY['wg', 'dev', 'bob']) name;
             INSERT INTO challenges SELECT address, 'challenge', 'test', 'E' FROM mailboxes WHERE name <> 'bob';
             INSERT INTO recipient_owners SELECT address, 'of-' || address FROM mailboxes"
        ));
        site.set_sender("probe@esp.example", "discard");
        site.relay.script(|stage, mail| {
            (stage == SmtpStage::Rcpt && is_refused_by_relay(mail.to.last().unwrap()))
                .then_some(Fault::Reply("550 gone"))
        });
        let daemon = site.start();
        let client = |service| Client { endpoint: daemon.endpoints(service).remove(0), token: Some(TOKEN.into()) };
        Stage { web: client("web"), api: client("api"), daemon, site, world }
    }

    fn run(&self, command: &str) -> String {
        let run = self.site.run(&command.split(' ').collect::<Vec<_>>());
        assert_eq!(run.code, 0, "{command}: {}", run.stderr);
        command.into()
    }

    fn call(&self, line: &str, state: &str) -> String {
        let body = if state.is_empty() { String::new() } else { format!(r#"{{"state": "{state}"}}"#) };
        self.api.whole(&line.replace('+', "%2B"), &body);
        format!("{line} {state}")
    }

    fn sql(&self, sql: &str) -> String {
        self.site.sql(sql);
        sql.into()
    }

    /// Returns once the daemon's memory has every change so far. The first marker can be read in one poll with them.
    fn wait_for_memory(&self, round: usize) {
        for marker in ["first", "second"].map(|which| format!("{which}-{round}@marker.test")) {
            self.site.sql(&format!("INSERT INTO challenges VALUES ('{marker}', 'challenge', 'test', 'E')"));
            self.daemon.eventually(&Mail::new("probe@esp.example", &marker), Verdict::Discard);
        }
    }
}

type CopyKey = (String, String);

struct Run {
    stage: Stage,
    histories: Vec<History>,
    /// How often the relay has taken each copy.
    taken: BTreeMap<CopyKey, usize>,
    /// The exceptions without which the model would have been wrong.
    shown: BTreeSet<Exception>,
}

impl Run {
    fn round(&mut self, round: usize) {
        self.stage.wait_for_memory(round);
        self.histories.iter_mut().for_each(|history| history.step(&self.stage, round));
        let listed: Vec<_> = self.histories.iter().flat_map(|history| history.list_file.clone()).collect();
        self.stage.site.scratch.write("allow", listed.join("\n") + "\nanyone@example.org");
        self.stage.run("update-static-lists");
        self.read_rules();
        self.foresee();
        // The purge would do the daemon's judging for it, so the daemon is checked first.
        self.compare(|history| !history.is_aged);
        self.stage.run("purge-stash");
        self.compare(|_| true);
        if round % 3 == 2 {
            self.stage.run("digest");
            self.collect();
        }
        for history in &mut self.histories {
            history.release = None;
            history.is_aged = false;
        }
    }

    fn read_rules(&mut self) {
        self.histories.iter_mut().for_each(|history| history.rules.clear());
        for line in self.stage.site.sql(RULES).lines() {
            let row: Vec<_> = line.split('|').collect();
            let Some(number) = history_of(row[1]) else { continue };
            self.histories[number].rules.push(Rule {
                table: row[0].into(),
                sender: row[1].trim_matches(['(', ')']).into(),
                is_pattern: row[2] == "P",
                action: row[3].into(),
                source: row[4].into(),
                recipient: row[5].into(),
                route: row[6].into(),
            });
        }
    }

    fn foresee(&mut self) {
        for history in &mut self.histories {
            let expected = history.foresee(&history.oracle());
            let differs =
                |exception| history.foresee(&Oracle { without: Some(exception), ..history.oracle() }) != expected;
            self.shown.extend(EXCEPTIONS.into_iter().filter(|exception| differs(*exception)));
            history.messages = expected;
        }
    }

    /// Waits for the chosen histories' copies to be where the model says, in the database and at the relay.
    fn compare(&mut self, is_chosen: impl Fn(&History) -> bool) {
        let start = Instant::now();
        loop {
            self.collect();
            let mut recorded = HashMap::<CopyKey, Vec<String>>::new();
            for row in self.stage.site.sql(COPIES).lines().map(|line| line.split('|').collect::<Vec<_>>()) {
                recorded.entry((row[0].into(), row[1].into())).or_default().push(row[2].into());
            }
            let mut chosen = self.histories.iter().filter(|history| is_chosen(history));
            let Some(fault) = chosen.find_map(|history| self.fault_in(history, &recorded)) else { return };
            // The bound only ends a failing test.
            assert!(start.elapsed() < Duration::from_secs(30), "{fault}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn fault_in(&self, history: &History, recorded: &HashMap<CopyKey, Vec<String>>) -> Option<String> {
        let copies = history.messages.iter().flat_map(|message| message.copies.iter().map(move |copy| (message, copy)));
        for (message, copy) in copies {
            let key = (message.subject.clone(), copy.recipient.clone());
            let expected =
                (vec![format!("{:?}", copy.state).to_lowercase()], usize::from(copy.state == State::Delivered));
            let found =
                (recorded.get(&key).cloned().unwrap_or_default(), self.taken.get(&key).map_or(0, |count| *count));
            if found != expected {
                let History { steps, rules, .. } = history;
                return Some(format!("{key:?} is {found:?}, not {expected:?}, after {steps:#?} under {rules:?}"));
            }
        }
        None
    }

    /// Gives each history what the relay has had for it.
    fn collect(&mut self) {
        for mail in self.stage.site.drain() {
            let history = &mut self.histories[history_of(&mail.to[0]).unwrap()];
            if mail.is_challenge() {
                history.challenges.push(mail);
            } else if mail.is_digest() {
                let text = mail.decoded();
                for message in history.messages.iter().filter(|message| text.contains(&message.subject)) {
                    let copy =
                        message.copies.iter().find(|copy| format!("of-{}", copy.recipient) == mail.to[0]).unwrap();
                    assert!(
                        [State::Held, State::Failed].contains(&copy.state),
                        "a digest lists {copy:?}: {:#?}",
                        history.steps
                    );
                }
                history.digests.push(mail);
            } else {
                let subject = mail.field("Subject").unwrap();
                mail.to.iter().for_each(|to| *self.taken.entry((subject.clone(), to.clone())).or_default() += 1);
            }
        }
    }
}

#[test]
fn a_copy_is_released_exactly_when_the_manual_says_and_its_record_is_what_the_relay_saw() {
    let number_in = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let first_seed = number_in("SEED", 21);
    for seed in (first_seed..).take(number_in("HISTORIES", HISTORIES_AT_ONCE).div_ceil(HISTORIES_AT_ONCE)) {
        println!("SEED={seed}");
        let mut run = Run {
            stage: Stage::new(HISTORIES_AT_ONCE),
            histories: (0..HISTORIES_AT_ONCE).map(|number| History::new(seed as u64, number)).collect(),
            taken: BTreeMap::new(),
            shown: BTreeSet::new(),
        };
        (0..ROUNDS).for_each(|round| run.round(round));

        assert_eq!(Vec::from_iter(run.shown), EXCEPTIONS, "a model without one of the others would have passed too");
        let states: Vec<_> = run
            .histories
            .iter()
            .flat_map(|history| &history.messages)
            .flat_map(|message| &message.copies)
            .map(|copy| copy.state)
            .collect();
        let count = |state| states.iter().filter(|other| **other == state).count();
        for cause in ["the list %", "% by way of esp.example"] {
            assert!(
                run.stage.site.count(&format!("stash_history WHERE cause LIKE '{cause}'")) >= 5,
                "too few for {cause}"
            );
        }
        assert_eq!(run.taken.values().sum::<usize>(), count(State::Delivered));
        for state in [State::Held, State::Refused, State::Delivered, State::Failed, State::Deleted, State::Purged] {
            assert!(count(state) >= 5, "too few copies are {state:?}");
        }
    }
}
