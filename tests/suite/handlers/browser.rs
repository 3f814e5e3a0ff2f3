//! The axum example in headless Chromium.

use serde_json::json;

use super::guestbook;
use crate::support::chromium::Chromium;
use crate::support::{noise, wait_for};

#[test]
#[ignore = "needs chromium and chromium-driver; run tests/run"]
fn the_guestbooks_form_and_upload_work_in_chromium() {
    let (mut pool, url) = guestbook::start_with_gateway();
    let (browser, content) = (Chromium::start(), noise(500_000));
    browser.post("/url", json!({ "url": url }));
    browser.fill("#name", "Zoë <b>");
    browser.click("#sign-in");
    browser.fill("#message", "<script>alert(1)</script> & more");
    browser.fill("#file", pool.write("a photo.bin", &content).to_str().unwrap());
    browser.click("#write");
    assert_eq!(browser.text("article strong"), "Zoë <b>");
    assert_eq!(browser.text(".message"), "<script>alert(1)</script> & more");
    browser.click(".file");
    let saved = wait_for("the download", || std::fs::read(browser.dir.path("Downloads/a photo.bin")).ok());
    assert!(saved == content);
    drop(browser);
    pool.stop();
}
