//! The HTTP listeners, wired in. Each has database connections of its own, and so takes none from mail.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use super::Daemon;
use super::listener::Service;
use crate::base::error::Result;
use crate::base::sync::Seat;
use crate::config::Settings;
use crate::config::http::Listener;
use crate::confirm::link::Links;
use crate::http::{self, Api, Host, Pages, Refusal, ReviewPage, Site, Tokens, Web};
use crate::judge::Services;
use crate::review::Review;
use crate::store::Store;

const PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_CATCH_UP: Duration = Duration::from_secs(2);
/// This many connections beyond the limit are told why they are turned away. Any more are just closed.
const TOLD_WHY: usize = 32;

/// What answers until the next reload.
#[derive(Default)]
pub struct Sites {
    web: Option<Running>,
    api: Option<Running>,
}

struct Running {
    site: Box<dyn Site + Send + Sync>,
    bounds: Listener,
    store: Store,
}

impl Sites {
    /// The pools of `self` carry over, as the one for mail does.
    pub fn renewed(&self, services: &Services) -> Result<Arc<Sites>> {
        let settings = &services.settings;
        let store = |old: &Option<Running>, bounds: &Listener| match old {
            Some(old) => Ok(old.store.clone()),
            None => Store::new(&settings.db, bounds.pool_size, Some(PATIENCE)),
        };
        let mut sites = Sites::default();
        if let Some(web) = &settings.web {
            let store = store(&self.web, &web.listener)?;
            let links = Links {
                settings: settings.clone(),
                key: services.key.clone(),
                store: store.clone(),
                directory: services.shared.directory.clone(),
                held: services.confirm.held.clone(),
                mute_time: web.mute_time,
            };
            let review = Review::new(settings, &services.key, &store, services.confirm.held.clone());
            let review_page = review.map(|review| ReviewPage::new(review, settings.dry_run)).transpose()?;
            let site = Box::new(Web { links, pages: Pages::for_each_profile(&settings.profiles)?, review_page });
            sites.web = Some(Running { site, bounds: web.listener.clone(), store });
        }
        if let Some(api) = &settings.api {
            let store = store(&self.api, &api.listener)?;
            let site = Box::new(Api::new(
                settings.clone(),
                store.clone(),
                services.confirm.held.clone(),
                Tokens::load(&api.token_file)?,
            )?);
            sites.api = Some(Running { site, bounds: api.listener.clone(), store });
        }
        Ok(Arc::new(sites))
    }
}

pub fn services(settings: &Settings) -> impl Iterator<Item = Service> {
    let web = settings.web.as_ref().map(|web| Service {
        name: "web",
        listen: web.listener.listen.clone(),
        most_connections: |services| {
            services.settings.web.as_ref().map_or(0, |web| web.listener.connections + TOLD_WHY)
        },
        serve: server(|sites| &sites.web, |daemon| daemon.services().shared.outbox_bell.ring()),
    });
    let api = settings.api.as_ref().map(|api| Service {
        name: "api",
        listen: api.listener.listen.clone(),
        most_connections: |services| {
            services.settings.api.as_ref().map_or(0, |api| api.listener.connections + TOLD_WHY)
        },
        serve: server(|sites| &sites.api, catch_up),
    });
    web.into_iter().chain(api)
}

fn server(pick: fn(&Sites) -> &Option<Running>, after_change: fn(&Daemon)) -> super::listener::Serve {
    let serving = AtomicUsize::new(0);
    Box::new(move |daemon, socket| {
        let (sites, services) = (daemon.sites.read().clone(), daemon.services());
        let Some(Running { site, bounds, .. }) = pick(&sites) else { return Ok(()) };
        let Some(_seat) = Seat::take(&serving, bounds.connections) else {
            let cause = format!("the limit of {} connections is reached; try again shortly", bounds.connections);
            return http::refuse(socket, &**site, &Refusal::new(429, cause));
        };
        let host = Host {
            readiness: services.require_fresh(),
            last_in_step: services.shared.last_in_step(),
            after_change: &|| after_change(daemon),
        };
        http::serve(socket, &**site, bounds, &host)
    })
}

/// Waits until memory has the change. That takes two polls, since the first may have begun before the commit.
fn catch_up(daemon: &Daemon) {
    let (shared, start) = (daemon.services().shared.clone(), Instant::now());
    shared.outbox_bell.ring();
    for _ in 0..2 {
        let asked = Some(Instant::now());
        daemon.poll_bell.ring();
        while shared.last_in_step() < asked && start.elapsed() < LONGEST_CATCH_UP {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
