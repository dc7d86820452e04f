//! TLS to a database accepts and refuses what the database's own client does.

use std::process::Command;

use super::database::{Database, Engine, PASSWORD};
use super::{site, token_of, verdict, yaml};
use crate::harness::Site;

/// The server's certificates, all for one key, and whether each passes with `ca.crt` as its chain and as 127.0.0.1.
const CERTIFICATES: [(&str, bool, bool); 10] = [
    ("named", true, true),
    ("version1", true, true),
    ("misnamed", true, false),
    ("pinned", true, true),
    ("chained", true, true),
    ("forged", false, false),
    ("expired", false, false),
    ("client", false, false),
    ("misused", false, false),
    ("stranger", false, false),
];

const RECIPE: &str = "
    key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $1.key; }
    root() { openssl req -x509 -key $2.key -subj /CN=$3 -out $1.crt; }
    sign() { # name, key, common name, issuer, extension, days
        echo $5 >extension
        openssl req -new -key $2.key -subj /CN=$3 |
            openssl x509 -req -CA $4.crt -CAkey $4.key ${5:+-extfile extension} -days ${6:-9} -out $1.crt
    }
    openssl genpkey -algorithm RSA -out ca.key; key db; key middle; key leaf; key other
    root ca ca ca; root other other other; root pinned db 127.0.0.1
    here=subjectAltName=IP:127.0.0.1
    sign named db db ca $here; sign version1 db 127.0.0.1 ca; sign misnamed db db ca subjectAltName=IP:127.0.0.2
    sign expired db db ca $here -1; sign client db 127.0.0.1 ca extendedKeyUsage=clientAuth
    sign misused db 127.0.0.1 ca keyUsage=critical,cRLSign
    openssl req -new -key ca.key -subj /CN=ca | openssl x509 -req -signkey ca.key -days -1 -out old.crt
    sign stranger db db other $here; sign reader leaf reader ca
    sign middle middle middle ca basicConstraints=CA:TRUE; sign chained db db middle $here; cat middle.crt >>chained.crt
    sign leaf leaf leaf ca basicConstraints=CA:FALSE; sign forged db db leaf $here; cat leaf.crt >>forged.crt
    cat ca.crt pinned.crt >roots.crt; chmod 600 *.key";

/// Also gives the folder of the certificates.
fn with_certificates(engine: Engine) -> (Database, String) {
    let database = Database::new(engine);
    let made = database.command("sh").args(["-ec", RECIPE]).output().unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    let folder = database.data().parent().unwrap().display().to_string();
    (database, folder)
}

#[track_caller]
fn assert_like_client(database: &Database, query: &str, client: &mut Command, passes: bool, case: &str) {
    let output = client.output().unwrap();
    assert_eq!(output.status.success(), passes, "{case} {query}: {}", String::from_utf8_lossy(&output.stderr));
    let gateway = site(database, &yaml("", "", "")).env("DATABASE_URL", format!("{}?{query}", database.url())).serve();
    let expected = if passes { "200" } else { "503 unavailable" };
    assert_eq!(verdict(&gateway, &token_of(1)), expected, "{case} {query}: {}", gateway.log());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_certificates_are_judged_as_psql_judges_them() {
    let (mut database, folder) = with_certificates(Engine::Postgres);
    let restart = |database: &mut Database, certificate: &str, rule: &str, version: &str| {
        std::fs::write(database.data().join("pg_hba.conf"), format!("local all all trust\n{rule}\n")).unwrap();
        let files = [("cert", format!("{certificate}.crt")), ("key", "db.key".into()), ("ca", "other.crt".into())];
        let mut options = files.map(|(kind, name)| format!("--ssl_{kind}_file={folder}/{name}")).to_vec();
        options.extend(["--ssl=on".into(), format!("--ssl_max_protocol_version={version}")]);
        options.extend(rule.ends_with("cert").then(|| format!("--ssl_ca_file={folder}/ca.crt")));
        database.restart_with(&options);
    };
    let check = |database: &Database, query: &str, passes, case: &str| {
        let mut psql = database.command("psql");
        psql.env("HOME", &folder).args(["-Xw", &format!("{}?{query}", database.url()), "-c", "SELECT 1"]);
        assert_like_client(database, query, &mut psql, passes, case);
    };
    let roots = format!("sslrootcert={folder}/roots.crt");
    for (at, (certificate, is_trusted, is_named)) in CERTIFICATES.into_iter().enumerate() {
        restart(&mut database, certificate, "hostssl all all all scram-sha-256", ["TLSv1.3", "TLSv1.2"][at % 2]);
        check(&database, "channel_binding=require", true, certificate);
        check(&database, &format!("sslmode=require&{roots}"), is_trusted, certificate);
        check(&database, &format!("sslmode=verify-full&{roots}"), is_named, certificate);
    }
    check(&database, "sslmode=allow", true, "only TLS");
    check(&database, "sslmode=disable", false, "only TLS");
    check(&database, "sslmode=verify-full", false, "no roots");
    restart(&mut database, "stranger", "host all all all trust", "TLSv1.2");
    check(&database, &roots, true, "falls back to no TLS");
    check(&database, "sslmode=require&ssl_min_protocol_version=TLSv1.3", false, "old protocol");
    restart(&mut database, "chained", "hostssl all all all cert", "TLSv1.3");
    let login = format!("sslcert={folder}/reader.crt&sslkey={folder}/leaf.key");
    check(&database, "sslmode=require", false, "no client certificate");
    check(&database, &format!("sslmode=verify-ca&{roots}&{login}"), true, "client certificate");
    check(&database, &format!("sslmode=verify-ca&sslrootcert={folder}/middle.crt&{login}"), false, "no root");
}

#[test]
#[ignore = "needs MariaDB"]
fn mariadb_certificates_are_judged_as_its_client_judges_them() {
    let (mut database, folder) = with_certificates(Engine::MariaDb);
    database.run("ALTER USER reader@'127.0.0.1' REQUIRE SSL");
    let roots = format!("ssl-ca={folder}/roots.crt");
    for (certificate, is_trusted, is_named) in CERTIFICATES {
        database
            .restart_with(&[format!("--ssl-cert={folder}/{certificate}.crt"), format!("--ssl-key={folder}/db.key")]);
        for (options, passes) in
            [(vec![], true), (vec![roots.as_str()], is_trusted), (vec![&roots, "ssl-verify-server-cert=1"], is_named)]
        {
            let mut client = Command::new("mariadb");
            client.args(["--no-defaults", "-h127.0.0.1", "-ureader", "-eSELECT 1"]);
            client.args([format!("-P{}", database.port), format!("-p{PASSWORD}")]);
            client.args(options.iter().map(|option| format!("--{option}")));
            assert_like_client(&database, &options.join("&"), &mut client, passes, certificate);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_is_reached_on_any_nist_curve_and_failures_name_their_cause() {
    let (mut database, folder) = with_certificates(Engine::Postgres);
    let run = |database: &Database, url: String, expected: &str| {
        let gateway = site(database, &yaml("", "", "")).env("DATABASE_URL", url).serve();
        assert_eq!(verdict(&gateway, &token_of(1)), expected, "{}", gateway.log());
        gateway
    };
    let gateway = run(&database, format!("{}x", database.url()), "503 unavailable");
    gateway.wait_for_log("does not exist");
    assert!(!gateway.log().contains("TLS"), "{}", gateway.log());

    let checked = Site::new(&yaml("", "", ""))
        .env("DATABASE_URL", format!("{}?application_name=a#1&sslmode=require", database.url()))
        .run(&["check"]);
    assert!(checked.status == 1 && format!("{checked:?}").contains("an option after a `#`"), "{checked:?}");

    for version in ["TLSv1.2", "TLSv1.3"] {
        database.restart_with(&[
            "--ssl=on".into(),
            "--ssl_ecdh_curve=secp521r1".into(),
            format!("--ssl_cert_file={folder}/named.crt"),
            format!("--ssl_key_file={folder}/db.key"),
            format!("--ssl_max_protocol_version={version}"),
        ]);
        run(&database, format!("{}?sslmode=require", database.url()), "200");
    }
    let with_old_root = format!("{}?sslrootcert={folder}/old.crt", database.url());
    run(&database, format!("{with_old_root}&sslmode=verify-full"), "503 unavailable").wait_for_log("Expired");
    run(&database, with_old_root, "200").wait_for_log("is read without TLS");
}
