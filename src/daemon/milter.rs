//! The milter's listener.

use super::Daemon;
use super::listener::Service;
use crate::base::net::{Endpoint, Listen};
use crate::base::sync::Seat;
use crate::judge::message::{self, Arrival, Purpose};
use crate::milter::{self, Answer, Body, Bounds, Filter, Message};

pub fn service(listen: &Listen) -> Service {
    let is_tcp = matches!(listen.endpoint, Endpoint::Tcp { .. });
    Service {
        name: "milter",
        listen: listen.clone(),
        most_connections: |services| services.settings.limits.connections,
        serve: Box::new(move |daemon, socket| {
            let limits = daemon.services().settings.limits;
            socket.set_read_timeout(limits.idle_time)?;
            socket.set_write_timeout(limits.idle_time)?;
            let bounds = Bounds {
                recipients: limits.recipients,
                header_bytes: limits.header_bytes,
                buffered_bytes: limits.buffered_bytes,
            };
            milter::serve(milter::Stream { socket, is_tcp }, daemon, bounds)
        }),
    }
}

impl Filter for Daemon {
    /// A reload does not change the settings of a message that has begun.
    fn judge(&self, message: Message, body: &mut dyn Body) -> Answer {
        let (_in_progress, services) = (Seat::take(&self.messages_in_progress, usize::MAX), self.services());
        let purpose = if services.settings.dry_run { Purpose::DryRun } else { Purpose::Live };
        let mut arrival = Arrival::new(message, body);
        message::judge(&services, &mut arrival, purpose).answer(&arrival, &services.settings)
    }

    fn mostly_edits(&self) -> bool {
        self.services().authenticator.is_some()
    }

    fn trouble(&self) -> Option<String> {
        self.services().try_out().err().map(|error| error.to_string())
    }
}
