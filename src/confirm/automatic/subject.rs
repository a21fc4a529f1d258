//! The subjects of absence notices, bounces and receipts.

// In both tables, a phrase is written as `normalized` leaves it. An everyday word is listed with the colon that
// responders put after it, so that "Read it, thanks" does not match.
#[rustfmt::skip]
pub const ABSENCE_NOTICES: &[&str] = &[
    // English
    "auto:", "auto reply", "autoreply", "auto response", "autoresponse", "auto responder", "autoresponder",
    "auto answer", "automatic reply", "automatic response", "automated reply", "automated response", "out of office",
    "out of the office", "ooo:", "away from my mail", "away from the office", "vacation:", "vacation reply",
    "vacation message", "vacation notice", "on vacation:", "absence notice",
    // German and Dutch
    "automatische antwort", "abwesenheitsnotiz", "abwesenheit:", "abwesend:", "außer haus", "automatisch antwoord",
    "afwezig:", "afwezigheidsbericht", "niet aanwezig",
    // French, Spanish, Portuguese, Italian and Romanian
    "réponse automatique", "absence du bureau", "absent du bureau", "absente du bureau", "message d'absence",
    "respuesta automática", "autorespuesta", "fuera de la oficina", "ausente:", "resposta automática",
    "ausência temporária", "fora do escritório", "risposta automatica", "fuori sede", "fuori ufficio",
    "răspuns automat",
    // Nordic languages
    "autosvar", "automatiskt svar", "automatisk svar", "frånvaro:", "fravær:", "ikke til stede",
    "automaattinen vastaus", "poissa:",
    // Central and eastern Europe, Greek and Turkish
    "odpowiedź automatyczna", "automatyczna odpowiedź", "autoodpowiedź", "automatická odpověď", "automatická odpoveď",
    "automatikus válasz", "automatski odgovor", "автоматический ответ", "автоответ", "автоматична відповідь",
    "αυτόματη απάντηση", "otomatik yanıt",
    // Asia
    "תשובה אוטומטית", "رد تلقائي", "balasan otomatis", "trả lời tự động", "自動応答", "自動返信", "不在通知",
    "自动回复", "自动答复", "自動回覆", "자동 회신", "자동 응답",
];

#[rustfmt::skip]
pub const DELIVERY_NOTICES: &[&str] = &[
    // English
    "undeliverable", "undelivered", "returned mail", "delivery status", "delivery failure", "delivery failed",
    "delivery has failed", "delivery delayed", "delivery notification", "delivery report", "failure notice",
    "failure delivery", "failed delivery", "mail delivery", "mail failure", "mail system error", "message delivery",
    "message not delivered", "non delivery", "nondeliverable", "permanent delivery failure", "failed mail",
    "delayed mail", "message delayed", "could not send message", "warning. mail delayed",
    // Other languages
    "unzustellbar", "nicht zustellbar", "onbestelbaar", "non remis", "no se puede entregar",
    "não é possível entregar", "não entregue", "non recapitabile", "olevererbart", "kan ikke leveres",
    "niedostarczalne", "nedoručitelné", "kézbesíthetetlen", "не удается доставить", "недоставленное сообщение",
    "teslim edilemez", "配信不能", "未送达", "无法投递", "系统退信", "無法傳遞", "배달되지 않음",
    // Receipts for reading and delivery
    "read:", "not read:", "delivered:", "relayed:", "read receipt", "return receipt", "disposition notification",
    "gelesen:", "nicht gelesen:", "zugestellt:", "gelezen:", "lu:", "non lu:", "leído:", "lida:", "letto:",
    "прочитано:", "開封済み", "已读:",
];

/// How many prefixes such as "Re:" and "[tag]" are looked behind, which bounds the work on a long subject.
const MOST_PREFIXES: usize = 8;

/// Whether the subject begins as a robot's does. Nothing from "Confirm:" onwards is read: that part is our own, and
/// the list that it names may be called anything.
pub fn is_automatic(subject: &str) -> bool {
    let subject = normalized(subject);
    let own_words = subject.split_once("confirm:").map_or(subject.as_str(), |(before, _)| before);
    std::iter::successors(Some(own_words), |rest| after_prefix(rest)).take(MOST_PREFIXES + 1).any(|rest| {
        // The phrase may itself be the tag, as in "[Auto-Reply]" or "*** Out of office ***".
        let rest = rest.trim_start_matches(|c: char| !c.is_alphanumeric());
        ABSENCE_NOTICES.iter().chain(DELIVERY_NOTICES).any(|phrase| begins_with(rest, phrase))
    })
}

/// The text in lower case, with one space for each run of spaces, hyphens and underscores, and none before a colon.
fn normalized(subject: &str) -> String {
    let lower = subject.to_lowercase().replace('：', ":").replace('’', "'");
    let words = lower.split(|c: char| c.is_whitespace() || matches!(c, '-' | '_')).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").replace(" :", ":")
}

/// What follows a tag, or one word and a colon. Any word will do, since "Re" has a form in every language.
fn after_prefix(text: &str) -> Option<&str> {
    let text = text.trim_start_matches([' ', '*', ':']);
    let tags = [('[', ']'), ('(', ')'), ('{', '}'), ('【', '】')];
    if let Some((_, close)) = tags.into_iter().find(|&(open, _)| text.starts_with(open)) {
        return text.split_once(close).map(|(_, rest)| rest);
    }
    text.split_once([':', '*']).filter(|(word, _)| !word.trim_end().contains(' ')).map(|(_, rest)| rest)
}

fn begins_with(text: &str, phrase: &str) -> bool {
    // Chinese and Japanese put no space between words, so only an alphabet's letter can lengthen the last word.
    let is_letter = |c: char| c.is_alphanumeric() && c < '\u{2e80}';
    text.strip_prefix(phrase).is_some_and(|rest| !(phrase.ends_with(is_letter) && rest.starts_with(is_letter)))
}
