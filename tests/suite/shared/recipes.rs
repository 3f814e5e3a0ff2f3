//! The recipes of the manual, run as they are written, behind its nginx configuration and the gateway.

use std::path::Path;
use std::{env, fs};

use super::*;
use crate::support::front::curl;

/// The text of a section of the page, and its code blocks.
fn section(heading: &str) -> (String, Vec<String>) {
    let page = fs::read_to_string(checkout().join("docs/recipes.md")).unwrap();
    let text = page.split("\n## ").find(|it| it.starts_with(&format!("{heading}\n"))).unwrap();
    let blocks = text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1.into());
    (text.into(), blocks.collect())
}

fn follow(language: &str) {
    let (text, blocks) = section(language);
    let dir = TestDir::new();
    dir.write(text.split_once("ave this as `").unwrap().1.split('`').next().unwrap(), &blocks[0]);
    let root = if language == "PHP" { "--document-root ." } else { "" };
    let script = blocks[1]
        .replace("fcgi-pm ", "exec fcgi-pm ")
        .replace("--listen", &format!("{root} --listen http://127.0.0.1:0 --listen"));
    let mut shell = dir.command("sh");
    shell
        .args(["-ec", &script])
        .env("PYTHONPATH", python_packages())
        .env("GOCACHE", checkout().join("target/go"));
    shell.env(
        "PATH",
        format!("{}:/usr/bin:{}", Path::new(BINARY).parent().unwrap().display(), env::var("PATH").unwrap()),
    );
    let pool = Pool::spawn(dir, &mut shell).ready();
    let location = section("nginx").1[0].replace("/srv/app", "@DIR@");
    let front =
        Front::site(&pool, Server::Nginx, &format!("server {{ listen 127.0.0.1:@PORT@; {location} }}"));
    for address in [front.address(), gateway(&pool)] {
        assert_eq!(
            curl(&format!("http://{address}/a/b"), &[]).ok().text(),
            format!("Hello from {language} at /a/b\n")
        );
    }
    let pool = stop(pool);
    assert_eq!([pool.lines_with("killing"), pool.lines_with("Traceback")].concat(), [""; 0]);
}

macro_rules! recipes {
    ($($test:ident $language:literal,)+) => {$(
        #[test]
        #[ignore = "needs nginx and the language's packages; run tests/run"]
        fn $test() {
            follow($language);
        }
    )+};
}

recipes! {
    php "PHP",
    perl "Perl",
    python "Python",
    ruby "Ruby",
    go "Go",
    c "C",
}
