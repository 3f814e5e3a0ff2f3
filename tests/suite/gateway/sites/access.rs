//! Allow, deny and passwords.

use std::net::Ipv4Addr;

use super::{Web, dir};

/// What `htpasswd` has made of the password `sésame` with each of its hashes, and `crypt` with others.
const USERS: &str = "\
bcrypt:$2y$05$od4yrfKJuyA2mMFLBuw2JuRPVkC6B/jhwcaCAipQ1uhBmLd8m0dc6
apr1:$apr1$KJOGCe2V$90TvZE7VYMiJSXHxPZpCs1
sha1:{SHA}i69eePmkar6dL/jZzqrSAvOgn7E=
sha256:$5$nibvPlfZx9L8SkRC$S6yrFYVmg84W/iHwca2cDY49d5fwJkf8xqQ4EgCF660
sha512:$6$MJ4uoFnbmG697ixA$LBIAP6gcfmYGJO8R9jfcuyxP6GwjvRwyXk5GonXsvj.NWuU2sFB5.nFiBTtsESXvCEqMnGdUHmESt2d/P.ZJb/
rounds:$6$rounds=2000$Oqvg3AuYyLYVPUax$SJ7VPuslc4HFOeO3YeMXRieNPUJ0IrnhKNrVp9k.M3BB7I6bqoN6njzV6mdKGvbOr89Pv5WGpeRXxINSPY0720
md5:$1$GBVXdvlK$CphirR4PS7LnLd1KZU4jl.
crypt:yn2a6S9PP87Vw
2a:$2a$04$od4yrfKJuyA2mMFLBuw2JuOcQY0WhtEGl3zTvlPCGEaqHRmOQITp2
2b:$2b$04$od4yrfKJuyA2mMFLBuw2JuOcQY0WhtEGl3zTvlPCGEaqHRmOQITp2
unsalted:$5$$BvfvcXZ/LS9EqcknyxIykyUH9Rk4KTOBr8ExUNStW82
short:$1$a$mRIvNE3LzSzFppceXjkA81
";

/// The same for `LONG`.
const LONG_APR1: &str = "long:$apr1$UwWui624$D4eP63Ilc49v/VSKD6aSh/";
const LONG: &str = "a password: of more than two blocks of sixteen bytes";

fn login(user: &str, password: &str) -> String {
    use base64::Engine;
    format!("Authorization: Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("{user}:{password}")))
}

#[test]
fn no_spelling_of_a_path_gets_past_a_rule() {
    let sites = "[[site]]\n[[site.location]]\nprefix = '/admin/'\ndeny = 'all'\n\
                 [[site.location]]\nregex = '^/data/.*\\.sql$'\ndeny = 'all'";
    let web = Web::start(dir(&[]), sites);
    web.expect(
        403,
        &["/admin", "/admin/x", "//admin/x", "/./admin", "/x/../admin/", "/%61dmin", "/admin%2fx"],
    );
    web.expect(403, &["/x/%2e%2e/admin", "/x%2f..%2fadmin", "/%2fadmin", "/admin%5cx", "/x%5c..%5cadmin"]);
    web.expect(403, &["/admin./x", "/admin%20/x", "/admin;a=b/x", "/x/..;/admin", "/ADMIN/x"]);
    web.expect(
        403,
        &["/data/a.sql", "/data/a.sql.", "/data/a.SQL", "/data/%0a.sql", "/data/%ff.sql", "/data/a.sql%0a"],
    );
    web.expect(400, &["/admin%00", "/../admin"]);
    web.expect(200, &["/administrator?params", "/data/a.sqlite?params"]);
    // An application that routes by the URI must not find the closed path in it.
    assert_eq!(web.get("/admin/../open?params").param("REQUEST_URI"), Some("/open?params"));
}

#[test]
fn a_rule_holds_at_every_step_and_under_every_other_location() {
    let sites = r#"
        [[site]]
        root = "www"
        location = [
            { prefix = "/closed", deny = "all" },
            { prefix = "/closed/longer", root = "www", allow = "all" },
            { prefix = "/closed/open", inherit-access = false },
            { regex = '\.txt$', root = "www" },
            { prefix = "/alias", rewrite = "/closed$1" },
            { prefix = "/closed/exit", rewrite = "/a.txt" },
            { prefix = "/app", fallback = "/closed/a.txt" },
            { prefix = "/front/index.html", deny = "all" },
            { regex = '^/setup\.php$', deny = "all" },
        ]"#;
    let files =
        ["www/a.txt", "www/closed/a.txt", "www/closed/open/a.txt", "www/front/index.html", "www/setup.php"];
    let web = Web::start(dir(&[&files[..], &["www/link -> closed"]].concat()), sites);
    web.expect(403, &["/closed/a.txt", "/closed/longer/a.txt", "/alias/a", "/closed/exit", "/app/x"]);
    web.expect(
        403,
        &["/front/", "/setup.php/x", "/link/a.txt", "/closed/open/..;/a.txt", "/closed/OPEN/a.txt"],
    );
    web.expect(200, &["/a.txt", "/closed/open/a.txt"]);
    // The regular expression is stronger than the rewrite, so this never leads to the closed directory.
    web.expect(404, &["/alias/a.txt"]);
}

#[test]
fn clients_are_told_apart_by_network_range_and_name() {
    let sites = r#"
        [[site]]
        status = 200
        location = [
            { prefix = "/network", allow = ["127.0.0.0/30", "::1"], deny = "127.0.0.2" },
            { prefix = "/range", allow = "127.0.0.2-127.0.0.3" },
            { prefix = "/nobody", allow = [] },
            { prefix = "/host", allow = "LocalHost" },
            { prefix = "/domain", deny = ".localhost" },
            { prefix = "/other", allow = ["calhost", ".host"] },
        ]"#;
    let web = Web::start(dir(&[]), sites);
    for (path, expected) in [("/network", [200, 403, 200, 403]), ("/range", [403, 200, 200, 403])] {
        let ask = |last| {
            web.ask_from(
                Ipv4Addr::new(127, 0, 0, last),
                &format!("GET {path}"),
                &["X-Forwarded-For: ::1"],
                "",
            )
        };
        assert_eq!([1, 2, 3, 4].map(|last| ask(last).status), expected, "{path}");
    }
    web.expect(200, &["/host"]);
    web.expect(403, &["/nobody", "/domain", "/other"]);
}

#[test]
fn every_hash_of_htpasswd_is_checked_however_the_file_was_saved() {
    let dir = dir(&[]);
    let text = format!("\u{feff}{USERS}# a comment\n\n{LONG_APR1}:a remark\nplain:sésame\nlocked:!\n");
    dir.write("users", text.replace('\n', "\r\n"));
    let web = Web::start(dir, "[[site]]\npassword-file = 'users'\nrealm = 'The \"back\" room'");
    let challenge = r#"Basic realm="The \"back\" room", charset="UTF-8""#;
    assert_eq!(web.get("/").header("www-authenticate"), Some(challenge));
    for user in USERS.lines().filter_map(|line| line.split(':').next()) {
        assert_eq!(web.get_with("/?params", &login(user, "sésame")).param("REMOTE_USER"), Some(user));
        assert_eq!(web.get_with("/?params", &login(user, "sesame")).status, 401, "{user}");
    }
    web.expect(401, &["/?params"]);
    assert_eq!(web.get_with("/?params", &login("long", LONG)).status, 200);
    for (user, password) in
        [("plain", "sésame"), ("locked", "!"), ("absent", "sésame"), ("", ""), ("apr1", "")]
    {
        assert_eq!(web.get_with("/?params", &login(user, password)).status, 401, "{user}");
    }
    assert_eq!(web.get_with("/?params", "Authorization: Basic ???").status, 401);
    web.pool.wait_for_log("users, line 16 and 1 more: it is not USER:HASH with a supported hash");
}

#[test]
fn a_damaged_hash_is_reported_and_lets_nobody_in() {
    let damages: [fn(&str) -> String; 3] = [
        |hash| hash[..hash.len() - 1].into(),
        |hash| format!("{}\0{}", &hash[..8], &hash[9..]),
        |hash| format!("{hash}$"),
    ];
    let hashes = USERS.lines().filter_map(|line| Some(line.split_once(':')?.1));
    let damaged: Vec<_> = hashes.flat_map(|hash| damages.map(|damage| damage(hash))).collect();
    let dir = dir(&[]);
    let lines: Vec<_> = damaged.iter().enumerate().map(|(user, hash)| format!("{user}:{hash}")).collect();
    dir.write("users", lines.join("\n"));
    let web = Web::start(dir, "[[site]]\npassword-file = 'users'");
    for (user, hash) in damaged.iter().enumerate() {
        assert_eq!(web.get_with("/?params", &login(&user.to_string(), "sésame")).status, 401, "{hash:?}");
    }
    web.pool.wait_for_log(&format!("users, line 1 and {} more: it is not USER:HASH", damaged.len() - 1));
}

#[test]
fn a_password_file_counts_as_it_is_now_and_is_never_sent() {
    let dir = dir(&["www/a", "www/staff/a"]);
    dir.write("www/users", USERS);
    let sites = "[[site]]\nroot = 'www'\n[[site.location]]\nprefix = '/staff'\n\
                 password-file = 'www/users'\nusers = ['sha1', 'long']";
    let web = Web::start(dir, sites);
    let status = |user, password| web.get_with("/staff/a", &login(user, password)).status;
    assert_eq!([status("sha1", "sésame"), status("apr1", "sésame"), status("long", LONG)], [200, 401, 401]);
    web.expect(404, &["/users"]);
    web.pool.write("www/users", LONG_APR1);
    assert_eq!([status("sha1", "sésame"), status("long", LONG)], [401, 200]);
    std::fs::remove_file(web.pool.path("www/users")).unwrap();
    assert_eq!(status("long", LONG), 500);
}

#[test]
fn a_password_that_nobody_checked_names_no_user() {
    let web = Web::start(dir(&[]), "[[site]]\nallow = 'all'");
    assert_eq!(web.get_with("/?params", &login("root", "x")).param("REMOTE_USER"), None);
}

#[test]
fn a_realm_and_a_header_may_be_in_any_language() {
    let sites = "[[site]]\npassword-file = 'users'\nrealm = 'Área'\nheaders = { X-Owner = 'Zoë' }";
    let response = Web::start(dir(&["users"]), sites).get("/");
    assert_eq!(response.header("www-authenticate"), Some(r#"Basic realm="Área", charset="UTF-8""#));
    assert_eq!(response.header("x-owner"), Some("Zoë"));
}
