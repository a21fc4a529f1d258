//! One history: a few people, two lists and an unprotected mailbox, and the steps that it takes at random.

use std::collections::BTreeSet;

use super::oracle::{Answer, Copy, Message, Oracle, Origin, PROVIDER, ROUTE, Rule, State};
use super::{Stage, is_refused_by_relay};
use crate::rig::relay::Delivery;
use crate::rig::world::ELSEWHERE;
use crate::rig::{Mail, Rng, Verdict};

pub struct History {
    pub number: usize,
    rng: Rng,
    pub messages: Vec<Message>,
    pub unprotected: BTreeSet<String>,
    pub rules: Vec<Rule>,
    pub challenges: Vec<Delivery>,
    pub digests: Vec<Delivery>,
    /// The message and the recipients of a Release in this round.
    pub release: Option<(String, Vec<String>)>,
    /// Its mail has been made old enough for this round's purge.
    pub is_aged: bool,
    pub list_file: Vec<String>,
    /// What it has done, for the report of a failure.
    pub steps: Vec<String>,
}

impl History {
    pub fn new(seed: u64, number: usize) -> History {
        History {
            number,
            rng: Rng::new(seed << 32 | number as u64),
            messages: Vec::new(),
            unprotected: [format!("bob-{number}@example.test")].into(),
            rules: Vec::new(),
            challenges: Vec::new(),
            digests: Vec::new(),
            release: None,
            is_aged: false,
            list_file: Vec::new(),
            steps: Vec::new(),
        }
    }

    fn mailbox(&self, name: &str) -> String {
        format!("{name}-{}@example.test", self.number)
    }

    fn any_list(&mut self) -> String {
        let name = self.rng.pick(&["wg", "dev"]);
        self.mailbox(name)
    }

    fn ann(&self, tag: &str) -> String {
        format!("ann-{}{tag}@home.example", self.number)
    }

    fn provider(&self) -> String {
        format!("ticket-{}@{PROVIDER}", self.number)
    }

    fn list_id(&self) -> String {
        format!("talk-{}.example", self.number)
    }

    fn anyone(&mut self) -> String {
        [self.ann(""), self.ann("+tag"), self.provider()][self.rng.pick(&[0, 0, 0, 1, 2])].clone()
    }

    fn any_state(&mut self) -> &'static str {
        self.rng.pick(&["accept", "accept", "accept", "discard", "reject"])
    }

    pub fn oracle(&self) -> Oracle<'_> {
        Oracle { rules: &self.rules, unprotected_now: &self.unprotected, without: None }
    }

    /// Takes one step. The first few are posts, so that the others have mail to act on.
    pub fn step(&mut self, stage: &Stage, round: usize) {
        let step = match if round < 3 { 0 } else { self.rng.below(27) } {
            0..5 => self.post(stage, round),
            5..8 => self.answer_a_challenge(stage),
            8..11 => self.set_site_rule(stage),
            11..13 => self.set_scoped_rule(stage),
            13 => self.set_pattern(stage),
            14 => self.vouch_for_the_route(stage),
            15 => self.add_to_a_list(stage),
            16..18 => self.remove_a_rule(stage),
            18 => self.switch_protection(stage),
            19 => self.act_as_operator(stage),
            20..23 => self.act_as_owner(stage),
            23..25 => self.set_list_rule(stage),
            25 => self.vouch_for_the_route(stage),
            _ => self.age(stage),
        };
        self.steps.push(format!("{round}: {step}"));
    }

    fn any_post(&mut self, stage: &Stage, subject: &str) -> (Mail, Message) {
        use Origin::*;
        let origin = self
            .rng
            .pick(&[Direct, Direct, Direct, Provider, Provider, Unsigned, Unsigned, Routed, Routed, Forwarded, Forged]);
        let tag = self.rng.pick(&["", "", "", "+tag"]);
        let author = self.ann(tag);
        let is_by_provider = matches!(origin, Provider | Unsigned);
        let people = if is_by_provider { vec![self.provider(), author.clone()] } else { vec![author.clone()] };
        let names = self.rng.pick(&["wg", "dev", "wg dev", "wg bob", "wg dev bob"]);
        let to: Vec<_> = names.split(' ').map(|name| self.mailbox(name)).collect();
        let mut mail =
            Mail::new(&people[0], &to.join(" ")).header("From", &author).header("To", to.join(", ")).subject(subject);
        let is_spam = self.rng.one_in(5);
        if is_spam {
            mail = mail.header("X-Spam-Flag", "YES");
        }
        if self.rng.one_in(4) {
            mail = mail.header("Auto-Submitted", "auto-generated");
        }
        let list = self.rng.one_in(3).then(|| self.list_id());
        if let Some(id) = &list {
            mail = mail.header("List-Id", format!("Talk <{id}>"));
        }
        let mail = match origin {
            Direct | Unsigned => mail,
            Provider => stage.world.sign_quickly(mail, "home.example", "s"),
            Routed => stage.world.sign_quickly(mail, ROUTE, "s").sent_from(ELSEWHERE),
            Forwarded => stage.world.sign_quickly(mail, "fwd.example", "s").sent_from(ELSEWHERE),
            Forged => mail.sent_from(ELSEWHERE),
        };
        let is_old = !is_by_provider && list.is_none() && self.rng.one_in(6);
        let mail = Mail { queue_id: subject.replace(' ', "x"), ..mail };
        (
            mail,
            Message {
                id: String::new(),
                subject: subject.into(),
                people,
                list,
                origin,
                is_spam,
                is_old,
                copies: Vec::new(),
            },
        )
    }

    fn post(&mut self, stage: &Stage, round: usize) -> String {
        let (mail, mut message) = self.any_post(stage, &format!("post {} {round} end", self.number));
        let answer = stage.daemon.answer(&mail);
        let rows = stage.site.sql(&format!(
            "SELECT m.id, c.recipient, c.reason FROM stash m JOIN stash_copies c ON c.stash_id = m.id
             WHERE m.id = (SELECT max(id) FROM stash) AND m.queue_id = '{}' ORDER BY c.place",
            mail.queue_id
        ));
        for row in rows.lines().map(|row| row.split('|').collect::<Vec<_>>()) {
            message.id = row[0].into();
            let was_protected = !self.unprotected.contains(row[1]);
            message.copies.push(Copy {
                recipient: row[1].into(),
                was_protected,
                reason: row[2].into(),
                state: State::Held,
            });
        }
        for recipient in mail.to.iter().filter(|to| !self.unprotected.contains(*to)) {
            let is_taken_off = answer.edits.contains(&('-', format!("<{recipient}>\0").into()));
            let has_passed = answer.verdict == Verdict::Accept && !is_taken_off;
            let is_held = message.copies.iter().any(|copy| copy.recipient == *recipient);
            let is_right = match self.oracle().on_arrival(&message, recipient) {
                Answer::Passes => has_passed && !is_held,
                Answer::Stays => is_held && !has_passed,
                Answer::Refused => !has_passed,
            };
            assert!(is_right, "{recipient} got {answer:?} for {message:#?} under {:#?}", self.rules);
        }
        if message.is_old && !message.copies.is_empty() {
            stage.site.sql(&format!("UPDATE stash SET stored_facts = NULL WHERE id = {}", message.id));
        }
        let step = format!("{message:?}");
        self.messages.extend((!message.copies.is_empty()).then_some(message));
        step
    }

    fn answer_a_challenge(&mut self, stage: &Stage) -> String {
        let Some(challenge) = self.challenges.pop() else { return "nothing to answer".into() };
        if self.rng.one_in(2) {
            return format!("{} replied: {:?}", challenge.to[0], stage.daemon.send(&challenge.reply()));
        }
        let text = challenge.decoded();
        let token = text.lines().find_map(|line| line.strip_prefix("https://example.test/")).expect("a link");
        format!("{} used the link: {}", challenge.to[0], stage.web.send(&format!("POST /{token}"), "").status)
    }

    fn set_site_rule(&mut self, stage: &Stage) -> String {
        let sender = self.anyone();
        let state = self.any_state();
        match self.rng.below(6) {
            0 => stage.run(&format!("sender {} {sender}", state.replace("accept", "allow"))),
            1 => stage.call(&format!("PUT /senders/{sender}"), "never_allow"),
            2 => stage.sql(&format!(
                "INSERT INTO senders (sender, action, source) VALUES ('{sender}', '{state}', 'script')
                 ON CONFLICT (sender) DO UPDATE SET action = '{state}', source = 'script'"
            )),
            _ => stage.call(&format!("PUT /senders/{sender}"), state),
        }
    }

    fn set_scoped_rule(&mut self, stage: &Stage) -> String {
        let sender = self.anyone();
        let state = self.any_state();
        let list = self.any_list();
        match self.rng.below(3) {
            0 => stage.run(&format!("sender {} --for {list} {sender}", state.replace("accept", "allow"))),
            _ => stage.call(&format!("PUT /senders/{sender}/for/{list}"), state),
        }
    }

    /// The pattern is an address in brackets, and so matches no other history's.
    fn set_pattern(&mut self, stage: &Stage) -> String {
        let pattern = format!("({})", self.ann(""));
        let state = self.any_state();
        let list = self.any_list();
        match self.rng.below(4) {
            0 => stage.call(&format!("PUT /senders/patterns/{pattern}"), state),
            1 => stage.call(&format!("PUT /senders/patterns/{pattern}/for/{list}"), state),
            2 => stage.sql(&format!(
                "INSERT INTO senders (sender, action, type) VALUES ('{pattern}', '{state}', 'P') ON CONFLICT DO NOTHING"
            )),
            _ => stage.sql(&format!(
                "INSERT INTO scoped_rules (recipient, sender, action, type) VALUES ('{list}', '{pattern}', '{state}', 'P')
                 ON CONFLICT DO NOTHING"
            )),
        }
    }

    fn vouch_for_the_route(&mut self, stage: &Stage) -> String {
        let sender = self.ann("");
        let list = self.any_list();
        let route = self.rng.pick(&[ROUTE, PROVIDER]);
        match self.rng.below(4) {
            0 => stage.run(&format!("sender allow --via {route} --for {list} {sender}")),
            1 => stage.call(&format!("PUT /senders/{sender}/via/{route}/for/{list}"), ""),
            2 => stage.call(&format!("PUT /senders/{sender}/via/{route}"), ""),
            _ => stage.run(&format!("sender allow --via {route} {sender}")),
        }
    }

    fn set_list_rule(&mut self, stage: &Stage) -> String {
        let id = self.list_id();
        let route = self.rng.pick(&[ROUTE, PROVIDER, PROVIDER, "home.example"]);
        let state = self.rng.pick(&["accept", "accept", "discard"]);
        let list = self.any_list();
        match self.rng.below(4) {
            0 => stage.run(&format!("sender {} --list {id} --via {route} --for {list}", state.replace("accept", "allow"))),
            1 => stage.sql(&format!(
                "INSERT INTO list_rules (list_id, route, action) VALUES ('{id}', '{route}', '{state}') ON CONFLICT DO NOTHING"
            )),
            2 => stage.call(&format!("PUT /lists/{id}/via/{route}/for/{list}"), state),
            _ => stage.call(&format!("PUT /lists/{id}/via/{route}"), state),
        }
    }

    /// As a list file or a list manager would. A list manager leaves out a member whom any rule is about.
    fn add_to_a_list(&mut self, stage: &Stage) -> String {
        let member = self.ann("");
        let list = self.any_list();
        match self.rng.below(3) {
            0 if self.rules.is_empty() => stage.sql(&format!(
                "INSERT INTO senders_static (sender, action, source) VALUES ('{member}', 'accept', '(lists:mlmmj)')"
            )),
            1 => stage.sql(&format!(
                "INSERT INTO scoped_rules (recipient, sender, action, source) VALUES ('{list}', '{member}', 'accept', '(lists:mlmmj)')
                 ON CONFLICT DO NOTHING"
            )),
            _ => {
                self.list_file = vec![self.anyone()];
                format!("the list file has {:?}", self.list_file)
            }
        }
    }

    fn remove_a_rule(&mut self, stage: &Stage) -> String {
        if self.rules.is_empty() {
            return "no rule to remove".into();
        }
        let rule = self.rules[self.rng.below(self.rules.len())].clone();
        let key = if rule.is_pattern { format!("({})", rule.sender) } else { rule.sender.clone() };
        let path = format!("/senders/{}{key}", if rule.is_pattern { "patterns/" } else { "" });
        match &*rule.table {
            _ if self.list_file.contains(&rule.sender) => format!("the list file loses {:?}", self.list_file.pop()),
            "never_allow" => stage.sql(&format!("DELETE FROM never_allow WHERE email = '{key}'")),
            "list_rules" => {
                let ending = if rule.recipient.is_empty() { String::new() } else { format!("/for/{}", rule.recipient) };
                stage.call(&format!("DELETE /lists/{key}/via/{}{ending}", rule.route), "")
            }
            table if self.rng.one_in(3) => stage.sql(&format!("DELETE FROM {table} WHERE sender = '{key}'")),
            "sender_routes" => stage.run(&format!("sender forget --via {} {key}", rule.route)),
            "scoped_rules" => stage.call(&format!("DELETE {path}/for/{}", rule.recipient), ""),
            _ => stage.call(&format!("DELETE {path}"), ""),
        }
    }

    fn switch_protection(&mut self, stage: &Stage) -> String {
        let list = self.any_list();
        if self.unprotected.remove(&list) {
            return stage.sql(&format!("INSERT INTO challenges VALUES ('{list}', 'challenge', 'test', 'E')"));
        }
        self.unprotected.insert(list.clone());
        stage.call(&format!("DELETE /recipients/{list}"), "")
    }

    /// The place of a message, and the recipient of one of its held copies.
    fn any_held_copy(&mut self) -> Option<(usize, String)> {
        let copies = self.messages.iter().enumerate().flat_map(|(place, message)| {
            message.copies.iter().filter(|copy| copy.is_held()).map(move |copy| (place, copy.recipient.clone()))
        });
        let mut copies: Vec<_> = copies.collect();
        (!copies.is_empty()).then(|| copies.swap_remove(self.rng.below(copies.len())))
    }

    fn act_as_operator(&mut self, stage: &Stage) -> String {
        let Some((place, recipient)) = self.any_held_copy() else { return "nothing is held".into() };
        let message = &self.messages[place];
        let (query, recipients) = match self.rng.one_in(2) {
            true => (format!("?for={recipient}"), vec![recipient]),
            false => (String::new(), message.copies.iter().map(|copy| copy.recipient.clone()).collect()),
        };
        if self.rng.one_in(3) {
            let step = stage.call(&format!("DELETE /held/{}{query}", message.id), "");
            self.note_deletion(place, &recipients);
            return step;
        }
        self.release = Some((message.id.clone(), recipients));
        stage.call(&format!("POST /held/{}/release{query}", message.id), "")
    }

    fn act_as_owner(&mut self, stage: &Stage) -> String {
        let Some((place, recipient)) = self.any_held_copy() else { return "nothing is held".into() };
        let subject = self.messages[place].subject.clone();
        let is_theirs =
            |digest: &&Delivery| digest.to[0] == format!("of-{recipient}") && digest.decoded().contains(&subject);
        let Some(digest) = self.digests.iter().rfind(is_theirs) else { return "no digest lists it".into() };
        let text = digest.decoded();
        let entry = text.split("\n  Subject: ").find(|entry| entry.starts_with(&format!("\"{subject}"))).unwrap();
        let offered: Vec<_> = ["Release", "Allow", "Block", "Delete"]
            .into_iter()
            .filter(|label| entry.contains(&format!("  {label}:")))
            .collect();
        let label = self.rng.pick(&offered);
        let verdict = stage.daemon.send(&digest.action(label, &subject));
        let step = format!("the owner of {recipient} chose {label} for {subject}");
        assert_eq!(verdict, Verdict::Discard, "{step} after {:#?}", self.steps);
        match label {
            "Release" | "Allow" => self.release = Some((self.messages[place].id.clone(), vec![recipient])),
            _ => self.note_deletion(place, &[recipient]),
        }
        step
    }

    fn note_deletion(&mut self, place: usize, recipients: &[String]) {
        let copies = self.messages[place].copies.iter_mut().filter(|copy| recipients.contains(&copy.recipient));
        copies
            .filter(|copy| copy.is_held() || copy.state == State::Failed)
            .for_each(|copy| copy.state = State::Deleted);
    }

    fn age(&mut self, stage: &Stage) -> String {
        self.is_aged = true;
        let number = self.number;
        stage.sql(&format!(
            "UPDATE stash SET created = created - interval '5 days' WHERE subject LIKE 'post {number} %';
             UPDATE digests SET sent = sent - interval '5 days' WHERE owner LIKE '%-{number}@%';
             UPDATE challenge_refs SET created = created - interval '5 days', sent = sent - interval '5 days'
             WHERE identity ~ '^ann-{number}[+@]'"
        ));
        "time has passed".into()
    }

    /// The messages as they should be after this round, by an oracle that may lack one exception.
    pub fn foresee(&self, oracle: &Oracle) -> Vec<Message> {
        let judge = |message: &Message| {
            let release = self.release.as_ref().filter(|(id, _)| *id == message.id);
            let mut after =
                oracle.judge(message, release.map_or(&[], |(_, recipients)| recipients), is_refused_by_relay);
            after
                .copies
                .iter_mut()
                .filter(|copy| self.is_aged && copy.is_held())
                .for_each(|copy| copy.state = State::Purged);
            after
        };
        self.messages.iter().map(judge).collect()
    }
}
