//! Sites in the settings file, as `fcgi-pm check` sees them.

use super::dir;
use crate::support::pool::TestDir;

fn check(dir: &TestDir, name: &str, text: &str) -> Result<String, String> {
    dir.write(name, text);
    let output = dir.fcgi_pm(&["check", "--config", name]);
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn what_is_printed_reads_back_the_same_from_any_directory() {
    let sites = r#"
        [[site]]
        host = "A.test"
        root = "my files"
        user_folders = "people/*/www"
        error_pages = { 404 = "lost.html" }
        scripts = []
        [site.headers]
        Link = ["<a>; rel=\"x\"", "<b>"]
        [[site.location]]
        regex = '^/(\d+)\.html$'
        redirect = "/é/$1?a=$$"
        status = 301
        allow = ["10.0.0.0/8, 10.1.0.1-10.1.0.9", "*.a.test"]
        [[site]]
        fastcgi = "php.sock"
        location = [{ prefix = "/a", proxy = "http://[::1]:3000/", inherit_access = false }]"#;
    let dir = dir(&["www/my files/a", "www/lost.html"]);
    let printed = check(&dir, "www/first.toml", sites).unwrap();
    for name in ["my files", "people/*/www", "lost.html", "php.sock"] {
        assert!(printed.contains(dir.path("www").join(name).to_str().unwrap()), "{printed}");
    }
    for line in ["scripts = []", "status = 301", "inherit-access = false", r"'^/(\d+)\.html$'", "<b>"] {
        assert!(printed.contains(line), "{printed}");
    }
    assert_eq!(check(&dir, "second.toml", &printed), Ok(printed));
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_key() {
    let dir = dir(&[]);
    for (keys, expected) in [
        ("rot = 'a'", r#"line 2: a site has no key "rot"; the nearest is "root""#),
        ("[[site.locations]]", r#"line 2: a site has no key "locations"; the nearest is "location""#),
        ("processes = 2", "it belongs above the first [[site]]"),
        ("[site.location]", "line 2: write [[site.location]]"),
        ("[[site.location]]\nroot = 'a'", "line 2: this location needs a prefix or a regex"),
        (
            "[[site.location]]\nregex = '(a'",
            "line 3: invalid regex: `(a` is not a regular expression: unclosed",
        ),
        ("[[site.location]]\nprefix = '/a/*'", "line 3: invalid prefix"),
        ("[[site.location]]\nprefix = '/a'\nhost = 'a'", "line 4: a location has no key \"host\""),
        ("allow = [\n'::1',\n'10.0.0.0/33']", "line 4: invalid allow: \"10.0.0.0/33\" is not an IP address"),
        ("root = 'a'\nredirect = '/'", "line 3: invalid redirect: requests go to one place"),
        ("redirect = '/$2'", "line 2: invalid redirect: nothing here captures ${2}"),
        ("proxy = 'https://a.test'", "line 2: invalid proxy"),
        ("proxy = 'http://a.test:99999'", "line 2: invalid proxy"),
        ("headers = { A = \"b\\nc\" }", "line 2: invalid headers"),
        ("users = 'ann'", "line 2: invalid users: it needs password-file"),
        ("password-file = 'a'\npassword_file = 'b'", "line 3: password-file is set already"),
        ("host = 'a'\n[[site]]\nhost = 'A'", "line 4: invalid host: an earlier site has a already"),
        ("fallback = '/index.php'", "line 1: this site has index, listing or fallback, and no root"),
        ("location = [{ regex = 'a', mount = true }]", "invalid mount: it needs prefix"),
        (
            "location = [{ prefix = '/a', mount = true, proxy = 'http://a' }]",
            "invalid mount: it is for a FastCGI",
        ),
        ("location = [{ regex = 'a' }, { regex = 'a' }]", "an earlier location of this site has the same"),
        ("[[site]]", "line 2: invalid default"),
    ] {
        let error = check(&dir, "sites.toml", &format!("[[site]]\n{keys}")).unwrap_err();
        assert!(error.contains("sites.toml, line") && error.contains(expected), "{error}");
    }
}

#[test]
fn the_examples_in_the_manual_are_valid() {
    let examples: Vec<_> = include_str!("../../../../docs/sites.md").split("```toml\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let dir = dir(&["public/a", "errors/down.html", "admins.htpasswd", "scripts/a"]);
        // The program must exist, and PHP may not be installed.
        let example = example.split("```").next().unwrap().replace("\"php-cgi\"", "\"sh\"");
        check(&dir, "sites.toml", &example).unwrap();
    }
}

#[test]
fn what_a_gateway_could_not_start_with_is_found() {
    let dir = dir(&["junk.pem"]);
    for (text, expected) in [
        ("[[site]]\nroot = 'absent'", "invalid root: cannot open"),
        ("[[site]]\npassword-file = 'absent'", "invalid password-file: cannot open"),
        ("[[site]]\nerror-pages = { 404 = 'www' }", "it is not a file"),
        ("follow-links = 'absent'", "invalid follow-links: cannot open"),
        ("sendfile-root = 'absent'", "invalid sendfile-root: cannot open"),
        ("[[site]]\nsendfile-root = 'junk.pem'", "invalid sendfile-root: cannot open"),
        ("document-root = 'absent'", "invalid document-root: cannot open"),
        ("document-root = 'www'\n[[site]]", "name their own directories"),
        ("listen = 'https://1'\ntls-certificate = 'absent'", "cannot read the certificate"),
        ("listen = 'https://1'\n[[site]]\ntls-certificate = 'junk.pem'", "holds no certificate"),
        ("listen = ['http://1', '1']", "has the port of another address"),
    ] {
        let error = check(&dir, "sites.toml", text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn certificates_are_read_however_they_were_saved() {
    let dir = dir(&[]);
    crate::gateway::make_certificate(&dir, "own", "localhost");
    let text =
        format!("\u{feff}{}\u{feff}{}", dir.read("own.crt"), dir.read("own.key")).replace('\n', "\r\n");
    for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        dir.write("both.pem", bytes);
        check(&dir, "sites.toml", "listen = 'https://1'\ntls-certificate = 'both.pem'").unwrap();
    }
}

#[test]
fn a_rule_that_cannot_match_gets_a_warning_in_check_and_at_the_start() {
    let sites = r#"
        [[site]]
        allow = ["all", "localhost", "a.test", ".lan"]
        location = [
            { prefix = "/a", deny = "any" },
            { regex = '^admin/', deny = "all" },
            { regex = '~ ^/admin', deny = "all" },
            { regex = '~* \.sql$', deny = "all" },
            { regex = '^/a\.php\?b', status = 410 },
            { regex = '(^|/)admin/', deny = "all" },
        ]"#;
    let web = super::Web::start(dir(&[]), sites);
    let checked = web.pool.fcgi_pm(&["check", "--config", "sites.toml"]);
    assert!(checked.status.success());
    for text in [String::from_utf8(checked.stderr).unwrap(), web.pool.warnings().join("\n")] {
        let rules = ["\"any\"", "'^admin/'", "'~ ^/admin'", r"'~* \.sql$'", r"'^/a\.php\?b'"];
        assert!(
            rules.iter().all(|rule| text.contains(rule)) && text.lines().count() == rules.len(),
            "{text}"
        );
    }
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn an_unusable_certificate_or_key_is_explained_with_its_cure() {
    let dir = dir(&[]);
    let openssl = |arguments: &str| {
        assert!(dir.command("openssl").args(arguments.split(' ')).status().unwrap().success())
    };
    let expect = |reason: &str| {
        let error =
            check(&dir, "sites.toml", "listen = 'https://1'\ntls-certificate = 'crt'\ntls-key = 'key'")
                .unwrap_err();
        assert!(error.contains(reason), "{error}");
    };
    let request = "req -subj /CN=a -keyout key -out crt -newkey";
    let curve = "ec -pkeyopt ec_paramgen_curve";
    for (arguments, reason) in [
        ("rsa:1024 -x509 -nodes".into(), "RSA of 2048"),
        (format!("{curve}:P-521 -x509 -nodes"), "P-256 or P-384"),
        ("ed448 -x509 -nodes".into(), "or Ed25519"),
        ("ed25519 -x509 -passout pass:sesame".into(), "has a passphrase; remove it"),
        ("ed25519 -x509 -nodes -outform der".into(), "convert DER"),
        ("ed25519 -nodes".into(), "holds no certificate"),
    ] {
        let arguments: String = arguments;
        openssl(&format!("{request} {arguments}"));
        expect(reason);
    }
    // Without extensions, OpenSSL 3.0 makes version 1 of the last request.
    openssl("x509 -req -in crt -key key -out crt");
    expect("X.509 version 1");
    openssl(&format!("{request} ed25519 -x509 -nodes"));
    let whole = dir.read("crt");
    dir.write("crt", format!("{whole}{}{whole}", &whole[..100]));
    expect("PEM text is damaged");
    dir.write("crt", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----");
    expect("not well-formed X.509");
}
