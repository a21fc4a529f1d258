//! Databases that are odd or half there, and whether `status`, `check` and `migrate` speak up.

use std::process::Command;

use crate::rig::manual::example;
use crate::rig::postgres::{Postgres, SHARED, program_path};
use crate::rig::site::LIST;
use crate::rig::{Mail, Site, Verdict, output_of, wait_until};

#[track_caller]
fn assert_status(site: &Site, code: i32, words: &str) {
    let run = site.run(&["status"]);
    assert!(run.code == code && run.stdout.contains(words), "{}", run.stdout);
}

#[test]
fn status_is_critical_whenever_the_daemon_cannot_decide() {
    let site = Site::new("");
    site.sql("CREATE TABLE lists (action text)");
    let db = format!("host: '127.0.0.1', port: {}, name: '{}'", site.database_port, site.database);
    site.configure(&format!(
        "challenges: [{{ type: 'query', name: 'own', cache_seconds: 0, db: {{ {db} }}, action_query: 'TABLE lists' }}]"
    ));
    let mut daemon = site.start();
    assert_status(&site, 0, "OK");
    site.sql("DROP TABLE lists");
    assert_status(&site, 2, "CRITICAL - the daemon defers mail: handler own");

    daemon.stop();
    site.configure("");
    site.sql(&format!("ALTER DATABASE {} SET default_transaction_read_only = on", site.database));
    let _daemon = site.start();
    assert_status(&site, 2, "read-only");
}

#[test]
fn status_counts_refused_challenges() {
    let site = Site::new("");
    let _daemon = site.start();
    let add = |count, failure| {
        site.sql(&format!(
            "INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, sent, failure)
             SELECT random(), n, n, n, n, false, now(), {failure} FROM generate_series(1, {count}) AS n"
        ))
    };
    add(4, "'refused'");
    assert_status(&site, 0, "challenges_refused=4");
    add(1, "'refused'");
    assert_status(&site, 1, "the relay refused 5 of the last day's 5 challenges");
    add(6, "NULL");
    assert_status(&site, 0, "challenges_refused=5");
}

#[test]
fn another_encoding_is_refused_and_the_manuals_way_out_keeps_the_text() {
    let server = Postgres::start_from(None, "fsync = off");
    for encoding in ["LATIN1", "SQL_ASCII"] {
        let mut site = Site::empty(&server, "");
        let name = format!("{}_old", site.database);
        let create =
            format!("CREATE DATABASE {name} OWNER postconfirm TEMPLATE template0 ENCODING {encoding} LOCALE 'C'");
        server.connect("postgres", "admin").batch_execute(&create).unwrap();
        site.configure(&format!("db: {{ name: '{name}' }}"));
        let rows = "CREATE TABLE notes AS VALUES ('rené'), (E'caf\\xe9')";
        server.connect(&name, "postconfirm").batch_execute(rows).unwrap();
        for command in ["migrate", "check"] {
            site.run(&[command]).assert_fails(78, &format!("encoding is {encoding}"));
        }
        site.database = format!("{name}_utf8");
        let recipe = example("postconfirm-setup.7", "pg_dump").replace("postconfirm_utf8", &site.database);
        let recipe = recipe.replace("pg_dump postconfirm", &format!("{} {name}", program_path("pg_dump")));
        let environment = [("PGHOST", "127.0.0.1"), ("PGPORT", &server.port.to_string()), ("PGUSER", "admin")];
        output_of(Command::new("bash").args(["-eo", "pipefail", "-c", &recipe]).envs(environment));
        site.configure("");
        site.ok(&["migrate"]);
        assert_eq!(site.sql("TABLE notes"), "rené\ncafé");
    }
}

#[test]
fn every_table_can_be_trimmed_under_a_publication() {
    let site = Site::new("");
    let publish = "SET client_min_messages = error; CREATE PUBLICATION everything FOR ALL TABLES";
    SHARED.connect(&site.database, "admin").batch_execute(publish).unwrap();
    let tables = site.sql("SELECT tablename FROM pg_publication_tables");
    assert!(tables.contains("change_log"));
    tables.lines().for_each(|table| drop(site.sql(&format!("DELETE FROM {table}"))));
}

#[test]
fn sslmode_prefer_does_without_tls_where_the_server_wants_none() {
    let server = Postgres::start("fsync = off");
    let site = Site::on(&server, "");
    let (certificate, key) = server.scratch.certificate("server");
    let owner = std::os::unix::fs::MetadataExt::uid(&std::fs::metadata(server.data()).unwrap());
    std::os::unix::fs::chown(&key, Some(owner), None).unwrap();
    server.configure(&format!("ssl = on\nssl_cert_file = '{certificate}'\nssl_key_file = '{key}'"));
    std::fs::write(format!("{}/pg_hba.conf", server.data()), "hostnossl all all 127.0.0.1/32 trust\n").unwrap();
    server.crash();
    server.up();
    site.passes_check();
    site.configure("db: { sslmode: 'require' }");
    site.run(&["check"]).assert_fails(69, "pg_hba.conf");
}

#[test]
fn the_manuals_container_runs_from_its_environment() {
    let site = Site::empty(&SHARED, "");
    let settings = example("postconfirm-migration.7", "milter_listen");
    let file = site.scratch.write("postconfirm.cfg", settings.replace("0.0.0.0:1999", "127.0.0.1:0"));
    let script =
        example("postconfirm-migration.7", "exec").replace("postconfirm", &format!("{} -c {file}", site.binary));
    let mut container = Command::new("/bin/sh");
    container.args(["-c", &script]).env_clear().envs([("DB_HOST", "127.0.0.1"), ("SMTP_HOST", "127.0.0.1")]);
    container.envs(
        [("DB_PORT", site.database_port), ("SMTP_PORT", site.relay.port)].map(|(key, port)| (key, port.to_string())),
    );
    container.env("DB_NAME", &site.database).env("KEY_FILE", site.scratch.path("key"));
    let mut daemon = crate::rig::Daemon::start(container, &site.scratch);
    site.sql(&format!("INSERT INTO challenges VALUES ('{LIST}', 'challenge', 'test', 'E')"));
    daemon.eventually(&Mail::new("al@example.net", LIST), Verdict::Discard);
    wait_until("the challenge", || site.relay.count() == 1);
    assert!(daemon.stop().success());
}
