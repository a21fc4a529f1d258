//! Where the settings come from: the file, the command line and the embedded cluster.

use std::path::{Path, PathBuf};

use crate::base::error::Result;
use crate::base::net::Endpoint;
use crate::config::Settings;
use crate::store::embedded::Cluster;
use crate::store::{Store, schema};

pub struct Setup {
    pub file: Option<PathBuf>,
    port: Option<u16>,
    cluster: Option<Cluster>,
}

impl Setup {
    /// An embedded cluster is running and migrated from here until this is dropped.
    pub fn new(file: Option<PathBuf>, port: Option<u16>, embedded: Option<&Path>) -> Result<Setup> {
        let Some(directory) = embedded else {
            return Ok(Setup { file: Some(file.unwrap_or_else(Settings::default_file)), port, cluster: None });
        };
        let file = file.or(Some(directory.join("postconfirm.cfg")).filter(|file| file.exists()));
        let cluster = Cluster::open(directory)?;
        schema::migrate(&mut Store::new(&cluster.database(1), 1, None)?.connect()?, false)?;
        Ok(Setup { file, port, cluster: Some(cluster) })
    }

    /// Reads the file anew.
    pub fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::load(self.file.as_deref())?;
        match (self.port, &mut settings.milter.endpoint) {
            (Some(wanted), Endpoint::Tcp { port, .. }) => *port = wanted,
            (Some(port), endpoint) => *endpoint = Endpoint::Tcp { host: "127.0.0.1".into(), port },
            (None, _) => {}
        }
        if let Some(cluster) = &self.cluster {
            settings.db = cluster.database(settings.db.pool_size);
            settings.challenge.key_file.get_or_insert_with(|| cluster.key_file());
        }
        Ok(settings)
    }
}
