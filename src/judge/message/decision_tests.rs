use super::Facts;
use super::checks::Checks;
use super::decision::{Verdict, decide};
use super::reason::Reason;
use crate::auth::{Evidence, Results, Sanction};
use crate::base::named::Named;
use crate::base::testing::Rng;
use crate::config::auth::Unverified;
use crate::config::challenge::{HoldScope, Treatment};
use crate::confirm::{Response, Standing};
use crate::ledger::Reputation;
use crate::mail::Address;
use crate::store::senders::State;
use crate::store::stash::HoldReason;

#[test]
fn the_promises_hold_for_any_facts() {
    let (mut rng, mut settings) = (Rng::new(10), crate::config::parse("auth: {}").unwrap());
    for _ in 0..20_000 {
        let mut standing = || {
            let state = rng.pick(State::ALL);
            Standing { state, never_allow: !state.is_settled() && rng.one_in(4) }
        };
        let (sender, challenged) = (standing(), standing());
        let (evidence, skips_challenge) = (rng.pick(Evidence::ALL), rng.one_in(4));
        let sanction = rng.one_in(3).then(|| rng.pick(Sanction::ALL));
        let reputation = Reputation { sanction, skips_challenge, ..Reputation::default() };
        let checks = Checks { results: Results::default(), evidence, reputation, field: None };
        let valid = Response::Valid { sender: Address::default(), standing: challenged };
        let facts = Facts {
            response: [Response::None, Response::Wrong, valid].into_iter().nth(rng.below(3)).unwrap(),
            protected: if rng.one_in(4) { Vec::new() } else { vec![0] },
            can_split: rng.one_in(2),
            sender,
            automatic: rng.one_in(3).then_some("a sign"),
            addresses_usable: !rng.one_in(5),
            checks: (!rng.one_in(4)).then_some(checks),
            ..Facts::default()
        };
        let (challenge, auth) = (&mut settings.challenge, settings.auth.as_mut().unwrap());
        (challenge.automatic_mail, challenge.hold_scope) = (rng.pick(Treatment::ALL), rng.pick(HoldScope::ALL));
        auth.forged = rng.pick(&[Treatment::Hold, Treatment::Discard, Treatment::Reject]);
        auth.unverified = rng.pick(Unverified::ALL);
        let shows = |wanted| facts.checks.is_some() && evidence == wanted;
        let told_to_discard = sender.state == State::Discard
            || sender.never_allow
            || sanction == Some(Sanction::MarkedDrop)
            || facts.automatic.is_some() && challenge.automatic_mail == Treatment::Discard
            || shows(Evidence::Forged) && auth.forged == Treatment::Discard;
        let must_not_challenge = shows(Evidence::Forged)
            || shows(Evidence::DnsTrouble)
            || shows(Evidence::Unverified) && auth.unverified == Unverified::Hold;
        let decision = decide(&facts, &settings);
        let reply = decision.reason.reply();
        assert!(
            match decision.verdict {
                Verdict::Discard => told_to_discard || matches!(facts.response, Response::Valid { .. }),
                Verdict::Hold => facts.any_protected() && facts.addresses_usable,
                Verdict::Reject => reply.starts_with('5'),
                Verdict::Defer => reply.starts_with('4'),
                Verdict::Accept =>
                    !facts.any_protected()
                        || sender.state == State::Accept
                        || facts.automatic.is_some()
                        || skips_challenge,
            },
            "{facts:?} {decision:?}"
        );
        assert!(
            !decision.may_challenge() || facts.automatic.is_none() && !sender.never_allow && !sender.state.is_settled()
        );
        assert!(
            decision.reason != Reason::Confirmed
                || facts.automatic.is_none() && challenged == Standing { state: State::Confirm, never_allow: false }
        );
        assert!(!decision.protected_only || facts.can_split);
        assert!(!decision.may_challenge() || !must_not_challenge);
        if shows(Evidence::Forged) && facts.any_protected() {
            assert_ne!(decision.verdict, Verdict::Accept);
            let is_kept_apart = decision.hold_reason() == HoldReason::Forged;
            assert!(decision.verdict != Verdict::Hold || is_kept_apart && decision.protected_only == facts.can_split);
        }
        if matches!(facts.response, Response::Valid { .. })
            || shows(Evidence::Verified) && sanction.is_none() && !skips_challenge
        {
            assert_eq!(decision, decide(&Facts { checks: None, ..facts }, &settings));
        }
    }
}
