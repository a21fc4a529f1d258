//! Why a message got its verdict. The log, the counters and `explain` all use these names.

use crate::base::named::named;
use crate::review::Obstacle;
use crate::store::senders::State;

named! {
    pub enum Reason {
        OwnMail = "own_mail",
        UserBlocked = "user_blocked",
        Confirmed = "confirmed",
        ResponseAutomatic = "response_automatic",
        ResponseBlocked = "response_blocked",
        ResponseRepeated = "response_repeated",
        ResponseExpired = "response_expired",
        ResponseWrong = "response_wrong",
        ResponseWithoutToken = "response_without_token",
        ResponseNeedsLink = "response_needs_link",
        OwnerAction = "owner_action",
        ActionWrong = "action_wrong",
        ActionUsed = "action_used",
        ActionExpired = "action_expired",
        ActionAutomatic = "action_automatic",
        Dmarc = "dmarc",
        NoSuchAuthor = "no_such_author",
        ActionHeader = "action_header",
        ShootOnSight = "shoot_on_sight",
        WhitelistUnavailable = "whitelist_unavailable",
        Unprotected = "unprotected",
        SenderAccepted = "sender_accepted",
        SenderRejected = "sender_rejected",
        SenderDiscarded = "sender_discarded",
        NeverAllow = "never_allow",
        LoggedIn = "logged_in",
        PassNetwork = "pass_network",
        ListMail = "list_mail",
        Forged = "forged",
        NewRoute = "new_route",
        DomainWhitelisted = "domain_whitelisted",
        DnsTrouble = "dns_trouble",
        AnswerToUser = "answer_to_user",
        MixedRules = "mixed_rules",
        Spam = "spam",
        Automatic = "automatic",
        Unverified = "unverified",
        InvalidDomain = "invalid_domain",
        SenderUnknown = "sender_unknown",
        SenderExpired = "sender_expired",
        SenderPending = "sender_pending",
        BadAddress = "bad_address",
        BareCr = "bare_cr",
        TooManyHeld = "too_many_held",
        MessageTooLarge = "message_too_large",
        HeaderTooLarge = "header_too_large",
        TooManyRecipients = "too_many_recipients",
        BuffersFull = "buffers_full",
        Trouble = "trouble",
    }
}

impl Reason {
    /// For mail that is held until a sender in this state confirms.
    pub fn awaiting(sender: State) -> Reason {
        match sender {
            State::Confirm => Reason::SenderPending,
            State::Expired => Reason::SenderExpired,
            _ => Reason::SenderUnknown,
        }
    }

    pub fn of_obstacle(obstacle: Obstacle) -> Reason {
        match obstacle {
            Obstacle::Wrong => Reason::ActionWrong,
            Obstacle::Used => Reason::ActionUsed,
            Obstacle::Expired => Reason::ActionExpired,
            Obstacle::Automatic => Reason::ActionAutomatic,
        }
    }

    pub fn awaits_confirmation(self) -> bool {
        matches!(self, Reason::SenderUnknown | Reason::SenderExpired | Reason::SenderPending)
    }

    /// Whether the message was taken for a reply to a challenge or for an owner's action, and dropped.
    pub fn swallows_response(self) -> bool {
        matches!(
            self,
            Reason::Confirmed
                | Reason::ResponseAutomatic
                | Reason::ResponseBlocked
                | Reason::ResponseRepeated
                | Reason::OwnerAction
        )
    }

    /// What the client is told when mail is rejected or deferred for this reason.
    pub fn reply(self) -> &'static str {
        match self {
            Reason::ResponseExpired => {
                "550 5.7.1 This confirmation has expired; please send your original message again"
            }
            Reason::ResponseWrong => {
                "550 5.7.1 The confirmation code is wrong; reply to the challenge and keep its subject"
            }
            Reason::ResponseWithoutToken => {
                "550 5.7.1 Nothing was confirmed; reply to the challenge again, and keep its subject as it is"
            }
            Reason::ResponseNeedsLink => {
                "550 5.7.1 A reply cannot confirm here; open the link in the challenge instead"
            }
            Reason::ActionWrong => {
                "550 5.7.1 Nothing was done: the code in the subject is wrong; use the digest's link as it is"
            }
            Reason::ActionUsed => {
                "550 5.7.1 Nothing was done: you or another owner have dealt with that message already"
            }
            Reason::ActionExpired => {
                "550 5.7.1 Nothing was done: the link has expired, as that message is no longer waiting for you"
            }
            Reason::ActionAutomatic => "550 5.7.1 Nothing was done: automatic mail cannot act on held messages",
            Reason::SenderRejected => "550 5.7.1 Mail from this sender is not accepted",
            Reason::Automatic => "550 5.7.1 This address does not accept automatic mail from unknown senders",
            Reason::Dmarc => "550 5.7.26 The message fails the DMARC policy of its From domain",
            Reason::NoSuchAuthor => "550 5.7.1 The domain in the From field does not exist",
            Reason::ActionHeader => "550 5.7.1 The message is refused by this site's content filter",
            Reason::ShootOnSight => "550 5.7.1 Mail that involves one of this message's domains is not accepted",
            Reason::UserBlocked => "550 5.7.1 This account is blocked; it can write to postmaster only",
            Reason::Forged => "550 5.7.26 The sender's domain does not vouch for this message (SPF, DKIM, DMARC)",
            Reason::DnsTrouble => "451 4.4.3 The sender cannot be checked because a DNS lookup failed; try again later",
            Reason::BadAddress => "553 5.1.7 An address is too long, is not UTF-8 or holds a control character",
            Reason::BareCr => {
                "550 5.6.0 The message has a lone dot after a bare CR, and could not be sent on unchanged"
            }
            Reason::TooManyHeld => "451 4.7.1 Too many messages from this sender are awaiting confirmation",
            Reason::MessageTooLarge => "552 5.3.4 The message is too large to hold for confirmation",
            Reason::HeaderTooLarge => "552 5.3.4 The message header is too large",
            Reason::TooManyRecipients => "452 4.5.3 Too many recipients",
            Reason::BuffersFull => "452 4.3.1 Too much mail is arriving at once; try again later",
            _ => "451 4.3.0 The message cannot be checked or stored just now; try again later",
        }
    }
}
