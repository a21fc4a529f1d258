//! The two HTTP listeners: `web` for confirmation links, and `api`.

use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;
use crate::base::error::Result;
use crate::base::net::Listen;

#[derive(Clone)]
pub struct Listener {
    pub listen: Listen,
    pub connections: usize,
    pub body_size: usize,
    /// For a whole request to arrive, and again for its answer to be taken.
    pub request_time: Duration,
    pub pool_size: u32,
}

#[derive(Clone)]
pub struct Web {
    pub listener: Listener,
    /// Without a last slash.
    pub base_url: String,
    pub template: Option<PathBuf>,
    pub mute_time: Duration,
}

#[derive(Clone)]
pub struct Api {
    pub listener: Listener,
    pub token_file: PathBuf,
}

impl Listener {
    fn read(section: &Section, connections: usize, body_size: usize) -> Result<Listener> {
        let request_time = section.optional_duration("request_time", 10)?;
        Ok(Listener {
            listen: section.listen("", None)?,
            connections: section.count("connections", connections, 1000)?,
            body_size: section.number("body_size", body_size)?,
            request_time: request_time.ok_or_else(|| section.error("request_time", "must be more than 0"))?,
            pool_size: section.count("pool_size", 2, 1000)? as u32,
        })
    }
}

impl Web {
    pub(super) fn read(web: &Section) -> Result<Web> {
        let (base_url, template) = (web.parsed("base_url", base_url)?, web.path("template")?);
        Ok(Web {
            listener: Listener::read(web, 100, 16 << 10)?,
            mute_time: web.duration("mute_time", 7 * 86_400)?,
            base_url: base_url.ok_or_else(|| web.error("base_url", "must be set, to where browsers reach us"))?,
            template,
        })
    }
}

impl Api {
    pub(super) fn read(api: &Section) -> Result<Api> {
        let token_file = api.path("token_file")?;
        Ok(Api {
            listener: Listener::read(api, 32, 1 << 20)?,
            token_file: token_file.ok_or_else(|| api.error("token_file", "must be set; the API is never open"))?,
        })
    }
}

/// It goes into plain-text mail, where it must stay one word.
fn base_url(text: &str) -> Result<String, String> {
    let url = text.trim().trim_end_matches('/');
    let is_plain = url.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#<>\"\\".contains(&byte));
    match url.to_ascii_lowercase().split_once("://") {
        Some(("http" | "https", rest)) if is_plain && !rest.starts_with('/') => Ok(url.into()),
        _ => {
            Err(format!("expected a form like https://confirm.example.org, in ASCII and with no query; found '{text}'"))
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::config::parse;

    #[test]
    fn a_base_url_is_one_word_without_its_last_slash() {
        let read =
            |url| parse(&format!("web: {{ listen: 8025, base_url: '{url}' }}")).map(|all| all.web.unwrap().base_url);
        assert_eq!(read("https://example.org/confirm/").unwrap(), "https://example.org/confirm");
        for url in ["example.org", "https://", "https:///a", "ftp://a", "https://a/b c", "https://a?b", "https://é"] {
            assert!(read(url).unwrap_err().to_string().contains("web.base_url: expected"), "{url}");
        }
    }
}
