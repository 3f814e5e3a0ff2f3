//! Headless Chromium, driven over WebDriver.

use std::process::Child;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, Uid};
use serde_json::{Value, json};

use super::front::{Port, curl};
use super::pool::TestDir;

pub(crate) struct Chromium {
    driver: Child,
    /// The session's URL.
    session: String,
    pub(crate) dir: TestDir,
}

impl Chromium {
    pub(crate) fn start() -> Self {
        let (dir, port) = (TestDir::new(), Port::reserve());
        let mut command = dir.command("chromedriver");
        command
            .arg(format!("--port={}", port.address().port()))
            .env("HOME", dir.root())
            .env("TMPDIR", dir.root());
        let driver = command.spawn().expect("cannot run chromedriver; run tests/run");
        let mut browser = Self { driver, session: format!("http://{}/session", port.address()), dir };
        browser.dir.wait_for_log("started successfully");
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        // Chromium refuses to start its sandbox as root.
        flags.extend(Uid::effective().is_root().then_some("--no-sandbox"));
        let options = json!({ "goog:chromeOptions": { "args": flags }, "timeouts": { "implicit": 50_000 } });
        let opened = browser.post("", json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: Value) -> Value {
        let response = curl(&format!("{}{path}", self.session), &["--json", &body.to_string()]).ok();
        serde_json::from_slice::<Value>(&response.body).unwrap()["value"].take()
    }

    /// Waits for an element, and returns its path in the session.
    #[track_caller]
    pub(crate) fn find(&self, selector: &str) -> String {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        format!("/element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    #[track_caller]
    pub(crate) fn fill(&self, selector: &str, text: &str) {
        self.post(&format!("{}/value", self.find(selector)), json!({ "text": text }));
    }

    #[track_caller]
    pub(crate) fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.find(selector)), json!({}));
    }

    #[track_caller]
    pub(crate) fn text(&self, selector: &str) -> Value {
        self.find(selector);
        let script = "return document.querySelector(arguments[0]).textContent";
        self.post("/execute/sync", json!({ "script": script, "args": [selector] }))
    }

    /// The value of a JavaScript expression in the current page.
    #[track_caller]
    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        // The driver leads a process group, which has the browser in it.
        let group = Pid::from_raw(self.driver.id().cast_signed());
        let _ = killpg(group, Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}
