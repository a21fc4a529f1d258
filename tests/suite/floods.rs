//! Messages that are held together fare as they would have one at a time.

use serde_json::{Value, json};

use crate::rig::{Rng, Site};

const ONE_AT_A_TIME: &str = "SELECT array_agg(hold_message(
        who, given_sender, held_for, ($2::bytea[])[ordinality], needs_utf8, trace_fields, mta_id, decoded_subject, why,
        most_held, unseen, resend, new_ref, challenged_as, sender_domain, challenge_from, ($3::bytea[])[ordinality],
        typed_sender, other_identity, by_way_of, its_id, why_held, dsn_parameters, verified, kept_seconds, template_hash,
        its_mailboxes))
    FROM json_populate_recordset(NULL::holding, $1::text::json) WITH ORDINALITY";
const TOGETHER: &str = "SELECT hold_messages($1::text::json, $2, $3)";

/// Every text is different, so that one in the wrong column shows.
fn holding(rng: &mut Rng, who: &str, number: usize) -> Value {
    let why = rng.pick(&["unconfirmed", "unconfirmed", "unconfirmed", "automatic", "forged", "new_route"]);
    let mut holding = json!({
        "who": who, "why": why, "by_way_of": (why == "new_route").then_some("route.example"),
        "most_held": rng.pick(&[None, Some(1), Some(3)]), "kept_seconds": 3600, "its_mailboxes": [format!("box{number}")],
    });
    for flag in ["needs_utf8", "unseen", "resend", "verified"] {
        holding[flag] = rng.one_in(2).into();
    }
    let texts = "given_sender held_for trace_fields mta_id decoded_subject new_ref challenged_as sender_domain \
                 challenge_from typed_sender other_identity its_id why_held dsn_parameters template_hash";
    texts.split(' ').for_each(|name| holding[name] = format!("{name} {number}").into());
    holding
}

fn rows(site: &Site, table: &str) -> String {
    let row = "(to_jsonb(t) - '{id,created,updated,next_attempt}'::text[])::text";
    site.sql(&format!("SELECT {row} FROM {table} t ORDER BY 1"))
}

#[test]
fn holding_together_leaves_the_same_rows() {
    let (sites, mut rng) = ([(); 2].map(|()| Site::new("")), Rng::new(17));
    for site in &sites {
        site.sql(
            "INSERT INTO senders (sender, action) VALUES ('U1@x', 'accept'), ('u2@x', 'expired'), ('u3@x', 'confirm');
             INSERT INTO senders_static (sender, action) VALUES ('u4@x', 'reject'); INSERT INTO never_allow VALUES ('u5@x')",
        );
    }
    let (mut connections, mut numbers, mut seen) = (sites.each_ref().map(Site::connect), 0.., Vec::new());
    for round in 0..120 {
        let (mut details, mut contents, mut challenges) = (Vec::new(), Vec::new(), Vec::new());
        let first = rng.below(8 + round);
        for user in first..=first + rng.below(5) {
            let who = format!("u{user}{}@x", rng.pick(&["", "", "", "+tag"]));
            let (mut one, is_challenged) = (holding(&mut rng, &who, numbers.next().unwrap()), !rng.one_in(5));
            for copy in numbers.by_ref().take(1 + usize::from(rng.one_in(4))) {
                one["new_ref"] = copy.to_string().into();
                details.push(one.clone());
                contents.push(format!("content {copy}").into_bytes());
                challenges.push(is_challenged.then(|| format!("challenge {copy}").into_bytes()));
            }
        }
        let details = Value::from(details).to_string();
        let [alone, together] = [(0, ONE_AT_A_TIME), (1, TOGETHER)].map(|(place, sql)| {
            connections[place].query_one(sql, &[&details, &contents, &challenges]).unwrap().get::<_, Vec<String>>(0)
        });
        assert_eq!(alone, together, "{details}");
        seen.extend(together);
    }
    for outcome in ["challenged unknown", "challenged confirm", "held confirm", "held unknown", "full", "settled"] {
        assert!(seen.iter().any(|one| one == outcome), "{outcome}");
    }
    for table in ["stash", "senders", "challenge_refs", "outbox"] {
        assert_eq!(rows(&sites[0], table), rows(&sites[1], table), "{table}");
    }
}
