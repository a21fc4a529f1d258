//! Finds the private key in a PEM file that has been through editors, terminals and secret stores.
//!
//! OpenSSL's own reader needs the lines as they were written, and asks the terminal for a passphrase.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

use crate::base::text::Lines;

pub const DAMAGED: &str = "the key is damaged or cut short";

/// The key as DER.
pub fn private_key(file: &[u8]) -> Result<Vec<u8>, &'static str> {
    let lines = Lines::new(file).and_then(Iterator::collect::<Result<String, _>>).map_err(|_| "it is not text")?;
    let text = lines.replace("\\n", "").replace("\\r", "").replace(char::is_whitespace, "");
    let blocks = text.split("-----BEGIN").skip(1).filter_map(|block| block.split_once("-----"));
    let keys: Vec<_> = blocks.filter(|(label, _)| label.ends_with("PRIVATEKEY")).collect();
    match keys[..] {
        [] if text.is_empty() => Err("it is empty"),
        [] if ["PUBLICKEY-----", "CERTIFICATE-----", "v=DKIM1"].iter().any(|mark| text.contains(mark)) => {
            Err("it holds a public key, and signing needs the private one")
        }
        [] => Err("it holds no private key in PEM, which starts with -----BEGIN"),
        [(label, rest)] if label.starts_with("ENCRYPTED") || rest.starts_with("Proc-Type:") => {
            Err("the key has a passphrase; take that off with: openssl pkey -in FILE -out NEW")
        }
        [("OPENSSHPRIVATEKEY", _)] => Err("it holds an SSH key; make one for DKIM with postconfirm signing-key"),
        [(_, rest)] => {
            rest.split_once("-----END").and_then(|(body, _)| STANDARD_PAD_INDIFFERENT.decode(body).ok()).ok_or(DAMAGED)
        }
        _ => Err("it holds more than one private key; give each a file and a selector of its own"),
    }
}
