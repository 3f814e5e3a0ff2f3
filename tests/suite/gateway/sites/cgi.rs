//! Sites in front of `fcgi-pm cgi`.

use super::{Web, dir};
use crate::support::BINARY;

/// These scripts, each of which prints its name and what follows it, in the roots `bin` and `more`.
fn start(scripts: &[&str], sites: &str) -> Web {
    let dir = dir(&["www/a.txt", "bin/.git/x", "bin/own/x", "more/x", "bin/alias -> admin"]);
    for name in scripts {
        dir.script(name, "#!/bin/sh\nprintf 'A: b\\n\\n%s|%s' \"$SCRIPT_NAME\" \"$PATH_INFO\"\n");
    }
    dir.write("sites.toml", sites);
    Web::launch(dir, BINARY.as_ref(), &["cgi"], &["--config=sites.toml", "--root=bin", "--root=more"])
}

#[test]
fn a_script_is_found_in_any_root_unless_it_is_hidden() {
    let web = start(&["bin/show", "more/other", "bin/.git/hook", "bin/.hidden"], "");
    assert_eq!(web.get("/show/tree/.gitignore").text(), "/show|/tree/.gitignore");
    assert_eq!(web.get("/other").text(), "/other|");
    web.expect(404, &["/.git/hook", "/%2ehidden", "/", "/absent"]);
}

#[test]
fn a_rule_holds_for_a_script_whatever_follows_it_or_leads_to_it() {
    let sites = "[[site]]\nlocation = [{ regex = '^/admin$', deny = 'all' }]";
    start(&["bin/admin"], sites).expect(403, &["/admin", "/admin/x", "/alias"]);
}

#[test]
fn the_roots_stand_for_a_prefix_that_they_do_not_have() {
    let sites = "[[site]]\nroot = 'www'\n\
                 location = [{ prefix = '/cgi-bin', pool = true }, { prefix = '/own', pool = true }]";
    let web = start(&["bin/show", "bin/own/inner"], sites);
    assert_eq!(web.get("/cgi-bin/show/a").text(), "/cgi-bin/show|/a");
    assert_eq!(web.get("/own/inner").text(), "/own/inner|");
    assert_eq!(web.get("/a.txt").text(), "www/a.txt");
    web.expect(404, &["/show", "/own/show"]);
}

#[test]
fn a_script_gets_path_translated_unless_it_may_be_php() {
    let dir = dir(&["bin/link -> a.php"]);
    let script = "#!/bin/sh\nprintf 'A: b\\n\\n%s' \"$PATH_TRANSLATED\"\n";
    dir.script("bin/plain", script);
    dir.script("bin/a.php", script);
    dir.script("bin/wrapper", &format!("{script}# exec php-cgi\n"));
    let web = Web::launch(dir, BINARY.as_ref(), &["cgi"], &["--root=bin"]);
    assert_eq!(web.get("/plain/repo/HEAD").text(), web.pool.path("bin/repo/HEAD").to_str().unwrap());
    for target in ["/plain", "/a.php/x", "/link/x", "/wrapper/x"] {
        let response = web.get(target);
        assert_eq!((response.status, &*response.text()), (200, ""), "{target}");
    }
}
