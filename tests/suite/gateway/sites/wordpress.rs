//! Debian's WordPress in a browser, with nothing in front of it but the gateway.

use serde_json::json;

use super::Web;
use crate::support::chromium::Chromium;
use crate::support::pool::TestDir;
use crate::support::wordpress::{PASSWORD, ROOT, TITLE, USER, WordPress};
use crate::support::{BINARY, wait_until};

#[test]
#[ignore = "needs wordpress, mariadb-server, chromium and root; run tests/run"]
fn wordpress_logs_in_uploads_and_shows_its_media_library() {
    let (wordpress, dir) = (WordPress::install(), TestDir::new());
    let ((name, value), content) = (wordpress.variable(), wordpress.content());
    let settings = format!(
        "program = 'php-cgi'\nenv = {{ {name} = '{value}' }}\naccess-log = 'access'\n\
         follow-links = ['/usr/share/javascript', '{ROOT}']\n\
         [[site]]\nroot = '{ROOT}'\nfallback = '/index.php'\n\
         location = [{{ prefix = '/wp-content', root = {content:?}, fallback = 'none' }}]"
    );
    dir.write("site.toml", settings);
    let mut web = Web::launch(dir, BINARY.as_ref(), &["run"], &["--config", "site.toml"]);
    let (browser, origin) = (Chromium::start(), format!("http://127.0.0.1:{}", web.port));
    let open = |path: &str| browser.post("/url", json!({ "url": format!("{origin}{path}") }));

    open("/hello-world/");
    assert_eq!(browser.evaluate("document.title"), format!("Hello world! – {TITLE}"));
    open("/wp-admin/upload.php");
    // The page moves the focus there after a delay, which would misdirect the typing.
    wait_until("the focus", || browser.evaluate("document.activeElement.id") == "user_login");
    browser.fill("#user_login", USER);
    browser.fill("#user_pass", PASSWORD);
    browser.click("#wp-submit");

    // Only the library's scripts make this field, and they need a script that is a link out of the root.
    browser.fill(".moxie-shim input[type=file]", &format!("{ROOT}/wp-admin/images/wordpress-logo.png"));
    browser.find(".attachment:not(.uploading) img");
    open("/wp-admin/upload.php");
    let image = "document.querySelector('.attachment img')";
    wait_until("the image", || browser.evaluate(&format!("{image}?.naturalWidth > 0")) == true);
    let source = browser.evaluate(&format!("{image}.src")).to_string();
    assert!(source.contains("/wp-content/uploads/") && source.contains("wordpress-logo"), "{source}");

    drop(browser);
    web.pool.stop();
    let access = web.pool.read("access");
    assert!(access.contains("/wp-includes/js/underscore.min.js"), "{access}");
    // The browser abandons some requests when it leaves a page.
    let is_failure = |line: &&str| !matches!(line.split(' ').nth(4), Some("200" | "302" | "304" | "499"));
    assert_eq!(access.lines().filter(is_failure).collect::<Vec<_>>(), [""; 0]);
}
