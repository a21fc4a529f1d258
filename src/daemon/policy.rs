//! The policy service's listeners.

use super::Daemon;
use super::listener::Service;
use crate::config::Settings;
use crate::config::policy::Listener;
use crate::judge::request::{self, Message};
use crate::policy::{self, Handler, Request};

pub fn services(settings: &Settings) -> impl Iterator<Item = Service> {
    settings.policy.listeners.iter().enumerate().map(|(place, listener)| service(place, listener))
}

fn service(place: usize, listener: &Listener) -> Service {
    let at_start = listener.clone();
    Service {
        name: "policy",
        listen: listener.listen.clone(),
        most_connections: |services| services.settings.limits.connections,
        serve: Box::new(move |daemon, socket| {
            let settings = daemon.services().settings.clone();
            socket.set_read_timeout(settings.limits.idle_time)?;
            socket.set_write_timeout(settings.limits.idle_time)?;
            let mut connection =
                Connection { daemon, place, at_start: &at_start, message: Message::default(), is_done: false };
            policy::serve(socket, socket, &mut connection, settings.policy.request_size)
        }),
    }
}

struct Connection<'a> {
    daemon: &'a Daemon,
    /// The listener's place in the settings. Two listeners on port 0 differ in nothing else.
    place: usize,
    at_start: &'a Listener,
    message: Message,
    is_done: bool,
}

impl Handler for Connection<'_> {
    fn answer(&mut self, request: &Request) -> Option<String> {
        let services = self.daemon.services();
        let is_this = |listener: &&Listener| listener.listen.endpoint == self.at_start.listen.endpoint;
        let listeners = &services.settings.policy.listeners;
        let listener = listeners.get(self.place).into_iter().chain(listeners).find(is_this).unwrap_or(self.at_start);
        self.is_done = listener.close_after_reply;
        request::answer(&services, &listener.checks, request, &mut self.message)
    }

    fn carry_on(&mut self) -> bool {
        !self.is_done
    }
}
