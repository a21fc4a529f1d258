//! Why mail is rejected or deferred, and what the client is told.

use super::HoldReason;
use crate::base::named::named;

named! {
    pub enum RefusalReason {
        UserBlocked = "user_blocked",
        ResponseExpired = "response_expired",
        ResponseWrong = "response_wrong",
        ResponseWithoutToken = "response_without_token",
        ResponseNeedsLink = "response_needs_link",
        ActionWrong = "action_wrong",
        ActionUsed = "action_used",
        ActionExpired = "action_expired",
        ActionAutomatic = "action_automatic",
        Dmarc = "dmarc",
        NoSuchAuthor = "no_such_author",
        ActionHeader = "action_header",
        ShootOnSight = "shoot_on_sight",
        WhitelistUnavailable = "whitelist_unavailable",
        SenderRejected = "sender_rejected",
        Forged = "forged",
        DnsTrouble = "dns_trouble",
        Automatic = "automatic",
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

/// What the record says of the mail that a challenge was about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MailFate {
    Delivered,
    NotDelivered,
    /// There is no record, or the copies' fates differ.
    #[default]
    Unclear,
}

impl MailFate {
    /// What a sender is told whose reply comes too late.
    pub fn reply_when_expired(self) -> &'static str {
        match self {
            MailFate::Delivered => "550 5.7.1 This confirmation has expired, but your original message was delivered",
            MailFate::NotDelivered => {
                "550 5.7.1 This confirmation has expired; please send your original message again"
            }
            MailFate::Unclear => "550 5.7.1 This confirmation has expired; if your message has not arrived, write anew",
        }
    }
}

impl RefusalReason {
    /// What the client is told.
    pub fn reply(self) -> &'static str {
        use RefusalReason::*;
        match self {
            ResponseExpired => MailFate::Unclear.reply_when_expired(),
            ResponseWrong => "550 5.7.1 The confirmation code is wrong; reply to the challenge and keep its subject",
            ResponseWithoutToken => {
                "550 5.7.1 Nothing was confirmed; reply to the challenge again, and keep its subject as it is"
            }
            ResponseNeedsLink => "550 5.7.1 A reply cannot confirm here; open the link in the challenge instead",
            ActionWrong => {
                "550 5.7.1 Nothing was done: the code in the subject is wrong; use the digest's link as it is"
            }
            ActionUsed => "550 5.7.1 Nothing was done: you or another owner have dealt with that message already",
            ActionExpired => {
                "550 5.7.1 Nothing was done: the link has expired, as that message is no longer waiting for you"
            }
            ActionAutomatic => "550 5.7.1 Nothing was done: automatic mail cannot act on held messages",
            SenderRejected => "550 5.7.1 Mail from this sender is not accepted",
            Automatic => "550 5.7.1 This address does not accept automatic mail from unknown senders",
            Dmarc => "550 5.7.26 The message fails the DMARC policy of its From domain",
            NoSuchAuthor => "550 5.7.1 The domain in the From field does not exist",
            ActionHeader => "550 5.7.1 The message is refused by this site's content filter",
            ShootOnSight => "550 5.7.1 Mail that involves one of this message's domains is not accepted",
            UserBlocked => "550 5.7.1 This account is blocked; it can write to postmaster only",
            Forged => "550 5.7.26 The sender's domain does not vouch for this message (SPF, DKIM, DMARC)",
            DnsTrouble => "451 4.4.3 The sender cannot be checked because a DNS lookup failed; try again later",
            BadAddress => "553 5.1.7 An address is too long, is not UTF-8 or holds a control character",
            BareCr => "550 5.6.0 The message has a lone dot after a bare CR, and could not be sent on unchanged",
            TooManyHeld => "451 4.7.1 Too many messages from this sender are awaiting confirmation",
            MessageTooLarge => "552 5.3.4 The message is too large to hold for confirmation",
            HeaderTooLarge => "552 5.3.4 The message header is too large",
            TooManyRecipients => "452 4.5.3 Too many recipients",
            BuffersFull => "452 4.3.1 Too much mail is arriving at once; try again later",
            WhitelistUnavailable | Trouble => {
                "451 4.3.0 The message cannot be checked or stored just now; try again later"
            }
        }
    }

    pub fn is_temporary(self) -> bool {
        self.reply().starts_with('4')
    }

    /// SMTP cannot reject a message for only some of its recipients, so their copies are held for this reason instead.
    /// None for a refusal that is always for the whole message.
    pub fn held_instead_as(self) -> Option<HoldReason> {
        use RefusalReason::*;
        match self {
            SenderRejected => Some(HoldReason::Rejected),
            Forged => Some(HoldReason::Forged),
            Automatic => Some(HoldReason::Automatic),
            UserBlocked | ResponseExpired | ResponseWrong | ResponseWithoutToken | ResponseNeedsLink | ActionWrong
            | ActionUsed | ActionExpired | ActionAutomatic | Dmarc | NoSuchAuthor | ActionHeader | ShootOnSight
            | WhitelistUnavailable | DnsTrouble | BadAddress | BareCr | TooManyHeld | MessageTooLarge
            | HeaderTooLarge | TooManyRecipients | BuffersFull | Trouble => None,
        }
    }
}
